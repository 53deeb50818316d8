"""The sums of a run's blocks, added up in order of date."""

import math
from collections import defaultdict
from collections.abc import Mapping

import numpy as np
import pandas as pd

from backtest.analysis.groups import CELL_SHAPE, CONTRACT_KEYS
from backtest.analysis.sums import BlockSums, term_name
from backtest.analysis.terms import STATISTICS, WITH_INTERVALS, Statistic, quotient
from backtest.arrays import Columns, Floats

_CELLS = math.prod(CELL_SHAPE)
_DAILY_TERMS = ("quotes", *(STATISTICS[name].numerator for name in WITH_INTERVALS))


class Totals:
    """Sums by year and cell; by date and cell where intervals need them; and by contract.

    A contract's sums become its statistics as soon as it has expired, which halves their memory.
    """

    def __init__(self, bands: list[str]) -> None:
        self.bands = bands
        self._terms: list[str] = []
        self._dates: list[np.ndarray] = []
        self._yearly: dict[int, Floats] = {}  # [cell, term]
        self._daily: dict[str, list[Floats]] = defaultdict(list)  # [date, cell]
        self._alive = pd.DataFrame()
        self._expired: list[pd.DataFrame] = []
        self._by_contract: dict[str, list[np.ndarray]] = defaultdict(list)

    def add(self, block: BlockSums) -> None:
        dates = block.dates["date"]
        day, cell, sums = (block.by_cell[name] for name in ("day", "cell", "sums"))
        self._terms = block.by_cell["terms"].tolist()
        self._dates.append(dates)

        years = _years(dates)[day]
        for year in np.unique(years).tolist():
            total = self._yearly.setdefault(year, np.zeros((_CELLS, len(self._terms))))
            np.add.at(total, cell[years == year], sums[years == year])
        for name in (term_name(band, term) for band in self.bands for term in _DAILY_TERMS):
            daily = np.zeros((dates.size, _CELLS))
            daily[day, cell] = sums[:, self._terms.index(name)]
            self._daily[name].append(daily)

        keys = pd.MultiIndex.from_frame(
            pd.DataFrame({k: block.by_contract[k] for k in CONTRACT_KEYS})
        )
        contracts = pd.DataFrame(block.by_contract["sums"], keys, self._terms)
        if not self._alive.empty:
            contracts = pd.concat([self._alive, contracts]).groupby(CONTRACT_KEYS).sum()
        expired = contracts.index.get_level_values("expiry") <= dates[-1]
        self._alive = contracts[~expired]
        self._close(contracts[expired])

    @property
    def years(self) -> list[int]:
        return list(self._yearly)

    @property
    def year_of_date(self) -> np.ndarray:
        return _years(np.concatenate(self._dates))

    def yearly(self) -> dict[str, Floats]:
        """[year, kind, maturity, moneyness], by term."""
        sums = np.reshape(list(self._yearly.values()), (-1, *CELL_SHAPE, len(self._terms)))
        return dict(zip(self._terms, np.moveaxis(sums, -1, 0), strict=True))

    def daily(self, band: str, term: str) -> Floats:
        """[date, kind, maturity, moneyness]"""
        return np.concatenate(self._daily[term_name(band, term)]).reshape(-1, *CELL_SHAPE)

    def pop_contracts(self) -> tuple[pd.DataFrame, Columns]:
        """The contracts' keys, and their statistics [band, contract]. Call it once, at the end."""
        self._close(self._alive)
        found = {name: np.hstack(self._by_contract.pop(name)) for name in STATISTICS}
        return pd.concat(self._expired), found

    def _close(self, contracts: pd.DataFrame) -> None:
        self._expired.append(contracts.index.to_frame(index=False))
        sums = dict(zip(self._terms, contracts.to_numpy().T, strict=True))
        for name, statistic in STATISTICS.items():
            self._by_contract[name].append(
                np.array([value(statistic, sums, b) for b in self.bands])
            )


def value(
    statistic: Statistic, sums: Mapping[str, Floats], band: str, further_level: float | None = None
) -> np.ndarray:
    top = sums[term_name(band, statistic.numerator, further_level)]
    if statistic.denominator is None:
        return top.astype(int)
    return quotient(top, sums[term_name(band, statistic.denominator, further_level)])


def _years(dates: np.ndarray) -> np.ndarray:
    return 1970 + dates.astype("datetime64[Y]").astype(int)
