"""One side's worst case for every call and put at once, and paths of the variance under it.

A convex payoff gains from variance. So if the rate and the intensity are certain, its worst-case
drift b(v) depends on neither the strike nor the time, and the bound is linear in the payoff. It is
then enough to know phi = E e^(sX) at s = 1/2 + iw. By Itô's formula for the anchor's phi_0,

    phi - phi_0 = s (s - 1) c,    c = E int_0^T e^(s x) (b - b_0)(v) A(T - t, v) dt,

where A = (d phi_0 / dv) / (s (s - 1)) is the transform of the anchor's vega. Given the path of v, x
is normal, so it is never drawn. Jumps only multiply phi by a known factor.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from backtest.arrays import Floats
from backtest.engines.bsde.anchor import anchor
from backtest.engines.bsde.controlled import pace
from backtest.engines.bsde.transform_kernels import VariancePaths, follow_control
from backtest.models.heston import mean_variance
from backtest.models.parameters import Parameters
from backtest.models.state import DAYS_PER_YEAR, State
from backtest.models.uncertainty import Ellipsoid

_SHORTEST_STEP = 0.25 / DAYS_PER_YEAR
_GROWTH = 1 / 8  # a step is at most this share of the time before it
_LEAST_GROWTH = 1 / 1000  # and at least this share, which limits their number


@dataclass(frozen=True)
class SharedControl:
    """Nothing here depends on the quotes, so a quote's paths do not depend on the others."""

    side: float
    model: Parameters
    ellipsoid: Ellipsoid
    variance: float  # today's

    def state(self, maturity: float = 1.0) -> State:
        return State(spot=1, variance=self.variance, maturity=maturity, rate=0, dividend=0)

    @cached_property
    def anchor(self) -> Parameters:
        return anchor(self.side, self.model, self.ellipsoid, self.state())

    @cached_property
    def pivot(self) -> float:
        """A variance above most, which scales the regression's functions. A low one is unstable."""
        return 2.5 * max(mean_variance(m, self.state()) for m in (self.model, self.anchor)) + 1e-8

    def times(self, until: float, coarseness: float) -> Floats:
        """Times from 0 to `until` or just beyond. Steps start short, for short options' sake."""
        longest = 1 / max(pace(self.model, self.anchor, self.ellipsoid, self.state(), self.side), 8)
        times = [0.0]
        while (t := times[-1]) < until:
            step = coarseness * min(max(_GROWTH * t, _SHORTEST_STEP), longest)
            times.append(t + max(step, _LEAST_GROWTH * t))
        return np.array(times)

    def paths(self, start: Floats, time: Floats, random: np.random.Generator) -> VariancePaths:
        z = random.standard_normal((time.size - 1, start.size))
        return follow_control(self.side, self.model, self.ellipsoid, self.anchor, start, time, z)

    def paired_paths(self, pairs: int, time: Floats, random: np.random.Generator) -> VariancePaths:
        """Paths from below today's variance, then paths from above it with the same normals."""
        bump = 0.2 * self.variance + self.pivot / 80
        start = np.repeat([max(self.variance - bump, 0), self.variance + bump], pairs)
        z = np.tile(random.standard_normal((time.size - 1, pairs)), 2)
        return follow_control(self.side, self.model, self.ellipsoid, self.anchor, start, time, z)
