"""Both bounds of a book, with standard errors, from one control for all its expiries.

A standard error leaves out the bias of the steps and of an imperfect control, which can be large
where the variance may linger near 0 at a kink or a digital's strike. So the whole method is run
at two resolutions, and at a third if they disagree.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from backtest.arrays import Floats, Ints
from backtest.engines.bsde.book_periods import BookPeriods, Period
from backtest.engines.bsde.book_policy import BookControl, BookPolicy, fit_book
from backtest.engines.bsde.book_value import BookValue
from backtest.engines.bsde.simulation import acceptable_error, tolerance
from backtest.formula.fourier import Valuation, value_book
from backtest.models.book import Expiry, at_variance, convexity, gross_size
from backtest.models.parameters import Parameters
from backtest.models.side_bound import SideBound, Slopes
from backtest.models.state import State
from backtest.models.todays_variance import variance_ends
from backtest.models.uncertainty import SIDES, Ellipsoid

_VARIANCES = 33  # values of today's variance at which the fit is compared
_NEAR_TIE = 3  # in tolerances
# Changes from one resolution to the next, in tolerances. Their noise is at most about 0.25.
_SETTLED, _UNSETTLED = 0.5, 0.75
_MOST_STEPS = 1200  # of the third resolution
_FIT, _VALUE = range(2)  # streams of random numbers


class _Start(NamedTuple):
    """One side's bound from one value of today's variance."""

    price: Valuation
    premium: BookValue


@dataclass(frozen=True, kw_only=True)
class BookSimulation:
    """Both sides use the same random numbers, so a book and its negative mirror each other."""

    model: Parameters
    ellipsoid: Ellipsoid
    expiries: Sequence[Expiry]
    seed: tuple[int, ...]
    paths: int
    steps: int

    def bounds(self) -> list[SideBound]:
        """The error is the standard error, or half the last change if that stays too large."""
        periods = BookPeriods(self.model, self.ellipsoid, self.expiries, self.steps)
        finest = 2 if sum(time.size for time in periods.times(2)) <= _MOST_STEPS else 1
        starts, _ = self._solve(periods.at(0.5))
        for fineness in range(1, finest + 1):
            before = [self._value(start) for start in starts]
            starts, allowed = self._solve(periods.at(fineness))
            changes = np.abs(np.subtract([self._value(start) for start in starts], before))
            if changes.max() <= _SETTLED * allowed:
                break
        doubts = np.where(changes > _UNSETTLED * allowed, changes / 2, 0)
        return [self._bound(start, doubt) for start, doubt in zip(starts, doubts, strict=True)]

    def _solve(self, periods: list[Period]) -> tuple[list[_Start], float]:
        """Both sides at one resolution, and the tolerance.

        Batches of paths are added until the standard error is well inside the tolerance.
        """
        size, sign = self._size, convexity(self.expiries)
        controls = [BookControl(side, self.model, self.ellipsoid, sign) for side in SIDES]
        policies = [fit_book(control, periods, self._random(_FIT)) for control in controls]
        lower, upper = (self._fitted(policy) for policy in policies)
        near = _NEAR_TIE * float(tolerance(upper.max() - lower.min(), size))

        starts = [self._worst_start(policy, near) for policy in policies]
        width = self._value(starts[1]) - self._value(starts[0])
        for start in starts:
            start.premium.refine(self.paths, float(acceptable_error(width, size)) / 2 / size)
        return starts, float(tolerance(width, size))

    @cached_property
    def _size(self) -> float:
        return gross_size(self.expiries)

    @cached_property
    def _variances(self) -> Floats:
        today = self.expiries[0].state.variance
        if not self.ellipsoid.variance:
            return np.array([today])
        low, high = np.sqrt(variance_ends(today, self.ellipsoid.variance))
        return np.asarray(np.linspace(low, high, _VARIANCES) ** 2)

    @cached_property
    def _prices(self) -> list[Valuation]:
        """The model's price of the book, from each of the variances."""
        return [value_book(self.model, at_variance(self.expiries, v)) for v in self._variances]

    def _fitted(self, policy: BookPolicy) -> Floats:
        """The bound by the regression alone, from each of the variances."""
        prices = np.array([price.price for price in self._prices])
        return np.asarray(prices + self._size * policy.correction(self._variances))

    def _worst_start(self, policy: BookPolicy, near: float) -> _Start:
        """The fit proposes today's variance. A batch of paths decides between any `near` ties."""
        side, fitted, starts = policy.control.side, self._fitted(policy), []
        for n in _peaks(side * fitted, near):
            state = replace(self.expiries[0].state, variance=self._variances[n])
            premium = BookValue(policy, state, self._random(_VALUE))
            premium.add(self.paths)
            starts.append(_Start(self._prices[n], premium))
        return max(starts, key=lambda start: side * self._value(start))

    def _value(self, start: _Start) -> float:
        return float(start.price.price + self._size * start.premium.mean)

    def _bound(self, start: _Start, doubt: float) -> SideBound:
        (price, premium), size, last = start, self._size, self.expiries[-1].state
        d_x, d_v = size * premium.slopes(self.paths // 2)
        return SideBound(
            self._value(start),
            float(max(size * premium.error, doubt)),
            float(price.d_spot + d_x / last.spot),
            float(price.d_variance + d_v),
            partial(_exposure, premium.policy, last),
        )

    def _random(self, stream: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(stream,)))


def _peaks(values: Floats, near: float) -> Ints:
    """The local maxima that are within `near` of the greatest."""
    before, after = np.r_[-np.inf, values[:-1]], np.r_[values[1:], -np.inf]
    is_peak = (values > before) & (values >= after) & (values >= values.max() - near)
    return np.union1d(np.flatnonzero(is_peak), values.argmax())


def _exposure(policy: BookPolicy, last: State, tau: float, forward: Floats, v: Floats) -> Slopes:
    """The slopes at the nearest time step. At an expiry, its legs have been paid."""
    time = last.maturity - tau + 1e-12
    n = sum(period.time[-1] <= time for period in policy.periods[:-1])
    k = int(np.abs(policy.periods[n].time - time).argmin())
    rate, vega, *jump = policy.at(n, k, np.log(forward / last.forward), v).bound_exposure
    return rate, vega, jump[0] if jump else np.zeros(v.size)
