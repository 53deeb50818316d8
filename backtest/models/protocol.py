"""The interface that the forward-backward engine needs of a model, and a consistency check."""

from collections.abc import Mapping
from typing import Protocol, TypeAlias, runtime_checkable

import numpy as np

from backtest.arrays import Floats
from backtest.errors import InputError

Control: TypeAlias = Mapping[str, Floats]

_INSTANT = 1e-4
_SLACK = 0.05


@runtime_checkable
class Model(Protocol):
    """One asset and its variance, under the pricing measure. Any class with these members is one.

    Arrays have an entry for each path, and a `control` has one for each name in `estimates`. A
    model with log-normal jumps also has `jumps(variance, control)`, which returns their intensity
    and the mean and standard deviation of their logs. The engine simulates those itself.
    """

    @property
    def estimates(self) -> Mapping[str, float]:
        """The parameters that may be uncertain: those of the variance's drift and of the jumps."""

    @property
    def floors(self) -> Mapping[str, float]:
        """The lower limits of those parameters that have one."""

    def drift(self, variance: Floats, control: Control) -> Floats:
        """The variance's drift, per year. The driver's sensitivities are its derivatives."""

    def step(
        self, variance: Floats, control: Control, dt: float, noise: Floats
    ) -> tuple[Floats, Floats]:
        """The log return, without rate, dividend or jumps, and the variance after `dt` years.

        `noise` has two rows of independent standard normals. The first drives the price.
        """


def check_model(model: Model, variance: float, control: Mapping[str, float]) -> None:
    """Integrate one very short step over its noise, and compare with what the protocol says."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(12)
    noise = np.reshape(np.meshgrid(nodes, nodes), (2, -1))
    weights, v = np.outer(weights, weights).ravel() / (2 * np.pi), np.full(nodes.size**2, variance)
    arrays = {name: np.full(v.size, value) for name, value in control.items()}
    log_return, after = model.step(v.copy(), arrays, _INSTANT, noise.copy())
    drift, integral = float(np.mean(model.drift(v.copy(), arrays))), variance * _INSTANT
    if np.shape(log_return) != v.shape or np.shape(after) != v.shape:
        raise InputError("The model's step must return two arrays, each shaped like the variance.")
    gaps = {
        "must be sqrt(variance dt) noise[0] at first order": (
            weights @ (log_return - np.sqrt(integral) * noise[0]) ** 2 / integral * 10
        ),
        "needs the term -variance dt / 2, and no rate": weights @ np.expm1(log_return) / integral,
    }
    for rule, gap in gaps.items():
        if not abs(gap) < _SLACK:
            raise InputError(f"The log return of {type(model).__name__}.step {rule}. Fix it.")
    moved = weights @ (after - variance) / _INSTANT
    if not abs(moved - drift) < _SLACK * (abs(drift) + variance):
        raise InputError(
            f"{type(model).__name__}.step moves the variance by {moved:.4g} a year, but its drift "
            f"is {drift:.4g}. Let both follow the control in the same way."
        )
