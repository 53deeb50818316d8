"""Jumps, from the index's daily returns and realised variances.

Realised variance includes each jump's square. That is removed first, so that it is not counted as
diffusion too. A day's return is then modelled as normal, with a variance proportional to the
realised one, plus a normal jump whose probability is the intensity over the trading days of a year
(Ball and Torous, 1983).
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
from scipy.special import expit

from backtest.arrays import Floats
from backtest.errors import NoEstimate
from backtest.market.calendars import WEEKDAYS, Calendar

_LONGEST_WEEKEND = 5  # days
_FEWEST_RETURNS = 200
_LARGEST_DIFFUSIVE = 3.5  # return, in the day's standard deviations
# In a median day's standard deviations. Smaller jumps cannot be told from the diffusion. A prior,
# worth one jump of the usual size, keeps the fit and its standard errors finite if the data have no
# jump.
_SMALLEST, _USUAL = 1.0, 4.0


class Jumps(NamedTuple):
    """The intensity, jump_mean and jump_sd, and their standard errors."""

    values: Floats
    errors: Floats
    on_boundary: bool


def without_jumps(index: pd.DataFrame, calendar: Calendar = WEEKDAYS) -> pd.DataFrame:
    """Replace each spike in `rv` that the day's return explains by the median of the days before.

    A small variance can double by itself, so a spike must also exceed a usual day of the last year.
    """
    before = index["rv"].dropna().shift()
    recent, usual = (
        before.rolling(days, calendar.days_per_week).median().reindex(index.index)
        for days in (calendar.days_per_week, calendar.days_per_year)
    )
    spike = index["rv"] - recent
    jumped = (spike > np.maximum(recent, usual)) & (_returns(index) ** 2 > spike / 2)
    return index.assign(rv=index["rv"].mask(jumped, recent))


def closes_without_jumps(index: pd.DataFrame) -> pd.DataFrame:
    """Take each return that is too large for the day's variance out of the closes.

    `index` must have been through `without_jumps`.
    """
    returns = _returns(index)
    jumped = returns.abs() > _LARGEST_DIFFUSIVE * np.sqrt(_reference_variance(index))
    return index.assign(close=index["close"] / np.exp(returns.where(jumped, 0).cumsum()))


def fit_jumps(index: pd.DataFrame, calendar: Calendar = WEEKDAYS) -> Jumps:
    """Estimate the jumps by maximum likelihood, or raise `NoEstimate`.

    `index` must have been through `without_jumps`.
    """
    days = pd.DataFrame({"move": _returns(index), "rv": _reference_variance(index)}).dropna()
    if len(days) < _FEWEST_RETURNS:
        raise NoEstimate(
            f"The closes are too few: jumps need {_FEWEST_RETURNS} daily returns, and they give "
            f"{len(days)}. Give a longer index, or the jumps' parameters.",
            reason="the closes are too few",
        )
    unit = np.sqrt(days["rv"].median())
    move, variance = days["move"].to_numpy() / unit, days["rv"].to_numpy() / unit**2

    def loss(point: Floats) -> tuple[float, Floats]:
        terms, scores = _likelihood(point, move, variance)
        return -terms.sum(), -scores.sum(axis=1)

    limits = [(None, None), (-3, 3), (-12, -1), (None, None), (np.log(_SMALLEST), 6)]
    start = [0, 0, -4.5, 0, np.log(_USUAL)]
    options = {"ftol": 1e-14}
    point = scipy.optimize.minimize(loss, start, jac=True, bounds=limits, options=options).x
    scores = _likelihood(point, move, variance)[1]
    prior = np.diag([0, 0, 1, np.exp(-2 * point[4]), 2])
    errors = np.sqrt(np.linalg.inv(scores @ scores.T + prior).diagonal())[2:]

    chance, mean, sd = expit(point[2]), unit * point[3], unit * np.exp(point[4])
    intensity = calendar.days_per_year * chance
    slopes = np.array([intensity * (1 - chance), unit, sd])
    held = point[4] <= limits[4][0] or point[2] >= limits[2][1]
    return Jumps(np.array([intensity, mean, sd]), slopes * errors, bool(held))


def _reference_variance(index: pd.DataFrame) -> pd.Series:
    # A rally lowers the variance, and against that lower variance it would look like a jump. So
    # each return is measured against the larger of its own day's variance and the previous day's.
    return np.fmax(index["rv"], index["rv"].shift()).where(index["rv"].notna())


def _returns(index: pd.DataFrame) -> pd.Series:
    return np.log(index["close"]).diff().where(index["date"].diff().dt.days <= _LONGEST_WEEKEND)


def _likelihood(point: Floats, move: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """Each day's log likelihood, and its scores. The last entry is the prior's.

    A point is the drift, the log of the multiple, the log odds of a jump, its mean and its log sd.
    """
    drift, log_multiple, odds, mean, log_sd = point
    calm, extra = np.exp(log_multiple) * variance, np.exp(2 * log_sd)
    spreads, gaps = np.array([calm, calm + extra]), move - drift - [[0], [mean]]
    logs = [[0], [odds]] - (gaps**2 / spreads + np.log(spreads)) / 2 - np.logaddexp(0, odds)
    terms = np.logaddexp(*logs)
    shares = np.exp(logs - terms)
    by_gap, by_spread = shares * gaps / spreads, shares * (gaps**2 / spreads - 1) / spreads / 2
    scores = [
        by_gap.sum(axis=0),
        calm * by_spread.sum(axis=0),
        shares[1] - expit(odds),
        by_gap[1],
        2 * extra * by_spread[1],
    ]
    square = (_USUAL**2 + mean**2) / extra
    prior = [0, 0, expit(-odds), -mean / extra, square - 1]
    last = -np.logaddexp(0, -odds) - log_sd - square / 2
    return np.r_[terms, last], np.c_[np.array(scores), prior]
