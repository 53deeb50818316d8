"""What the three regressions of a prediction are given. Most regressors are about 1 in size.

A model, if there is one, only adds regressors. Without it they use the earlier surface, the
calendar and the index alone.
"""

from typing import NamedTuple

import numpy as np

from backtest.arrays import Floats
from backtest.bands.forecaster.carrying import Carried, maturity_then
from backtest.bands.forecaster.coordinates import Coordinates, hats
from backtest.bands.forecaster.days import Day
from backtest.bands.forecaster.surface import Surface
from backtest.estimation.smiles import FEWEST_DAYS
from backtest.models.state import DAYS_PER_YEAR

LARGEST = 10  # regressors are clipped to this size, so that no outlier dominates a regression


class ModelView(NamedTuple):
    """What a model says of a date's contracts. Each may be NaN."""

    model_now: Floats  # the log implied volatility of its price
    model_then: Floats  # the same, on the date of the earlier surface
    elasticity: Floats  # of the implied volatility in the variance, on that date
    model_width: Floats  # of its band, now


class RegressorRows:
    """The regressors for the quotes of a `day`, given the `surface` of an earlier one."""

    def __init__(self, surface: Surface, day: Day, then: Carried, view: ModelView | None) -> None:
        self.then, self._view, self._maturity_then = then, view, maturity_then(surface, day)
        chain, self._ones = day.chain, np.ones(len(day.chain))
        dates = np.array([[surface.number], [day.number]], "datetime64[D]")
        days = max(day.calendar.sessions_between(*dates).item(), 1)
        self._weekend = np.log((day.number - surface.number) / days)
        # Variance accrues on trading days, while an implied volatility is by the calendar.
        expiry = (day.settlement // 2).astype("datetime64[D]")
        left = day.calendar.sessions_between(dates, expiry).clip(min=0.5)
        self._clock = np.log(left[1] / left[0] * self._maturity_then / chain.maturity) / 2

        self.daily_sd = float(surface.volatility) / np.sqrt(day.calendar.days_per_year)
        # About the standard deviation of the change in a log implied volatility.
        self.typical_change = 0.04 * np.sqrt(days) * (0.2 + chain.maturity / 0.15) ** -0.3
        sds = np.log(chain.spot / surface.spot) / (self.daily_sd * np.sqrt(days))
        self._return = 4 * np.tanh(sds / 4)
        self._level = np.log(surface.volatility / 0.2)
        self._realised = _log_ratio(chain.variance, surface.index_variance)
        self._premium = _log_ratio(chain.variance, surface.volatility**2 / 2)
        self._common_basis = np.median(surface.unusual_basis)

        coordinates = Coordinates.of(chain, surface.volatility)
        self._by_maturity, by_strike = hats(coordinates.maturity, 4), hats(coordinates.strike, 5)
        self._by_cell = (self._by_maturity[:, None] * by_strike).reshape(-1, len(chain))
        self._by_axis = np.vstack([self._by_maturity, np.diff(by_strike, axis=0)])

    def of_basis(self) -> list[Floats]:
        common, unusual = self._ones * self._common_basis, self.then.unusual_basis
        lasting = np.array([common, unusual - common]) / self.daily_sd
        return [self._ones, self._return, lasting.clip(-LARGEST, LARGEST)]

    def of_volatility(self) -> list[Floats]:
        then, view = self.then, self._view
        rows = [
            self._by_cell,
            self._by_cell * self._return,
            self._by_cell * (np.hypot(self._return, 0.5) - 0.9),  # its size, less the usual one
            self._by_axis * 3 * self._realised,
            self._by_axis * self._relative(then.neighbours),
            self._by_axis * self._relative(then.own),
            self._by_axis * self._relative(then.recent - then.smooth),
            self._by_maturity * self._level,
            self._by_maturity * self._premium,
            self._return * self._level,
            self._ones * self._weekend,
            self._relative(self._clock),
        ]
        if view:
            # No fit takes the shortest options, and the model says little of them.
            trust = (self._maturity_then * DAYS_PER_YEAR / FEWEST_DAYS - 1).clip(0, 1)
            misfit = self._relative((then.smooth + then.neighbours - view.model_then) / 2)
            news = np.array([self._return, np.abs(self._return), 3 * self._realised])
            rows += [
                trust * self._by_axis * misfit,
                # These two mostly repeat the rows above. Being small, they are shrunk more.
                trust * 0.1 * self._relative(view.model_now - view.model_then),
                trust * 0.2 * news * self._relative(0.15 * view.elasticity),
            ]
        return rows

    def of_error(self, unit: Floats, volatility_share: Floats) -> list[Floats]:
        """`unit` is a first guess of the error, and `volatility_share` its part due to vega."""
        then, view = self.then, self._view
        rows = [
            self._by_cell,
            0.3 * self._return,
            np.log1p(np.abs(self._return)),
            self._realised,
            self._premium,
            self._ones * self._level,
            volatility_share**2 * (1 - then.was_quoted),
            1 - then.has_expiry,
        ]
        if view:  # about 0 for a usual width, so that it does not repeat the constant
            rows.append(np.nan_to_num(view.model_width / (view.model_width + 4 * unit) - 0.5))
        return rows

    def _relative(self, change: Floats) -> Floats:
        return np.nan_to_num(change / self.typical_change).clip(-LARGEST, LARGEST)


def _log_ratio(top: Floats, bottom: float) -> Floats:
    """Of two variances; 0 where one is unknown."""
    return np.nan_to_num(np.log((top + 1e-6) / (bottom + 1e-6))).clip(-3, 3)
