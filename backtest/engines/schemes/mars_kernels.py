"""The sums over a grid's nodes that the forward pass of MARS repeats for every candidate.

A family of candidates is `parent * (x - knot)+` for each knot. Candidates often tie, and rounding
then chooses among them. So these kernels round as NumPy does, and the order of their sums matters.
"""

import numpy as np

from backtest.arrays import Floats, Ints
from backtest.compiled import strict_kernel


@strict_kernel
def mass_by_knot(
    rows: Ints, columns: Ints, mass: Floats, parent: Floats, place: Ints, knots: int
) -> Floats:
    """The mass matrix times `parent`, summed by pairs of knots. `place` is a node's knot."""
    gram = np.zeros((knots, knots))
    for n in range(mass.size):
        row, column = rows[n], columns[n]
        if parent[row] != 0:
            gram[place[row], place[column]] += parent[row] * parent[column] * mass[n]
    return gram


@strict_kernel
def sums_by_knot(duals: Floats, nodes: Ints, parent: Floats, place: Ints, knots: int) -> Floats:
    """[knot, dual] of `parent` times each dual. `parent` and `place` are given at `nodes` alone."""
    sums = np.zeros((knots, len(duals)))
    for n in range(nodes.size):
        for j in range(len(duals)):
            sums[place[n], j] += parent[n] * duals[j, nodes[n]]
    return sums


@strict_kernel
def best_knot(
    gram: Floats, moments: Floats, linear: float, least: Floats, allowed: Ints
) -> tuple[float, int]:
    """The most by which a pair of hinges lowers the residual's square, and the pair's knot.

    `gram` and `moments` are the candidates' inner products with each other and with the residual,
    outside the model's span. `linear` is the gain of the first alone. A candidate whose square is
    down to `least` counts as dependent.
    """
    has_linear = gram[0, 0] > least[0]
    most, best = linear, 0
    for k in allowed:
        slope = gram[0, k] / gram[0, 0] if has_linear else 0.0
        moment, rest = moments[k] - slope * moments[0], gram[k, k] - slope * gram[0, k]
        gain = linear + moment * moment / rest if rest > least[k] else linear
        if gain > most:
            most, best = gain, k
    return most, best
