"""The two passes over the sample that set up a grid of knots."""

import numpy as np

from backtest.arrays import Floats, Ints
from backtest.compiled import strict_kernel


@strict_kernel
def locate(x: Floats, knots: Floats) -> tuple[Ints, Floats]:
    """The interval between knots that holds each point, and how far along it the point lies."""
    intervals, along = np.empty(x.size, np.int64), np.empty(x.size)
    inner = knots[1:-1]
    for i in range(x.size):
        left = 0
        for k in range(inner.size):  # unlike a bisection, this has no branch to mispredict
            left += inner[k] <= x[i]
        intervals[i], along[i] = left, (x[i] - knots[left]) / (knots[left + 1] - knots[left])
    return intervals, along


@strict_kernel
def cell_masses(along: Floats, cell: Ints, cells: int) -> tuple[Floats, Floats]:
    """The weights [point, corner] of multilinear interpolation, and their Gram matrix by cell.

    `along[predictor, point]` is a point's position in its cell, from 0 to 1.
    """
    dimension, count = along.shape
    corners = 1 << dimension
    weights, masses = np.empty((count, corners)), np.zeros((cells, corners, corners))
    for i in range(count):
        for a in range(corners):
            weight = 1.0
            for j in range(dimension):
                is_right = a >> (dimension - 1 - j) & 1
                weight *= along[j, i] if is_right else 1 - along[j, i]
            weights[i, a] = weight
        for a in range(corners):
            for b in range(corners):
                masses[cell[i], a, b] += weights[i, a] * weights[i, b]
    return weights, masses
