"""When a market trades: its sessions and their hours, its week and its year.

Days are arrays of `datetime64`, and times of day are seconds on the market's own clock.
"""

import difflib
import hashlib
import pickle
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from backtest.arrays import Bools, Floats, Ints
from backtest.errors import InputError

Days: TypeAlias = NDArray[np.datetime64]

DAY = 86_400
FRIDAY, SUNDAY = 4, 6
_DAYS = np.arange("1800-01-01", "2202-01-01", dtype="datetime64[D]")
_WEEKDAY = (_DAYS.astype(int) + 3) % 7  # Monday is 0
# Fixed, so that no result depends on the day on which it is computed.
_HOLIDAYS_FROM, _HOLIDAYS_UNTIL = "1980-01-01", "2050-12-31"
_TYPICAL_YEARS = np.arange("2010", "2026", dtype="datetime64[Y]")
# Other exchanges, such as India's and Taiwan's, hold weekend sessions that no calendar foresees, or
# trade on Friday's night. By code, the time on Sunday at which Monday's session starts.
_WEEKEND_ENDS = {"XNYS": 20 * 3600} | dict.fromkeys(
    ("XEUR", "XETR", "XFRA", "XLON", "XPAR", "XAMS", "XSWX", "XSHG"), DAY
)


@dataclass(frozen=True, eq=False)
class Calendar:
    """The arrays have an entry for each day from 1800 to 2201."""

    name: str
    days_per_year: int
    is_weekday: Bools  # the market trades on this day of the week, unless it is a holiday
    is_open: Bools
    zone: str | None = None
    hours: tuple[float, float] = (np.nan, np.nan)  # the usual open and close
    other_closes: tuple[tuple[int, float], ...] = ()  # a day's position, and its close
    holidays_until: str | None = None

    def __str__(self) -> str:
        return f"the calendar {self.name}" if self.zone else "a week from Monday to Friday"

    @property
    def never_closes(self) -> bool:
        return bool(self.is_weekday[-7:].all())

    @property
    def days_per_week(self) -> int:
        return int(self.is_weekday[-7:].sum())

    @property
    def session_days(self) -> float:
        """The time from the open to the close. Where it is unknown, New York's stands in."""
        seconds = self.hours[1] - self.hours[0]
        return (seconds / 3600 if 0 < seconds < DAY else 6.5) / 24

    @cached_property
    def checksum(self) -> str:
        """A digest of the sessions and hours, which an upgrade of exchange-calendars may change."""
        arrays = (self.is_weekday, self.is_open, self._closes)
        rest = repr((self.name, self.days_per_year, self.zone, self.hours)).encode()
        return hashlib.sha256(b"".join([rest, *(a.tobytes() for a in arrays)])).hexdigest()

    def is_surely_shut(self, days: Days, seconds: Floats | float) -> Bools:
        """Whether it is a weekend on which prices cannot have moved since the last close."""
        if self.name not in _WEEKEND_ENDS:
            return np.zeros(days.size, bool)
        is_in_time = np.nan_to_num(seconds, nan=DAY - 1) < _WEEKEND_ENDS[self.name]
        is_shut: Bools = self.is_weekend(days) & (is_in_time | (weekdays(days) != SUNDAY))
        return is_shut

    def is_weekend(self, days: ArrayLike) -> Bools:
        return ~(self.is_weekday | self.is_open)[_positions(days)]

    def is_holiday(self, days: ArrayLike) -> Bools:
        return (self.is_weekday & ~self.is_open)[_positions(days)]

    def sessions_between(self, start: ArrayLike, end: ArrayLike) -> Ints:
        """From `start`, which counts, to `end`, which does not."""
        return self._sessions_before[_positions(end)] - self._sessions_before[_positions(start)]

    def last_sessions(self, days: Days) -> Days:
        """A day on which the market is closed becomes the last on which it was open."""
        return days - self._days_closed[_positions(days)]

    def settlement_days(self, expiries: Days) -> Days:
        """A weekend's expiry settles on the session before, and in New York so does a holiday's.

        Elsewhere a holiday's is often postponed, so it stays as it is.
        """
        days_back = self._days_closed
        if self.name != "XNYS":
            days_back = days_back * ~self.is_weekday
        return expiries - days_back.astype("timedelta64[s]").take(_positions(expiries))

    def weeks(self, days: ArrayLike) -> Ints:
        """Consecutive numbers. A weekend belongs to the week after it."""
        return self._week_ends.searchsorted(_positions(days))

    def week_ends(self, weeks: ArrayLike) -> Days:
        """Each week's last weekday, even if it is a holiday."""
        return _DAYS[self._week_ends[np.asarray(weeks)]].astype("datetime64[s]")

    def closes(self, days: ArrayLike) -> Floats:
        """NaN if the calendar has no hours."""
        return self._closes[_positions(days)]

    @cached_property
    def _sessions_before(self) -> Ints:
        return self.is_open.cumsum() - self.is_open

    @cached_property
    def _days_closed(self) -> NDArray[np.timedelta64]:
        place, can_settle = np.arange(_DAYS.size), self.is_open
        if not self.zone:  # until 2015, options in New York expired on the Saturday after it
            can_settle = can_settle & ~_is_good_friday()
        closed = place - np.maximum.accumulate(np.where(can_settle, place, 0))
        return np.where(self.is_open, 0, closed).astype("timedelta64[D]")

    @cached_property
    def _week_ends(self) -> Ints:
        is_last = self.is_weekday & (~np.roll(self.is_weekday, -1) | (_WEEKDAY == 6))
        is_last &= (_WEEKDAY != 6) | np.roll(self.is_weekday, 1)  # Sunday may open a week
        return np.flatnonzero(is_last)

    @cached_property
    def _closes(self) -> Floats:
        closes = np.full(_DAYS.size, self.hours[1])
        for position, close in self.other_closes:
            closes[position] = close
        return closes

    def __reduce__(self) -> tuple[Any, ...]:
        """Without what is cached, and so that a worker need not work out the holidays again."""
        return _from_bytes, (self._as_bytes,)

    @cached_property
    def _as_bytes(self) -> bytes:
        fields = [getattr(self, name) for name in self.__dataclass_fields__]
        return zlib.compress(pickle.dumps(fields), 1)


