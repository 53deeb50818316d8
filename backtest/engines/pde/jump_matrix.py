"""The expectation of a function after one log-normal jump, as a matrix on the grid's nodes.

Between nodes the function is a line in S, plus the parabola of its second difference there. Beyond
the ends it is extrapolated linearly. Each piece is integrated exactly.
"""

import numpy as np
from scipy.special import ndtr

from backtest.arrays import Floats
from backtest.models.parameters import Parameters


def jump_operator(model: Parameters, x: Floats, second_x: Floats) -> Floats:
    """M with u @ M = E u(x + xi) - (E e^xi) u. It is empty if there are no jumps."""
    if not model.has_jumps:
        return np.empty((0, 0))
    matrix = _after_jump(model, x, second_x) - (1 + model.jump_return) * np.eye(x.size)
    matrix[np.abs(matrix) < 1e-30] = 0  # subnormal numbers would slow the product
    return matrix


def _after_jump(model: Parameters, x: Floats, second_x: Floats) -> Floats:
    """M with (u @ M)[i] = E u(x_i + xi). `second_x` is that of `Differences`."""
    price, sd = np.exp(x), max(model.jump_sd, 1e-9)
    ratio = price[:, None] / price  # [node, start]
    z = (x[:, None] - x - model.jump_mean) / sd
    z[0], z[-1] = -np.inf, np.inf

    def moment(power: int) -> Floats:
        """[cell, start]: E e^(power xi) over the jumps that land in the cell."""
        below = z - power * sd
        tail = ndtr(-np.abs(below)) * np.where(below > 0, -1, 1)  # keeps the digits of both tails
        mass = np.diff(tail, axis=0) + np.diff((below > 0).astype(float), axis=0)
        return mass * np.exp(power * model.jump_mean + (power * sd) ** 2 / 2)

    m0, m1, m2, low, high = moment(0), moment(1), moment(2), ratio[:-1], ratio[1:]
    weights, upper = np.zeros((x.size, x.size)), (m1 - low * m0) / (high - low)
    weights[1:] += upper
    weights[:-1] += m0 - upper

    sag = ((low + high) * m1 - low * high * m0 - m2) / 4  # half for each end of the cell
    sag[[0, -1]] = 0
    bend = (sag[:-1] + sag[1:]) / ratio[1:-1] ** 2
    for offset in range(3):
        weights[offset : x.size - 2 + offset] -= second_x[offset, 1:-1, None] * bend
    return weights
