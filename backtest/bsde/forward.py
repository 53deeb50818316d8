"""Forward paths. Those of the model at its estimated parameters are the ones that a run stores."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from backtest.arrays import Floats
from backtest.bsde.forward_kernels import step
from backtest.models.heston import Parameters
from backtest.models.state import State

Steering = Callable[[float, Floats, Floats], Floats]  # (time left, x, v) -> shifts [3, path]


class Paths(NamedTuple):
    """[step, path] on an even grid from today to the maturity."""

    time: Floats
    x: Floats  # log of the forward price over today's
    v: Floats
    noise: Floats  # [step, x or v, path]: the part of each move that has mean zero
    shift: Floats  # [step, parameter, path]: of (r, kappa, beta), during each move

    def spot(self, state: State) -> Floats:
        return state.spot * np.exp(self.x + (state.rate - state.dividend) * self.time[:, None])


def simulate(
    model: Parameters,
    state: State,
    paths: int,
    steps: int,
    random: np.random.Generator,
    steering: Steering | None = None,
) -> Paths:
    time = np.linspace(0, state.maturity, steps + 1)
    x, v = np.zeros((steps + 1, paths)), np.full((steps + 1, paths), state.variance)
    noise, shift = np.empty((steps, 2, paths)), np.zeros((steps, 3, paths))
    for k in range(steps):
        if steering:
            shift[k] = steering(state.maturity - time[k], x[k], v[k])
        moved = step(x[k], v[k], shift[k], random.standard_normal((2, paths)), time[1], model)
        x[k + 1], v[k + 1], noise[k] = moved[0], moved[1], moved[2:]
    return Paths(time, x, v, noise, shift)
