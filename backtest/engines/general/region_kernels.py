"""Maximise a linear function over an ellipsoid of any dimension that is truncated by floors.

On {d' R^-1 d <= 1, d >= floors}, the greatest d.g is the least of |g + m|_R - m.floors over
multipliers m >= 0. Each multiplier's best value has a closed form, so they are set in turn.
"""

import math

import numpy as np

from backtest.arrays import Floats
from backtest.compiled import kernel

_SPARE = 1e-6  # an axis with this share of the squared gain keeps a corner's direction defined
_MAX_SWEEPS, _TOLERANCE = 500, 1e-4


@kernel
def best_points(gains: Floats, correlation: Floats, floors: Floats) -> Floats:
    """The maximiser [axis, path] for `gains` of that shape. Every semi-axis is scaled to 1."""
    out, axes = correlation @ gains, len(floors)
    squares = (out * gains).sum(axis=0) * (1 + _SPARE) + 1e-300
    truncating = np.flatnonzero(floors > -1)
    y, multipliers = np.empty(axes), np.empty(axes)
    for i in range(squares.size if truncating.size else 0):
        square, least = squares[i], squares[i] * _SPARE / 2
        for j in range(axes):
            y[j], multipliers[j] = out[j, i], 0.0
        for _ in range(_MAX_SWEEPS):
            largest = 0.0
            for n in range(truncating.size):
                j = truncating[n]
                if multipliers[j] == 0 and (y[j] >= 0 or y[j] ** 2 <= floors[j] ** 2 * square):
                    continue
                rest = max(square - y[j] ** 2, least)
                on_floor = floors[j] * math.sqrt(rest / (1 - floors[j] ** 2))
                move = max(on_floor - y[j], -multipliers[j])
                multipliers[j] += move
                square, largest = rest + (y[j] + move) ** 2, max(largest, move * move)
                for k in range(axes):
                    y[k] += move * correlation[j, k]
            if largest <= _TOLERANCE**2 * square:
                break
        squares[i] = square
        for j in range(axes):
            out[j, i] = y[j]
    scales = 1 / np.sqrt(squares)
    for j in range(axes):
        for i in range(scales.size):
            out[j, i] = max(out[j, i] * scales[i], floors[j])
    return out
