"""Forward paths. Those of the model at its estimated parameters are the ones that a run stores."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from backtest.arrays import Floats, Record
from backtest.bsde.forward_kernels import step
from backtest.models.heston import Parameters
from backtest.models.moment_kernels import loadings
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

    def record(self, state: State) -> Record:
        return {"spot": self.spot(state).astype(np.float32), "variance": self.v.astype(np.float32)}

    @classmethod
    def replay(cls, model: Parameters, state: State, record: Record) -> "Paths":
        """The paths of a record that was made without steering."""
        spot, v = record["spot"].astype(float), record["variance"].astype(float)
        time = np.linspace(0, state.maturity, len(v))
        x = np.log(spot / spot[0]) - (state.rate - state.dividend) * time[:, None]
        b, big_b = loadings(model.kappa, time[1])
        x_noise = np.diff(x, axis=0) + (b * v[:-1] + big_b * model.beta) / 2
        v_noise = np.diff(v, axis=0) - b * (model.beta - model.kappa * v[:-1])
        return cls(time, x, v, np.stack([x_noise, v_noise], axis=1), np.zeros((len(v) - 1, 3, 1)))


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
