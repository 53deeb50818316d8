"""Stretched grids in the log price x, the variance v and the time left tau.

Each axis is uniform in a smooth coordinate, so halving the step gives a grid that holds the old
one, as Richardson's extrapolation needs.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from backtest.arrays import Floats

Density = tuple[float, float, float]  # of the nodes, along x, v and tau

# Steps of the coarsest grid, in the stretched coordinates.
_X_STEP, _V_STEP, _TAU_STEP = 0.25, 0.35, 0.25
_SPARE_STEPS = 2  # past the longest maturity, so that interpolation is central everywhere
_FEWEST_STEPS = 5  # interpolation takes six nodes
_PROBES = np.r_[0, np.geomspace(1e-18, 1e9, 600)]
_CORRECTIONS = 6


class Nodes(NamedTuple):
    x: Floats
    v: Floats
    tau: Floats

    def coarser(self) -> "Nodes":
        return Nodes(*(axis[::2].copy() for axis in self))


@dataclass(frozen=True, kw_only=True)
class Grid:
    """The range that a grid must cover, and the finest scale it must resolve, on each axis."""

    centres: Floats  # where the payoff bends
    x_range: tuple[float, float]
    x_scale: Floats | float  # one for all centres, or one for each
    v_max: float
    v_scale: float
    tau_max: float
    tau_scale: float
    intensity: float  # the highest; explicit jumps need steps shorter than the wait for one
    density: Density = (1, 1, 1)
    thinning: float = 0.0  # the share of nodes to omit where |x| or v is far above 2

    def moved(self, x: float) -> "Grid":
        low, high = self.x_range
        return replace(self, centres=self.centres + x, x_range=(low + x, high + x))

    def nodes(self, level: int) -> Nodes:
        """The grid with its steps halved `level` times."""
        centres = self.centres

        def stretch_x(x: Floats) -> Floats:
            crowding = np.arcsinh((x[:, None] - centres) / self.x_scale).sum(axis=1)
            middle = 2 * np.arctan((x - centres.mean()) / 2)
            return crowding / math.sqrt(centres.size) + middle - self.thinning * np.arcsinh(x / 2)

        def stretch_v(v: Floats) -> Floats:
            return np.arcsinh(v / self.v_scale) - self.thinning * np.arcsinh(v / 2)

        x_step, v_step, tau_step = np.divide((_X_STEP, _V_STEP, _TAU_STEP), self.density)
        around_centres = np.unique(centres[:, None] + np.r_[-_PROBES, _PROBES])
        return Nodes(
            _axis(stretch_x, around_centres, *self.x_range, x_step, level),
            _axis(stretch_v, _PROBES, 0, self.v_max, v_step, level),
            _axis(self._stretch_tau, _PROBES, 0, self.tau_max, tau_step, level, _SPARE_STEPS),
        )

    def times(self, fineness: int) -> Floats:
        """Times left that end exactly at `tau_max`, with each step divided into `fineness`."""
        length = float(self._stretch_tau(np.array(self.tau_max)))
        steps = math.ceil(length * self.density[2] / _TAU_STEP) * fineness
        times = _inverse(self._stretch_tau, _PROBES, np.linspace(0, length, steps + 1))
        times[[0, -1]] = 0, self.tau_max
        return times

    def _stretch_tau(self, tau: Floats) -> Floats:
        """The steps grow like sqrt(tau), first and last."""
        rough = np.arcsinh(np.sqrt(tau / self.tau_scale)) + 1.5 * np.sqrt(tau)
        return rough + 2 * _TAU_STEP * self.intensity * tau


def step_count(length: float, step: float, spare: int = _SPARE_STEPS) -> int:
    """The coarsest grid's steps along an axis of this stretched length."""
    return max(math.ceil(length / step) + spare, _FEWEST_STEPS)


def _axis(
    stretch: Callable[[Floats], Floats],
    probes: Floats,
    low: float,
    high: float,
    step: float,
    level: int,
    spare: int = 0,
) -> Floats:
    """Nodes from `low` to at least `high`. Where they lie does not depend on `high`."""
    first, last = stretch(np.array([low, high], dtype=float))
    steps = step_count(last - first, step, spare) * 2**level
    nodes = _inverse(stretch, probes, first + np.arange(steps + 1) * (step / 2**level))
    nodes[0] = low
    return nodes


def _inverse(stretch: Callable[[Floats], Floats], probes: Floats, target: Floats) -> Floats:
    """Where the stretch is `target`: by a table at the `probes`, and defect correction."""
    table = stretch(probes)

    def inverse(stretched: Floats) -> Floats:  # good to a few percent in its slope
        return np.asarray(np.interp(stretched, table, probes))

    nodes = guess = inverse(target)
    for _ in range(_CORRECTIONS):
        nodes = nodes + (guess - inverse(stretch(nodes)))
    return nodes
