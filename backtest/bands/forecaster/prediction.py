"""A date's mids and the size of their errors, predicted from an earlier surface and the index.

Three regressions learn from the dates before: of the parity forward, of the change in log implied
volatility, and of the log of the mean absolute error in price.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from backtest.arrays import Floats, Ints
from backtest.bands.forecaster.carrying import Observed
from backtest.bands.forecaster.days import Day, Prices
from backtest.bands.forecaster.regressors import LARGEST, RegressorRows
from backtest.bands.forecaster.ridge import Ridge
from backtest.bands.forecaster.surface import Surface, with_basis
from backtest.formula.black_scholes import prices, vegas
from backtest.models.state import DAYS_PER_YEAR

_MATURITY_DAYS = (30, 91, 182, 365, 730)  # where one group ends and the next begins
_AT_THE_MONEY = (-0.7, 0.7)  # in standard deviations; a group lies below, between or above
GROUPS = 3 * (len(_MATURITY_DAYS) + 1)
_HALF_LIFE = 500  # in dates; the regression of the error's size has half of it
_GROSS = 2  # Huber's (1964) threshold, in typical changes: larger residuals are downweighted
_LARGEST_ERROR = 8  # errors are capped at this multiple of the expected error


class _Regressed(NamedTuple):
    """A value that is `start` plus `unit` times a regression's prediction, the `change`."""

    regressors: Floats
    start: Floats
    unit: Floats | float
    change: Floats

    @classmethod
    def by(
        cls, regression: Ridge, rows: list[Floats], start: Floats, unit: Floats | float
    ) -> "_Regressed":
        regressors = np.vstack(rows)
        return cls(regressors, start, unit, regression.predict(regressors).clip(-LARGEST, LARGEST))

    @property
    def value(self) -> Floats:
        return self.start + self.unit * self.change

    def change_to(self, observed: Floats) -> Floats:
        return (observed - self.start) / self.unit


class Prediction(NamedTuple):
    mid: Floats
    half_spread: Floats
    error: Floats  # the expected absolute error of the mid, plus that of the half spread
    groups: Ints
    # For learning from the outcome:
    basis: _Regressed
    log_volatility: _Regressed
    log_error: _Regressed
    unit: Floats  # a first guess of the error
    volatility_share: Floats  # of that guess


class Predictor(NamedTuple):
    basis: Ridge
    volatility: Ridge
    error: Ridge
    recent_error: Floats  # the running mean of the log of a date's mean error, in units
    group_error: Floats  # the same for each group, over that of all

    @classmethod
    def blank(cls) -> "Predictor":
        blank = Ridge.blank()
        return cls(blank, blank, blank, np.zeros(()), np.zeros(GROUPS))

    def frozen(self) -> "Predictor":
        """It predicts the same, and is small, since it can learn no more."""
        basis, volatility, error = (regression.frozen() for regression in self[:3])
        return self._replace(basis=basis, volatility=volatility, error=error)

    def predict(self, surface: Surface, day: Day, given: RegressorRows) -> Prediction:
        then, daily_sd, typical = given.then, given.daily_sd, given.typical_change
        basis = _Regressed.by(self.basis, given.of_basis(), then.usual_basis, daily_sd)
        carried = then.smooth + then.neighbours + then.own / 2
        log_volatility = _Regressed.by(self.volatility, given.of_volatility(), carried, typical)
        chain, volatility = with_basis(day.chain, basis.value), np.exp(log_volatility.value)
        mid = prices(chain, volatility)
        half_spread = (surface.half_spread(mid, chain.spot) + then.own_half_spread).clip(min=0)

        # An error has three sources: the volatility, the forward and the rounding of prices.
        sd = volatility * np.sqrt(chain.maturity)
        d1, daily_move = chain.moneyness / sd + sd / 2, daily_sd * chain.spot
        from_volatility = vegas(chain, volatility) * volatility * typical / 2
        from_forward = 0.12 * daily_move * ndtr(np.where(chain.put, -d1, d1))
        unit = np.sqrt(from_volatility**2 + from_forward**2 + (0.003 * daily_move) ** 2)
        share = from_volatility / unit
        days = np.round(chain.maturity * DAYS_PER_YEAR)
        groups = 3 * np.searchsorted(_MATURITY_DAYS, days) + np.searchsorted(_AT_THE_MONEY, -d1)
        rows = [
            *given.of_error(unit, share),
            share**2,
            (from_forward / unit) ** 2,
            np.log1p(np.abs(log_volatility.change)),
            np.log1p(half_spread / unit),
            np.full(len(chain), self.recent_error),
            self.group_error[groups],
        ]
        log_error = _Regressed.by(self.error, rows, np.log(unit), 1.0)
        error = np.exp(log_error.value)
        return Prediction(
            mid, half_spread, error, groups, basis, log_volatility, log_error, unit, share
        )

    def learnt(
        self, predicted: Prediction, quoted: Prices, outcome: Observed, overlap: int
    ) -> "Predictor":
        """Updated with a date's quotes.

        With a lag, the forecast horizons of `overlap` dates overlap. Their errors are correlated,
        so the regressions learn more slowly.
        """
        half_life, unit, groups = _HALF_LIFE * overlap**0.5, predicted.unit, predicted.groups
        importance = np.sqrt(unit / unit.mean())  # the score is in price

        fitted = predicted.basis
        change = fitted.change_to(outcome.seen_basis).clip(-LARGEST, LARGEST)
        basis = self.basis.updated(fitted.regressors, change, 1.0, half_life, ridge=5)

        fitted = predicted.log_volatility
        change = fitted.change_to(outcome.seen_volatility)
        huber = 1 / np.fmax(np.abs(change - fitted.change) / _GROSS, 1)
        weights = importance * predicted.volatility_share * huber
        volatility = self.volatility.updated(
            fitted.regressors, change, weights, half_life, ridge=0.1
        )

        # One step of Fisher scoring, in a gamma regression with a log link.
        fitted = predicted.log_error
        observed = np.abs(quoted.mid - predicted.mid)
        observed += np.abs(quoted.half_spread - predicted.half_spread)
        working = fitted.change + np.minimum(observed / predicted.error, _LARGEST_ERROR) - 1
        error = self.error.updated(
            fitted.regressors, working, importance, half_life / 2, ridge=overlap
        )

        in_units = (observed / unit).clip(1e-6, 100)
        mean, counts = in_units.mean(), np.bincount(groups, minlength=GROUPS)
        in_group = np.log((np.bincount(groups, in_units / mean, GROUPS) + 2) / (counts + 2))
        recent_error = np.asarray(self.recent_error + 0.3 * (np.log(mean) - self.recent_error))
        group_error = self.group_error + 0.2 * (counts > 0) * (in_group - self.group_error)
        return Predictor(basis, volatility, error, recent_error, group_error)
