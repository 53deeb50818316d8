"""From daily realised variance to today's variance, and to the series that an estimate rests on.

A series has `variance`, `close` and `step`, the years since the row before, under the date on which
each row is complete. The step is NaN after a gap.
"""

from typing import Literal

import numpy as np
import pandas as pd

from backtest.estimation.linear_filters import trailing_sum
from backtest.estimation.overnight import recent_ratio
from backtest.market.calendars import WEEKDAYS, Calendar

Sampling = Literal["weekly", "daily", "paper"]

_WEEK = 1 / 52
_LONGEST_CLOSURE = 10  # days; a longer one is a gap in the data


def current_variance(index: pd.DataFrame, calendar: Calendar = WEEKDAYS) -> pd.Series:
    """Today's variance by date: a week's mean realised variance, for the whole day and a year."""
    mean = _mean_of_week(index, calendar)
    return mean * recent_ratio(index, calendar).reindex(mean.index)


def _mean_of_week(index: pd.DataFrame, calendar: Calendar) -> pd.Series:
    rv = index.set_index("date")["rv"].dropna()
    # A running sum would carry rounding from older days.
    recent = rv.shift(range(calendar.days_per_week))
    return calendar.days_per_year * recent.dropna().mean(axis=1)


def current_variance_error(index: pd.DataFrame, calendar: Calendar = WEEKDAYS) -> pd.Series:
    """The relative standard error of `current_variance`, from the year up to each date.

    With m a week's mean, it is the root of mean((log m[t] - log m[t - a week])^2) / 2: two adjacent
    weeks both estimate the variance between them, with independent errors of equal size.
    """
    gaps = np.log(_mean_of_week(index, calendar)).diff(calendar.days_per_week)
    count, total = (
        pd.Series(trailing_sum(column.to_numpy(float), calendar.days_per_year), gaps.index)
        for column in (gaps.notna(), gaps**2)
    )
    return np.sqrt(total / count / 2)[count >= 4 * calendar.days_per_week]


def sampled(
    index: pd.DataFrame, sampling: Sampling, calendar: Calendar = WEEKDAYS, *, overlap: bool = True
) -> pd.DataFrame:
    """Without `overlap`, a day that two of the paper's weeks share counts in the first alone."""
    days = index.set_index("date")
    days = days[["close"]].assign(variance=calendar.days_per_year * days["rv"])
    if sampling == "paper":
        return _papers_weeks(days, calendar, overlap)
    return _weekly(days, calendar) if sampling == "weekly" else _daily(days)


def _weekly(days: pd.DataFrame, calendar: Calendar) -> pd.DataFrame:
    """Each week's mean variance and last close, under its last weekday."""
    weeks = days.groupby(calendar.weeks(days.index)).agg({"variance": "mean", "close": "last"})
    weeks = weeks.dropna(subset="variance")
    weeks = weeks.assign(step=np.where(weeks.index.diff() == 1, _WEEK, np.nan))
    return weeks.set_axis(pd.Index(calendar.week_ends(weeks.index), name="date"))


def _daily(days: pd.DataFrame) -> pd.DataFrame:
    days = days.dropna(subset="variance")
    gaps = days.index.diff().days
    return days.assign(step=np.where(gaps <= _LONGEST_CLOSURE, gaps / 365, np.nan))


def _papers_weeks(days: pd.DataFrame, calendar: Calendar, overlap: bool) -> pd.DataFrame:
    """The mean from one week's first trading day to the next one's, both included."""
    days = days.dropna(subset="variance")
    week = calendar.weeks(days.index)
    first = np.flatnonzero(np.diff(week, prepend=week[0] - 1))
    variance = days["variance"].to_numpy()
    sums = np.add.reduceat(variance, first)[:-1] + variance[first[1:]]
    if overlap:
        means = sums / (np.diff(first) + 1)
    else:
        means = (sums - variance[first[:-1]]) / np.diff(first)
    whole = np.diff(week[first]) == 1
    step = np.where(np.r_[False, whole][:-1], _WEEK, np.nan)
    return days.iloc[first[1:]].assign(variance=means, step=step)[whole]
