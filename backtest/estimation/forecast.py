"""Forecast a date's parameters, variance and standard errors from the fits of earlier dates.

A fit's own covariance shrinks with the number of quotes, and says nothing about tomorrow. So the
standard errors here are the root mean squares of recent forecast errors, from each fit to the next.
"""

import numpy as np
import pandas as pd

from backtest.arrays import Floats
from backtest.market.calendars import WEEKDAYS, Calendar
from backtest.models.heston import DIFFUSION, JUMPS, mean_variances

REMEMBERED_FITS = 60
_HALF_LIFE = 15
# The prior size of a day's change: in logs, but for the variance as a multiple of the volatility.
_FIRST_GUESS = {"kappa": 0.1, "beta": 0.1, "intensity": 0.1, "variance": 0.03}
_DEEPEST_FALL = 0.2
_MONTH = 1 / 12


def forecast(
    fits: pd.DataFrame,
    date: pd.Series,
    spot: pd.Series,
    known_before: pd.Series,
    calendar: Calendar = WEEKDAYS,
) -> pd.DataFrame:
    """Each quote's forecast, from the last successful fit before `known_before`. One must exist."""
    good = fits[fits["problem"] == ""].drop(columns="problem").reset_index()
    good = good.join(_daily_errors(good, calendar))
    last = good.iloc[good["date"].searchsorted(known_before) - 1].set_axis(date.index)
    days = _trading_days(last["date"], date, calendar)

    table = last.filter([*DIFFUSION, *JUMPS, "corr", "on_boundary"]).copy()
    for name in ("kappa", "beta", "intensity"):
        if name in last:
            table[f"sd_{name}"] = last[f"sd_{name}"] * last[name] * np.sqrt(days)
    table["variance"] = _expected_variance(last, days / calendar.days_per_year, spot)
    table["sd_variance"] = last["sd_variance"] * _volatility(last) * np.sqrt(days)
    table["fit_age"], table["fit_rmse"] = (date - last["date"]).dt.days, last["rmse"]
    last_attempt = fits.index[fits.index.searchsorted(known_before) - 1]
    table["fallback"] = (last_attempt != last["date"]).astype(float)
    return table


def _expected_variance(fit: pd.DataFrame, time: Floats, spot: pd.Series) -> pd.Series:
    """The expected variance, given the index's return: dV = drift + rho sigma dS / S + noise."""
    kept = -np.expm1(-fit["kappa"] * time) / (fit["kappa"] * time)
    drift = (fit["beta"] - fit["kappa"] * fit["variance"]) * time
    move = fit["rho"] * fit["sigma"] * np.log(spot / fit["spot"])
    return np.maximum(fit["variance"] + kept * (drift + move), _DEEPEST_FALL * fit["variance"])


def _daily_errors(fits: pd.DataFrame, calendar: Calendar) -> pd.DataFrame:
    """The standard errors of a one-day forecast, and the correlation of kappa and beta.

    Each row is an exponentially weighted estimate from the fits up to and including that row's.
    """
    before = fits.shift().fillna(fits)
    days = _trading_days(before["date"], fits["date"], calendar)
    moves = {name: np.log(fits[name] / before[name]) for name in _FIRST_GUESS if name in fits}
    expected = _expected_variance(before, days / calendar.days_per_year, fits["spot"])
    moves["variance"] = (fits["variance"] - expected) / _volatility(before)

    weights, known = 0.5 ** (np.arange(REMEMBERED_FITS) / _HALF_LIFE), fits.index > 0

    def weighted(terms: Floats) -> Floats:
        return np.convolve(terms, weights)[: len(fits)]

    total = weighted(known.astype(float))
    guessed = 1 / (1 + total)  # the guess counts as one move at first, and then fades

    def mean(products: pd.Series, guess: float) -> Floats:
        return (weighted(known * products / days) + guessed * guess) / (total + guessed)

    sd = {name: np.sqrt(mean(move**2, _FIRST_GUESS[name] ** 2)) for name, move in moves.items()}
    corr = mean(moves["kappa"] * moves["beta"], 0) / (sd["kappa"] * sd["beta"])
    return pd.DataFrame({f"sd_{name}": values for name, values in sd.items()} | {"corr": corr})


def _volatility(fit: pd.DataFrame) -> Floats:
    """The expected volatility over the coming month. Today's own may be 0, so it is no scale."""
    return np.sqrt(mean_variances(fit["kappa"], fit["beta"], fit["variance"], _MONTH))


def _trading_days(start: pd.Series, end: pd.Series, calendar: Calendar) -> Floats:
    return calendar.sessions_between(start, end).clip(min=1).astype(float)
