"""Forward paths. A run stores those that are simulated at the estimated parameters."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from backtest.arrays import Floats, Record
from backtest.models.moment_kernels import loadings
from backtest.models.parameters import Parameters
from backtest.models.state import State
from backtest.models.step_kernels import poisson, step

Steering = Callable[[float, Floats, Floats], Floats]  # (time left, x, v) -> shifts [4, path]


class Paths(NamedTuple):
    """Arrays indexed [step, path], at equal time steps from today to the maturity."""

    time: Floats
    x: Floats  # log of the forward price over today's
    v: Floats
    noise: Floats  # [step, x or v, path]: the part of each move that has mean zero
    shift: Floats  # [step, parameter, path]: of (r, kappa, beta, intensity), during each move

    def spot(self, state: State) -> Floats:
        return state.spot * np.exp(self.x + (state.rate - state.dividend) * self.time[:, None])

    def record(self, state: State) -> Record:
        return {"spot": self.spot(state).astype(np.float32), "variance": self.v.astype(np.float32)}

    @classmethod
    def replay(cls, model: Parameters, state: State, record: Record) -> "Paths":
        """Rebuild paths and their noise from a stored record, which was made without steering."""
        spot, v = record["spot"].astype(float), record["variance"].astype(float)
        time = np.linspace(0, state.maturity, len(v))
        x = np.log(spot / spot[0]) - (state.rate - state.dividend) * time[:, None]
        b, big_b = loadings(model.kappa, time[1])
        x_noise = np.diff(x, axis=0) + (b * v[:-1] + big_b * model.beta) / 2
        x_noise += model.intensity * time[1] * (model.jump_return - model.jump_mean)
        v_noise = np.diff(v, axis=0) - b * (model.beta - model.kappa * v[:-1])
        return cls(time, x, v, np.stack([x_noise, v_noise], axis=1), np.zeros((len(v) - 1, 4, 1)))


def draws(model: Parameters, random: np.random.Generator, paths: int) -> Floats:
    """The random numbers of one `move`."""
    if not model.has_jumps:
        return random.standard_normal((2, paths))
    return np.vstack([random.standard_normal((3, paths)), random.random(paths)])


def diffuse(model: Parameters, x: Floats, v: Floats, shift: Floats, z: Floats, h: float) -> Floats:
    """`move` without the jumps and their compensating drift."""
    return step(x + h * shift[0], v, model.kappa + shift[1], model.beta + shift[2], z, h, model)


def move(model: Parameters, x: Floats, v: Floats, shift: Floats, z: Floats, h: float) -> Floats:
    """One time step. The rows are the next x and v, and the mean-zero parts of their diffusions."""
    moved = diffuse(model, x, v, shift, z, h)
    if model.has_jumps:
        expected = h * (model.intensity + shift[3])
        count = poisson(expected, z[3])
        moved[0] += count * model.jump_mean + np.sqrt(count) * model.jump_sd * z[2]
        moved[0] -= expected * model.jump_return
    return moved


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
    noise, shift = np.empty((steps, 2, paths)), np.zeros((steps, 4, paths))
    for k in range(steps):
        if steering:
            shift[k] = steering(state.maturity - time[k], x[k], v[k])
        moved = move(model, x[k], v[k], shift[k], draws(model, random, paths), time[1])
        x[k + 1], v[k + 1], noise[k] = moved[0], moved[1], moved[2:]
    return Paths(time, x, v, noise, shift)
