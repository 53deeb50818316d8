"""Blocks of whole dates: the unit in which a run's tables are held, sent and saved."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from backtest.arrays import Ints

BLOCK_QUOTES, BLOCK_DATES = 100_000, 250


def split(counts: Iterable[int], quotes: int = 0, dates: int = 0) -> list[slice]:
    """Runs of dates, given each date's number of quotes. A further date changes only the last."""
    quotes, dates = quotes or BLOCK_QUOTES, dates or BLOCK_DATES
    blocks: list[slice] = []
    held = 0
    for n, count in enumerate(counts):
        if blocks and held + count <= quotes and n - blocks[-1].start < dates:
            blocks[-1], held = slice(blocks[-1].start, n + 1), held + count
        else:
            blocks.append(slice(n, n + 1))
            held = count
    return blocks


def first_rows(dates: ArrayLike) -> Ints:
    """Where each date starts, in rows that are in order of date."""
    dates = np.asarray(dates)
    return np.flatnonzero(np.r_[True, dates[1:] != dates[:-1]][: dates.size])


def date_rows(dates: ArrayLike) -> list[slice]:
    """The rows of each date."""
    ends = [*first_rows(dates).tolist(), np.size(dates)]
    return list(map(slice, ends, ends[1:]))


def day_names(dates: ArrayLike) -> list[str]:
    """As YYYY-MM-DD, which is how a run names its dates."""
    return np.asarray(dates).astype("datetime64[D]").astype(str).tolist()


def quarter_of(date: str) -> str:
    return f"{date[:4]}Q{(int(date[5:7]) + 2) // 3}"


def years_of(dates: np.ndarray) -> Ints:
    return 1970 + dates.astype("datetime64[Y]").astype(int)