@cache
def _from_bytes(content: bytes) -> Calendar:
    return Calendar(*pickle.loads(zlib.decompress(content)))


WEEKDAYS = Calendar("weekdays", 252, _WEEKDAY < 5, _WEEKDAY < 5)
_EVERY_DAY = np.full(_DAYS.size, True)
ALWAYS_OPEN = Calendar("24/7", 365, _EVERY_DAY, _EVERY_DAY, "UTC", (0, DAY))


def calendar_named(name: object, key: str = "market.calendar") -> Calendar:
    """An exchange's code or one of its aliases, "24/7", or "weekdays"."""
    for calendar in (WEEKDAYS, ALWAYS_OPEN):
        if str(name).lower() == calendar.name:
            return calendar
    import exchange_calendars

    known = {code.upper(): code for code in exchange_calendars.get_calendar_names()}
    known |= dict.fromkeys(("XNSE", "NSE"), "XBOM")  # India's exchanges share their holidays
    if not isinstance(name, str) or name.upper() not in known:
        near = difflib.get_close_matches(str(name).upper(), known, n=1)
        raise InputError(
            f"{key} is {name!r}, which is no calendar. "
            + (f"Did you mean {known[near[0]]}? " if near else "")
            + 'Give an exchange\'s code, such as "XNYS", "XSHG" or "XTAI", or "24/7" or "weekdays".'
        )
    return _of_exchange(exchange_calendars.resolve_alias(known[name.upper()]))


def recorded_calendar(attrs: Mapping[str, Any]) -> Calendar:
    """That of a run with these attributes. Earlier releases had no other than the weekdays."""
    return calendar_named(attrs.get("calendar", WEEKDAYS.name))


