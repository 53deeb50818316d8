"""Interpolation by piecewise quintics, on uneven nodes."""

import numpy as np

from backtest.arrays import Floats, Singles
from backtest.compiled import inlined, kernel

POINTS = 6  # per axis


@inlined
def lagrange(nodes: Floats, z: float, weights: Floats) -> int:
    """Fill in the weights of the value and of the derivative at z; return the first node used."""
    points = weights.shape[1]
    first = min(max(int(np.searchsorted(nodes, z)) - points // 2, 0), nodes.size - points)
    for a in range(points):
        value, slope, scale = 1.0, 0.0, 1.0
        for b in range(points):
            if a != b:
                slope = slope * (z - nodes[first + b]) + value
                value *= z - nodes[first + b]
                scale *= nodes[first + a] - nodes[first + b]
        weights[0, a], weights[1, a] = value / scale, slope / scale
    return first


@kernel
def interpolate(
    values: Singles,
    x_nodes: Floats,
    v_nodes: Floats,
    t_nodes: Floats,
    x: Floats,
    v: Floats,
    t: Floats,
) -> Floats:
    """Rows of `values[t, v, x]` and its derivatives in x and v, at the given points.

    Neighbouring points with the same v and t share the work in those two axes.
    """
    out, line = np.zeros((3, x.size)), np.empty((2, x_nodes.size))
    wx, wv, wt = np.empty((2, POINTS)), np.empty((2, POINTS)), np.empty((2, POINTS))
    for p in range(x.size):
        if p == 0 or v[p] != v[p - 1] or t[p] != t[p - 1]:
            j, k = lagrange(v_nodes, v[p], wv), lagrange(t_nodes, t[p], wt)
            section(values[k:, j:], wt, wv, line)
        i = lagrange(x_nodes, x[p], wx)
        for a in range(POINTS):
            out[0, p] += wx[0, a] * line[0, i + a]
            out[1, p] += wx[1, a] * line[0, i + a]
            out[2, p] += wx[0, a] * line[1, i + a]
    return out


@inlined
def section(values: Singles, wt: Floats, wv: Floats, line: Floats) -> None:
    """Fill `line` with the weighted sum over the first two axes, and its derivative in v."""
    line[:] = 0
    for c in range(POINTS):
        for b in range(POINTS):
            for order in range(2):
                weight = wt[0, c] * wv[order, b]
                for i in range(line.shape[1]):
                    line[order, i] += weight * values[c, b, i]
