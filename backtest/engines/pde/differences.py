"""Finite differences of second order on uneven nodes, as weights [offset, node]."""

from typing import NamedTuple

import numpy as np

from backtest.arrays import Floats
from backtest.engines.pde.grid import Nodes


class Differences(NamedTuple):
    v: Floats
    first_x: Floats  # S d/dS, at the offsets -1, 0, 1
    second_x: Floats  # S^2 d^2/dS^2
    first_v: Floats
    second_v: Floats
    forward_v: Floats  # at the offsets -2 to 2
    backward_v: Floats

    @classmethod
    def on(cls, nodes: Nodes) -> "Differences":
        price, v = np.exp(nodes.x), nodes.v
        first_x, second_x = central(price)
        backward = -_forward(-v[::-1])[::-1, ::-1]
        return cls(
            v, price * first_x, price**2 * second_x, *central(v), _forward(v), backward.copy()
        )


def central(z: Floats) -> tuple[Floats, Floats]:
    """First and second differences. At the ends the solution is taken to be linear."""
    first, second = np.zeros((2, 3, z.size))
    gaps = np.diff(z)
    a, b = gaps[:-1], gaps[1:]
    first[0, 1:-1], first[2, 1:-1] = -b / (a * (a + b)), a / (b * (a + b))
    second[0, 1:-1], second[2, 1:-1] = 2 / (a * (a + b)), 2 / (b * (a + b))
    first[2, 0], first[0, -1] = 1 / gaps[0], -1 / gaps[-1]
    first[1], second[1] = -first.sum(axis=0), -second.sum(axis=0)
    return first, second


def _forward(z: Floats) -> Floats:
    """The first difference from the next two nodes; the central one where they run out."""
    weights = np.pad(central(z)[0], [(1, 1), (0, 0)])
    a, b = z[1:-1] - z[:-2], z[2:] - z[:-2]
    weights[1, :-2] = 0
    weights[2:, :-2] = -(a + b) / (a * b), b / (a * (b - a)), -a / (b * (b - a))
    return weights
