"""The sums of a run's blocks, added up in order of date."""

import math
from collections import defaultdict
from collections.abc import Mapping

import numpy as np
import pandas as pd

from backtest.analysis.groups import CELL_AXES, CELL_SHAPE, CONTRACT_KEYS, contract_labels
from backtest.analysis.sums import BlockSums, term_name
from backtest.analysis.terms import STATISTICS, WITH_INTERVALS, Statistic, quotient
from backtest.arrays import Columns, Floats, taken
from backtest.blocks import years_of

_CELLS = math.prod(CELL_SHAPE)
_DAILY_TERMS = (
    "quotes",
    "above",
    "below",
    *(STATISTICS[name].numerator for name in WITH_INTERVALS),
)


class Totals:
    """Sums by year and cell; by date where intervals and tests need them; and by contract.

    The contracts take most of the memory. So a contract's sums become its statistics as soon as it
    has expired, in one growing buffer: pieces that are joined at the end would take twice as much.
    """

    def __init__(self, bands: list[str]) -> None:
        self.bands = bands
        self._terms: list[str] = []
        self._dates: list[np.ndarray] = []
        self._yearly: dict[int, Floats] = {}  # [cell, term]
        self._daily: dict[tuple[str, str | None], list[Floats]] = defaultdict(list)  # [date, group]
        self._pairs: list[Columns] = []
        self._alive: Columns = {}  # the sums of the contracts that have not expired
        self._labels: list[str] = []  # of the expired contracts
        self._records = bytearray()  # their statistics
        self._record = np.dtype(
            [(k, float if s.denominator else int, (len(bands),)) for k, s in STATISTICS.items()]
        )

    def add(self, block: BlockSums) -> None:
        dates = block.dates["date"]
        day, cell, sums = (block.by_cell[name] for name in ("day", "cell", "sums"))
        self._terms = block.by_cell["terms"].tolist()
        self._dates.append(dates)
        self._pairs.append(block.by_pair)

        years = years_of(dates)[day]
        for year in np.unique(years).tolist():
            total = self._yearly.setdefault(year, np.zeros((_CELLS, len(self._terms))))
            np.add.at(total, cell[years == year], sums[years == year])
        for name in (term_name(band, term) for band in self.bands for term in _DAILY_TERMS):
            daily = np.zeros((dates.size, _CELLS))
            daily[day, cell] = sums[:, self._terms.index(name)]
            for axis in (None, *CELL_AXES):
                others = tuple(n for n, other in enumerate(CELL_AXES, 1) if other != axis)
                by_group = daily.reshape(-1, *CELL_SHAPE).sum(axis=others)
                self._daily[name, axis].append(by_group.reshape(dates.size, -1))

        if block.by_contract:  # a later block may hold this one's
            alive = added_by_contract([self._alive, block.by_contract])
            expired = alive["expiry"].searchsorted(dates[-1], "right")
            self._close(_rows(alive, slice(expired)))
            self._alive = _rows(alive, slice(expired, None))

    @property
    def years(self) -> list[int]:
        return list(self._yearly)

    @property
    def year_of_date(self) -> np.ndarray:
        return years_of(np.concatenate(self._dates))

    def yearly(self) -> dict[str, Floats]:
        """[year, kind, maturity, moneyness], by term."""
        sums = np.reshape(list(self._yearly.values()), (-1, *CELL_SHAPE, len(self._terms)))
        return dict(zip(self._terms, np.moveaxis(sums, -1, 0), strict=True))

    def daily(self, band: str, term: str, axis: str | None = None) -> Floats:
        """[date, group], along one of `CELL_AXES`. Without one, all quotes are one group."""
        return np.concatenate(self._daily[term_name(band, term), axis])

    def pairs(self) -> tuple[Floats, Floats]:
        """The quotes that have two bands, and the first's score: [date, maturity, band, versus]."""
        quotes, score = (np.concatenate([p[k] for p in self._pairs]) for k in ("quotes", "score"))
        return quotes, score

    def contracts(self) -> tuple[list[str], Columns]:
        """The contracts' labels and statistics [band, contract]. No block can be added after it."""
        if self._alive:
            self._close(self._alive)
            self._alive = {}
        records = np.frombuffer(self._records, self._record)
        return self._labels, {name: records[name].T for name in STATISTICS}

    def _close(self, contracts: Columns) -> None:
        keys = pd.DataFrame({name: contracts[name] for name in CONTRACT_KEYS})
        sums = dict(zip(contracts["terms"].tolist(), contracts["sums"].T, strict=True))
        records = np.empty(len(keys), self._record)
        for name, statistic in STATISTICS.items():
            for column, band in enumerate(self.bands):
                records[name][:, column] = value(statistic, sums, band)
        self._labels += contract_labels(keys)
        self._records += records.tobytes()


def value(
    statistic: Statistic, sums: Mapping[str, Floats], band: str, further_level: float | None = None
) -> np.ndarray:
    top = sums[term_name(band, statistic.numerator, further_level)]
    if statistic.denominator is None:
        return top.astype(int)
    return quotient(top, sums[term_name(band, statistic.denominator, further_level)])


def added_by_contract(tables: list[Columns]) -> Columns:
    """The `by_contract` of several blocks as one, in order of contract."""
    tables = [table for table in tables if table]
    keys = {name: np.concatenate([table[name] for table in tables]) for name in CONTRACT_KEYS}
    row = pd.DataFrame(keys).groupby(CONTRACT_KEYS).ngroup().to_numpy()
    total, start = np.zeros((row.max() + 1, tables[0]["terms"].size)), 0
    for table in tables:
        total[row[start : (start := start + len(table["sums"]))]] += table["sums"]
    first = np.unique(row, return_index=True)[1]
    return taken(keys, first) | {"terms": tables[0]["terms"], "sums": total}


def _rows(contracts: Columns, rows: slice) -> Columns:
    return taken(contracts, rows) | {"terms": contracts["terms"]}
