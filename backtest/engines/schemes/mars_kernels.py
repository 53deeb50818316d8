"""The inner loops of MARS, on functions that are given by their values at a grid's nodes.

The inner product is <f, g> = f' M g, and M g is called the dual of g. A family of candidates is
`parent * (x - knot)+` for each knot. Candidates often tie, and rounding then chooses among them.
So these kernels round every operation as written, whichever way they were compiled.
"""

import math

import numpy as np
from numpy.typing import NDArray

from backtest.arrays import Bools, Floats, Ints
from backtest.compiled import strict_kernel

# Compressed rows: their starts, columns and values. Unsigned indices spare numba a test of sign.
Sparse = tuple[NDArray[np.uint32], NDArray[np.uint32], Floats]

_DEPENDENT = 1e-9  # a function with less than this share of its square outside the model's span


@strict_kernel
def _product(matrix: Sparse, vector: Floats) -> Floats:
    starts, columns, values = matrix
    product = np.empty(starts.size - 1)
    for row in range(product.size):
        total = 0.0
        for n in range(starts[row], starts[row + 1]):
            total += values[n] * vector[columns[n]]
        product[row] = total
    return product


@strict_kernel
def _hinge_sums(weights: Floats, knots: Floats) -> Floats:
    """For each knot, the sum of `weights * (knots - knot)+`."""
    sums, beyond = np.zeros(knots.size), 0.0
    for k in range(knots.size - 1, 0, -1):
        beyond += weights[k]
        sums[k - 1] = sums[k] + (knots[k] - knots[k - 1]) * beyond
    return sums


@strict_kernel
def times_hinge(factor: Floats, x: Floats, knot: float, sign: int) -> Floats:
    """`factor * max(sign (x - knot), 0)`."""
    product = np.empty(x.size)
    for i in range(x.size):
        product[i] = factor[i] * max(sign * (x[i] - knot), 0.0)
    return product


@strict_kernel
def add_slope(slopes: Floats, factor: Floats, x: Floats, knot: float, sign: int) -> None:
    """Add the derivative of `times_hinge` in x."""
    for i in range(x.size):
        slopes[i] += sign * factor[i] * (sign * (x[i] - knot) > 0)


@strict_kernel
def extend_basis(
    function: Floats, mass: Sparse, basis: Floats, duals: Floats, triangle: Floats, n: int
) -> bool:
    """A step of Gram-Schmidt: fill row `n` of `basis` and `duals`, and column `n` of `triangle`.

    Returns False, and fills nothing, if the function depends on the first `n` rows.
    """
    rest, coordinates = function.copy(), np.zeros(n)
    for _ in range(2 if n else 0):  # once more, for what rounding left
        overlap = duals[:n] @ rest
        inside = overlap @ basis[:n]
        for i in range(rest.size):
            rest[i] -= inside[i]
        for j in range(n):
            coordinates[j] += overlap[j]
    dual = _product(mass, rest)
    square = rest @ dual
    if not square > _DEPENDENT * (square + coordinates @ coordinates):
        return False

    triangle[n, n] = math.sqrt(square)
    for j in range(n):
        triangle[j, n] = coordinates[j]
    scale = 1 / triangle[n, n]
    for i in range(rest.size):
        basis[n, i], duals[n, i] = scale * rest[i], scale * dual[i]
    return True


@strict_kernel
def group_by_knot(parent: Floats, place: Ints, knots: int) -> Sparse:
    """The matrix [knot, node] that holds each node's value of `parent` in the row `place`."""
    starts = np.zeros(knots + 1, np.uint32)
    for node in range(parent.size):
        starts[place[node] + 1] += parent[node] != 0
    for k in range(knots):
        starts[k + 1] += starts[k]

    nodes, values, ends = np.empty(starts[-1], np.uint32), np.empty(starts[-1]), starts.copy()
    for node in range(parent.size):
        if parent[node] != 0:
            n = ends[place[node]]
            nodes[n], values[n], ends[place[node]] = node, parent[node], n + 1
    return starts, nodes, values


