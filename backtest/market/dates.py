"""Dates and times of day, as they are written. A time zone is never converted."""

import re
from functools import partial

import numpy as np
import pandas as pd

from backtest.errors import InputError
from backtest.market import cells
from backtest.market.table import Table

_CLOCK = r"(?:^|[ t_,@]+)(\d{1,2}):(\d{2})(?::(\d{2}))?\S*?(?: ?([ap])m)?(?:[ z+-].*)?$"
_ISO = re.compile(r"(18|19|20|21)\d\d-\d\d-\d\d")
_WEEKDAY = r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+"
_DAY_AND_MONTH = r"^(\d{1,2})-(\d{1,2})-(?:\d{4}|\d{2})$"
_CLEAR = (
    "%Y-%m-%d",
    "%d-%b-%Y",
    "%d-%b-%y",
    "%b-%d-%Y",
    "%b-%d-%y",
    "%Y-%b-%d",
    "%d%b%Y",
    "%d%b%y",
)
_COUNTS = {5: ("D", "1899-12-30"), 9: ("s", "unix"), 10: ("s", "unix"), 13: ("ms", "unix")}
_COUNTS |= {16: ("us", "unix"), 19: ("ns", "unix")}


def find_date(table: Table) -> str | None:
    """The date column: found by its name, or else the index column of a saved DataFrame."""
    if found := table.find("date"):
        return found
    # Among quotes, a bare time is as likely that of the last trade.
    loose = ("index",) if table.form.role == "quotes" else ("index", "price", "time", "t")
    for column in table.cells:
        if column.startswith(("#", "index_level")) or column in loose:
            written = cells.words(table, column)
            written = written.mask(
                written.str.fullmatch(r"[\d.]{1,7}").astype(bool), "a row number"
            )
            if _parse(written, False).fillna(_parse(written, True)).notna().mean() > 0.9:
                return table.use("date", column)
    return None


def need_date(table: Table) -> str:
    return find_date(table) or table.lacks("date")


def day_first(table: Table, *columns: str, earlier: bool | None = None) -> bool | None:
    """Whether dates put the day before the month, or None if no date here depends on it.

    The key `dayfirst` decides. Failing that, these columns do, and then `earlier`: what an earlier
    file showed.
    """
    if table.form.dayfirst is not None:
        return table.form.dayfirst
    written = pd.concat([cells.words(table, column) for column in columns])
    if all(map(_ISO.match, written)):
        return earlier
    parts = _days(written).str.extract(_DAY_AND_MONTH).dropna().astype(int)
    if (parts > 12).any(axis=None):
        return bool((parts[0] > 12).sum() > (parts[1] > 12).sum())
    if earlier is None and (parts[0] != parts[1]).any():
        raise InputError(
            f"{table.name}: no date in {columns[0]!r} shows whether the day or the month comes "
            f"first. Set {table.key('dayfirst')} to true or false."
        )
    return earlier


def dates(table: Table, column: str, dayfirst: bool | None) -> pd.Series:
    values = table.cells[column]
    if values.dtype.kind == "M":
        return values.dt.tz_localize(None).dt.normalize().astype("datetime64[s]")
    problem = (
        f"which is not a date like the others. Write YYYY-MM-DD, or set {table.key('dayfirst')}."
    )
    return cells.converted(table, column, partial(_parse, dayfirst=dayfirst), problem)


def seconds(table: Table, column: str) -> pd.Series:
    """The time of day; 0 where none is written."""
    if column == "ms_of_day":
        return cells.numbers(table, column) / 1000
    if column != table.used.get("time"):
        return cells.converted(table, column, _seconds, "")
    return cells.converted(table, column, lambda words: _seconds(_with_colons(words)), "")


def title_date(titles: str) -> pd.Timestamp | None:
    """A snapshot's date from its title rows: the only date, or the only one with a time of day."""
    day = r"([a-z]{3,9}\.? \d{1,2},? \d{4}|\d{1,2} [a-z]{3,9} \d{4}|\d+[-/.]\d+[-/.]\d+)"
    for pattern in (day, day + r"[, @]+\d{1,2}:\d\d [ap]?m? ?[ecp][sd]?t"):
        written = pd.Series(re.findall(pattern, titles.lower()), dtype=object)
        found = pd.concat([_parse(written, order) for order in (False, True)])
        if found.nunique() == 1:
            return found.dropna().iloc[0]
    return None


def _with_colons(words: pd.Series) -> pd.Series:
    """Insert the colons in times such as 935 and 153500."""
    words = words.str.replace(r"^(\d{1,2})(\d\d)(\.0)?$", r"\1:\2", regex=True)
    return words.str.replace(r"^(\d{1,2})(\d\d)(\d\d)(\.0)?$", r"\1:\2:\3", regex=True)


def _days(words: pd.Series) -> pd.Series:
    days = words.str.replace(_CLOCK, "", regex=True).str.replace(_WEEKDAY, "", regex=True)
    days = days.str.replace(r"^(\d{5,})\.\d+$", r"\1", regex=True)
    days = days.str.replace(r"(?<=\d)(st|nd|rd|th)\b", "", regex=True)
    days = days.str.replace(r"([a-z]{3})[a-z]+", r"\1", regex=True)  # a month's name
    return days.str.replace(r"[-/., ]+", "-", regex=True).str.strip("-")


def _parse(words: pd.Series, dayfirst: bool | None) -> pd.Series:
    if all(map(_ISO.fullmatch, words)):  # the usual case, quickly
        found = pd.to_datetime(words, format="%Y-%m-%d", errors="coerce")
        return found.astype("datetime64[s]")
    codes, distinct = pd.factorize(_days(words))  # many times of day share one day
    days = pd.Series(distinct, dtype=object)
    days = days.str.replace(r"^(18|19|20)-?(\d\d)(\d)-?(\d)(\d\d)$", r"\1\2-\3\4-\5", regex=True)
    order = "%d-%m" if dayfirst else "%m-%d"
    parsed = _counted(days).dt.normalize()
    for form in (f"{order}-%Y", f"{order}-%y", *_CLEAR):
        if parsed.notna().all():
            break
        found = pd.to_datetime(days[parsed.isna()], format=form, errors="coerce")
        parsed = parsed.fillna(found[found.dt.year.between(1800, 2200)].astype("datetime64[s]"))
    return pd.Series(parsed.to_numpy()[codes], words.index)


def _counted(words: pd.Series) -> pd.Series:
    """Parse a spreadsheet's day numbers, and Unix times."""
    moments = pd.Series(pd.NaT, words.index, dtype="datetime64[s]")
    for digits, (unit, origin) in _COUNTS.items():
        counts = words[words.str.fullmatch(rf"\d{{{digits}}}(\.\d+)?").astype(bool)].astype(float)
        if counts.empty:
            continue
        found = pd.to_datetime(counts, unit=unit, origin=origin).dt.round("s")
        moments = moments.fillna(found[found.dt.year.between(1950, 2100)].astype("datetime64[s]"))
    return moments


def _seconds(words: pd.Series) -> pd.Series:
    clock = words.str.extract(_CLOCK)
    hour, minute, second = (clock[n].astype(float) for n in range(3))
    hour = np.where(clock[3].isna(), hour, hour % 12 + 12 * (clock[3] == "p"))
    moments = _counted(words)
    counted = (moments - moments.dt.normalize()).dt.total_seconds()
    return (3600 * hour + 60 * minute + second.fillna(0)).fillna(counted).fillna(0)
