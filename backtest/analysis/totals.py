"""The sums of a run's blocks, added up in order of date."""

import math
from collections import defaultdict

import numpy as np

from backtest.analysis.by_contract import END_OF_RUN, expire
from backtest.analysis.groups import CELL_AXES, CELL_SHAPE
from backtest.analysis.sums import BlockSums, term_name
from backtest.analysis.terms import STATISTICS, WITH_INTERVALS
from backtest.arrays import Columns, Floats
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

        if block.by_contract:
            self._expire(block.by_contract, dates[-1])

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
            self._expire({}, END_OF_RUN)
        records = np.frombuffer(self._records, self._record)
        return self._labels, {name: records[name].T for name in STATISTICS}

    def _expire(self, sums: Columns, date: np.datetime64) -> None:
        expired, self._alive = expire([self._alive, sums], date, self.bands)
        records = np.empty(expired["contract"].size, self._record)
        for name in STATISTICS:
            records[name] = expired[name].T
        self._labels += expired["contract"].tolist()
        self._records += records.tobytes()