@cache
def _of_exchange(code: str) -> Calendar:
    import exchange_calendars
    import pandas as pd

    kind = type(exchange_calendars.get_calendar(code, start="2024-01-01", end="2024-02-01"))
    start, end = pd.Timestamp(_HOLIDAYS_FROM), pd.Timestamp(_HOLIDAYS_UNTIL)
    start, end = max(start, kind.bound_min() or start), min(end, kind.bound_max() or end)
    exchange = kind(start=start, end=end)
    sessions = exchange.sessions.to_numpy("datetime64[D]")
    is_open, years = np.isin(_DAYS, sessions), _DAYS.astype("datetime64[Y]")

    # Some markets have changed their week, so each year's weekdays are found from its sessions.
    first, last = (np.datetime64(day, "D") for day in (start, end))
    year = years.clip((first + 360).astype(years.dtype), last.astype(years.dtype)).astype(int)
    slot = 7 * (year - year[0]) + _WEEKDAY
    is_weekday = (np.bincount(slot, is_open) > 26)[slot]
    counts = [is_open[years == typical].sum() for typical in _TYPICAL_YEARS]

    opens, closes = (
        (moments.dt.tz_convert(exchange.tz).dt.tz_localize(None) - exchange.sessions)
        .dt.total_seconds()
        .to_numpy()
        for moments in (exchange.opens, exchange.closes)
    )
    hours = float(np.median(opens[-250:])), float(np.median(closes[-250:]))
    other = closes != hours[1]
    return Calendar(
        name=code,
        days_per_year=round(np.median([count for count in counts if count])),
        is_weekday=is_weekday,
        is_open=np.where((first <= _DAYS) & (last >= _DAYS), is_open, is_weekday),
        zone=str(exchange.tz),
        hours=hours,
        other_closes=tuple(zip(_positions(sessions[other]), closes[other], strict=True)),
        holidays_until=str(last),
    )


def weekdays(days: Days) -> Ints:
    """Monday is 0."""
    return _WEEKDAY.take(_positions(days))


def is_weekly_expiry(days: Days, calendar: Calendar) -> Bools:
    """Whether a day is a Friday, or the last session before a Friday that is a holiday."""
    to_friday = (FRIDAY - weekdays(days)).astype("timedelta64[D]")
    is_weekly: Bools = (to_friday == 0) | (calendar.last_sessions(days + to_friday) == days)
    return is_weekly


def is_monthly_expiry(days: Days) -> Bools:
    """Whether New York's monthly options expire on a day.

    It is the third Friday, the Thursday if that is a holiday, or the Saturday of old symbols.
    """
    is_monthly = near_third_friday(days, (0, 1))
    if (thursday := near_third_friday(days, (-1,))).any():
        is_monthly[thursday] = is_weekly_expiry(days[thursday], calendar_named("XNYS"))
    return is_monthly


def near_third_friday(days: Days, offsets: tuple[int, ...]) -> Bools:
    """Whether a day lies one of these numbers of days after its month's third Friday."""
    return _near_third_fridays(offsets).take(_positions(days))


@cache
def _near_third_fridays(offsets: tuple[int, ...]) -> Bools:
    third = np.busday_offset(_DAYS.astype("datetime64[M]"), 2, roll="forward", weekmask="Fri")
    return np.isin((_DAYS - third).astype(int), offsets)


def _positions(days: ArrayLike) -> Ints:
    """In `_DAYS`. A missing day gets the first, which is a Wednesday."""
    days = np.asarray(days)
    if days.dtype != "datetime64[s]":
        days = days.astype("datetime64[s]")
    return np.clip(days.view(np.int64) // DAY - _DAYS[0].astype(int), 0, _DAYS.size - 1)


def _is_good_friday() -> Bools:
    from dateutil.easter import easter

    return np.isin(_DAYS + 2, np.array([easter(year) for year in range(1800, 2202)], _DAYS.dtype))
