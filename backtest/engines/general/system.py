"""The assets under a control: which parameters it moves, how far, and one step forward.

A control is a point [axis, path] of the uncertainty set, in units of the semi-axes. Prices are
forwards to the maturity, so only a shift of the rate makes them drift.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from backtest.arrays import Floats
from backtest.engines.general.region_kernels import best_points
from backtest.errors import InputError, number
from backtest.models.joint import JointUncertainty, correlations
from backtest.models.protocol import Control, Model, check_model
from backtest.models.step_kernels import poisson
from backtest.models.uncertainty import LEAST_DEGREES, squared_radius

_USUAL_VARIANCE = 0.04


class ControlledAsset(NamedTuple):
    model: Model
    estimates: dict[str, float]
    axes: dict[str, int]  # for each uncertain parameter, its row in a control

    @property
    def jumps(self) -> bool:
        return hasattr(self.model, "jumps")

    def jump_terms(self, variance: Floats, control: Control) -> list[Floats]:
        """The intensity, and the mean and the standard deviation of a jump's log."""
        terms = self.model.jumps(variance, control)  # type: ignore[attr-defined]
        return [np.broadcast_to(np.asarray(term, float), variance.shape) for term in terms]


class Noise(NamedTuple):
    """The random numbers of one step. Policies share them, so that their difference is precise."""

    normal: Floats  # [asset, price or other, path]
    arrival: Floats  # [asset, path]; uniform
    size: Floats


class Move(NamedTuple):
    """One step. Arrays are [asset, path]."""

    price: Floats
    variance: Floats
    rate: Floats  # the shift, [path]
    gain: Floats  # the price's return by diffusion, whose mean is 0
    drift: Floats  # of the variance, at the start
    later_drift: Floats  # at the end, under the same control
    jumps: dict[int, list[Floats]]  # by asset: intensity, mean, sd, and the count


class System:
    def __init__(
        self,
        models: Sequence[Model],
        endings: Sequence[str],
        correlation: Floats,
        errors: JointUncertainty,
    ) -> None:
        values, vectors = np.linalg.eigh(correlation)
        self.correlation = correlation
        self._root = vectors * np.sqrt(values.clip(min=0)) @ vectors.T

        room = {"rate": math.inf}  # how far each parameter is above its floor
        for model, end in zip(models, endings, strict=True):
            for name, value in model.estimates.items():
                room[name + end] = number(name, value) - model.floors.get(name, -math.inf)
                if room[name + end] < -1e-12 or name == "rate":
                    raise InputError(
                        f"The model's {name} is below its floor, or is the rate. Fix it."
                    )
        unknown = [name for name in errors.sd if name not in room]
        if unknown:
            raise InputError(
                f"There is no parameter {unknown[0]!r} to move. Choose from {', '.join(room)}."
            )

        radius = math.sqrt(squared_radius(errors, max(len(errors.sd), LEAST_DEGREES)))
        names = [name for name in room if radius * errors.sd.get(name, 0) > 0]
        self.semi_axes = radius * np.array([errors.sd[name] for name in names])
        self._floors = -np.array([room[name] for name in names]).clip(min=0) / self.semi_axes
        self._shape = correlations(errors, names)
        self.rate_axis = 0 if "rate" in names else None
        self.assets = [
            ControlledAsset(
                model,
                dict(model.estimates),
                {name: names.index(name + end) for name in model.estimates if name + end in names},
            )
            for model, end in zip(models, endings, strict=True)
        ]
        self.is_linear = all(map(self._checked_is_linear, self.assets))

    def best(self, gains: Floats) -> Floats:
        """The control that maximises its product with `gains`, which are per semi-axis."""
        return best_points(gains, self._shape, self._floors)

    def centre(self, paths: int) -> Floats:
        return np.zeros((self.semi_axes.size, paths))

    def parameters(self, asset: ControlledAsset, control: Floats) -> dict[str, Floats]:
        return {
            name: value + self.semi_axes[asset.axes[name]] * control[asset.axes[name]]
            if name in asset.axes
            else np.full(control.shape[1], float(value))
            for name, value in asset.estimates.items()
        }

    def noise(self, random: np.random.Generator, paths: int) -> Noise:
        normal = random.standard_normal((len(self.assets), 2, paths))
        normal[:, 0] = self._root @ normal[:, 0]
        has_jumps = any(asset.jumps for asset in self.assets)
        shape = (len(self.assets), paths if has_jumps else 0)
        return Noise(normal, random.random(shape), random.standard_normal(shape))

    def move(
        self, price: Floats, variance: Floats, control: Floats, h: float, noise: Noise
    ) -> Move:
        log_return, after, drift, later_drift = np.empty((4, *price.shape))
        rate = (
            np.zeros(price.shape[1]) if self.rate_axis is None else self.semi_axes[0] * control[0]
        )
        price, jumps = price * np.exp(h * rate), {}
        for i, asset in enumerate(self.assets):
            model, now = asset.model, self.parameters(asset, control)
            log_return[i], after[i] = model.step(variance[i].copy(), now, h, noise.normal[i])
            np.maximum(after[i], 0, out=after[i])
            drift[i], later_drift[i] = model.drift(variance[i], now), model.drift(after[i], now)
            if asset.jumps:
                intensity, mean, sd = asset.jump_terms(variance[i], now)
                count = poisson(h * intensity, noise.arrival[i])
                compensator = h * intensity * np.expm1(mean + sd**2 / 2)
                price[i] *= np.exp(count * mean + np.sqrt(count) * sd * noise.size[i] - compensator)
                jumps[i] = [intensity, mean, sd, count]
        growth = np.exp(log_return)
        if not np.isfinite(growth.sum() + after.sum()):
            raise InputError("The model's step gave a value that is not finite. Give more steps.")
        return Move(price * growth, after, rate, growth - 1, drift, later_drift, jumps)

    def _checked_is_linear(self, asset: ControlledAsset) -> bool:
        """Whether the drift and the intensity are linear in the control, and the sizes fixed."""
        random, count = np.random.default_rng(0), 16
        a, b = (self.best(random.standard_normal((self.semi_axes.size, count))) for _ in range(2))
        for control in (0 * a, a):
            first = {name: values[0] for name, values in self.parameters(asset, control).items()}
            check_model(asset.model, _USUAL_VARIANCE, first)

        variance, terms = _USUAL_VARIANCE * np.geomspace(0.05, 20, count), []
        for control in (a, b, (a + b) / 2):
            now = self.parameters(asset, control)
            jumps = asset.jump_terms(variance, now) if asset.jumps else []
            terms.append(np.array([asset.model.drift(variance, now) + 0 * variance, *jumps]))
        same_sizes = np.array_equal(terms[0][2:], terms[1][2:])
        return same_sizes and np.allclose(terms[0] + terms[1], 2 * terms[2], rtol=1e-9, atol=1e-12)