@strict_kernel
def candidate_gram(
    mass: Sparse, parent: Floats, place: Ints, knots: Floats
) -> tuple[Floats, Floats]:
    """Each candidate's square, and its inner product with the first. `place` is a node's knot."""
    starts, columns, values = mass
    bands = np.zeros((knots.size, 3))  # M times the parent, summed by knots, is tridiagonal
    for row in range(parent.size):
        if parent[row] != 0:
            k = place[row]
            for n in range(starts[row], starts[row + 1]):
                bands[k, 1 + place[columns[n]] - k] += parent[row] * parent[columns[n]] * values[n]

    squares, with_linear = np.zeros(knots.size), np.zeros(knots.size)
    for k in range(knots.size):
        for row in range(k + 1, knots.size):
            for column in range(row - 1, min(row + 2, knots.size)):
                entry = (knots[row] - knots[k]) * bands[row, 1 + column - row]
                squares[k] += entry * (knots[column] - knots[k])
                with_linear[k] += entry * (knots[column] - knots[0])
    return squares, with_linear


@strict_kernel
def inner_products(by_knot: Sparse, knots: Floats, dual: Floats) -> Floats:
    """Each candidate's inner product with the function whose dual is given."""
    return _hinge_sums(_product(by_knot, dual), knots)


@strict_kernel
def project_out(
    outside: Floats, by_knot: Sparse, knots: Floats, duals: Floats, coordinates: Floats
) -> None:
    """Take further functions of the basis out of the candidates.

    The rows of `outside` are the candidates' inner products with themselves, with the first and
    with the target. `coordinates` are the target's in those functions.
    """
    for j in range(coordinates.size):
        overlap = inner_products(by_knot, knots, duals[j])
        for k in range(knots.size):
            outside[0, k] -= overlap[k] * overlap[k]
            outside[1, k] -= overlap[k] * overlap[0]
            outside[2, k] -= overlap[k] * coordinates[j]


@strict_kernel
def best_knot(outside: Floats, whole: Floats, allowed: Ints) -> tuple[float, int]:
    """The most by which a pair of hinges lowers the residual's square, and the pair's knot.

    `outside` is as in `project_out`, and `whole` holds the squares before any projection.
    """
    squares, with_linear, moments = outside[0], outside[1], outside[2]
    has_linear = squares[0] > _DEPENDENT * whole[0]
    linear = moments[0] * moments[0] / squares[0] if has_linear else 0.0
    most, best = linear, 0
    for k in allowed:
        slope = with_linear[k] / squares[0] if has_linear else 0.0
        moment, rest = moments[k] - slope * moments[0], squares[k] - slope * with_linear[k]
        gain = linear + moment * moment / rest if rest > _DEPENDENT * whole[k] else linear
        if gain > most:
            most, best = gain, k
    return most, best


@strict_kernel
def eliminate(inverse: Floats, coordinates: Floats) -> tuple[Bools, Floats, Floats]:
    """Backward elimination: drop the term that the fit needs least, until only the first is left.

    For the models of 1, 2, ... terms, returns which terms they keep, the terms' coefficients and
    the square of the fit. `inverse` is that of R in the terms' QR decomposition, and is used up.
    Its row for a term is the direction in the span that no other term has, so dropping the term
    projects that direction out of the rest.
    """
    size = coordinates.size
    kept, coefficients = np.ones((size, size), np.bool_), np.zeros((size, size))
    explained = np.full(size, coordinates @ coordinates)
    for model in range(size - 1, -1, -1):
        least, weakest = np.inf, 0
        for j in range(size):
            if kept[model, j]:
                coefficients[model, j] = coefficient = inverse[j] @ coordinates
                loss = coefficient * coefficient / (inverse[j] @ inverse[j])
                if j > 0 and (weakest == 0 or loss < least):
                    least, weakest = loss, j

        for smaller in range(model):
            kept[smaller, weakest] = False
            explained[smaller] -= least
        direction = inverse[weakest].copy()
        square = direction @ direction
        for j in range(size):
            share = inverse[j] @ direction / square
            for i in range(size):
                inverse[j, i] -= share * direction[i]
    return kept, coefficients, explained
