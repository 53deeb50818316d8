"""Paths of the model at its estimated parameters. These are the paths that a run stores."""

from typing import NamedTuple

import numpy as np

from backtest.arrays import Floats
from backtest.bsde.forward_kernels import step
from backtest.models.heston import Parameters
from backtest.models.state import State


class Paths(NamedTuple):
    """[step, path] on an even grid from today to the maturity."""

    time: Floats
    x: Floats  # log of the forward price over today's
    v: Floats

    def spot(self, state: State) -> Floats:
        return state.spot * np.exp(self.x + (state.rate - state.dividend) * self.time[:, None])


def simulate(
    model: Parameters, state: State, paths: int, steps: int, random: np.random.Generator
) -> Paths:
    x, v = np.zeros((steps + 1, paths)), np.full((steps + 1, paths), state.variance)
    h, no_shift = state.maturity / steps, np.zeros((3, paths))
    for k in range(steps):
        x[k + 1], v[k + 1], *_ = step(x[k], v[k], no_shift, random.standard_normal((2, paths)), h, model)
    return Paths(np.linspace(0, state.maturity, steps + 1), x, v)
