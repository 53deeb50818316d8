"""Rows that are dated on a day on which the market is closed.

What becomes of them depends on the other dates, whichever file those are in. So they are tallied
while the files are read, and judged at the end.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from backtest.arrays import Bools, Columns
from backtest.errors import InputError
from backtest.market.calendars import Calendar, Days
from backtest.market.reading import Reading
from backtest.market.trading_days import day_numbers

WEEKEND, HOLIDAY = "the date is on a weekend", "the date is a holiday"
REMEDY = (
    "If the market trades then, set market.calendar, or --calendar, to its exchange's code or to "
    '"24/7".'
)
_MOST_UNFITTING = 0.1  # of the dates
_MOST_HOLIDAYS = 0.01
_FRIDAY, _SUNDAY = 4, 6


class DateFacts(NamedTuple):
    """As day numbers."""

    snapshots: list[int]  # weekend dates that count as the last trading day
    with_roots: list[int]  # dates on which the underlying's column tells SPXW from SPX

    def of(self, first: str, last: str) -> "DateFacts":
        """Those that bear on these dates, and on the closed days after them."""
        start, end = np.array([first, last], "datetime64[D]").astype(int)
        return DateFacts(*([d for d in days if start <= d <= end + 14] for days in self))


class Tally:
    """By the date as it is written: the usable rows, the sum of their asks, and evening roots."""

    def __init__(self) -> None:
        self._sums: dict[int, Any] = {}

    def add(self, written: Days, batch: Columns) -> None:
        if not written.size:
            return
        days = day_numbers(written)
        first = int(days.min())
        days -= first
        rows, evening = np.bincount(days), days[batch.get("evening_root", slice(0))]
        sums = np.array(
            [rows, np.bincount(days, batch["ask"]), np.bincount(evening, minlength=rows.size)]
        )
        self.include([[first + int(n), *sums[:, n]] for n in np.flatnonzero(sums[0])])

    @property
    def account(self) -> list[list[float]]:
        return [[day, *sums.tolist()] for day, sums in self._sums.items()]

    def include(self, account: list[list[Any]]) -> None:
        for day, *sums in account:
            self._sums[day] = self._sums.get(day, 0) + np.array(sums)

    def judged(self, calendar: Calendar, reading: Reading) -> DateFacts:
        """A weekend's chain is the last trading day's, unless that day has quotes of its own."""
        if not self._sums:
            return DateFacts([], [])
        table = pd.DataFrame(sorted(self.account), columns=["day", "rows", "asks", "evening"])
        days = table["day"].to_numpy("int64").view("datetime64[D]")
        weekend = pd.Series(calendar.is_weekend(days))
        session = pd.Series(calendar.last_sessions(days))
        usual_rows = table["rows"].mask(weekend).ffill().fillna(0)
        is_chain = weekend & (table["rows"] > usual_rows / 2)  # and not a few stray rows
        is_lone = is_chain & ~session.isin(days) & ~session.where(is_chain).duplicated()
        is_copy = session.duplicated() & np.isclose(table["asks"], table["asks"].shift(), 1e-9)

        opens_week = is_lone & _sundays_that_open_weeks(days)
        if not calendar.zone:
            is_lone &= ~opens_week  # to move them back would look ahead
        is_live = is_chain & ~is_lone & ~is_copy
        unfitting = opens_week if calendar.zone else is_live
        if is_too_many(unfitting):
            raise unfit("The quotes have prices of their own", days[unfitting], calendar)
        if is_lone.any():
            reading.note("A snapshot from a weekend counts as the last trading day's.")
        doubtful = is_live if calendar.zone else weekend & ~is_copy
        if doubtful.any():
            reading.warn(doubt("There are quotes", days[doubtful], calendar))
        mind_holidays("There are quotes", days, calendar, reading)
        return DateFacts(
            table["day"][is_lone].tolist(), table["day"][table["evening"] > 0].tolist()
        )


def _sundays_that_open_weeks(days: Days) -> Bools:
    """Of distinct days that look like weeks from Sunday to Thursday. Otherwise there are none."""
    weekday = pd.DatetimeIndex(days).day_of_week
    is_sunday = weekday == _SUNDAY
    if _FRIDAY in weekday or not (weekday < _FRIDAY).any():
        return np.zeros_like(is_sunday)
    goes_into_week = np.isin(days + 1, days) & np.isin(days + 2, days)
    return is_sunday & (goes_into_week | (is_sunday.sum() > 1))


def is_too_many(unfitting: pd.Series) -> bool:
    return bool(unfitting.sum() > max(1, _MOST_UNFITTING * unfitting.size))


def mind_holidays(subject: str, days: Days, calendar: Calendar, reading: Reading) -> None:
    """Warn if the distinct `days` suggest another calendar, or reach beyond this one."""
    holidays = days[calendar.is_holiday(days)]
    if holidays.size > max(2, _MOST_HOLIDAYS * days.size):
        reading.warn(doubt(subject, holidays, calendar))
    if calendar.holidays_until and (days > np.datetime64(calendar.holidays_until)).any():
        reading.warn(
            f"The holidays of {calendar.name} are known up to {calendar.holidays_until}. Later "
            "weekdays count as sessions. A newer exchange-calendars may know more."
        )


def unfit(subject: str, days: Days, calendar: Calendar, are_copies: bool = False) -> InputError:
    """Its lines of TOML suggest a calendar by the days of the week that do not fit."""
    names = set(pd.DatetimeIndex(days).day_name())
    is_every_day = {"Saturday", "Sunday"} <= names and not are_copies
    hint = ""
    if are_copies:
        hint = " They repeat the day before, and an exchange's calendar leaves such days out."
    elif names == {"Sunday"}:
        hint = " If a time zone has moved the dates, write the exchange's own."
    return InputError(
        f"{doubt(subject, days, calendar)}{hint}\n\n[market]\n"
        f'calendar = "{"24/7" if is_every_day else "..."}"'
    )


def doubt(subject: str, days: Days, calendar: Calendar) -> str:
    distinct = pd.DatetimeIndex(days).unique()
    first = f"{distinct.min():%A %Y-%m-%d}"
    when = f"{distinct.size:,} closed days, such as {first}" if distinct.size > 1 else first
    return f"{subject} on {when}, which does not fit {calendar}. {REMEDY}"
