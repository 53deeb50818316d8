"""Terms summed over each of a user's groups, and by date where intervals and tests need that."""

import math
from collections import defaultdict
from collections.abc import Iterator
from warnings import warn

import numpy as np

from backtest.analysis.dated_results import DatedResults
from backtest.analysis.labelling import Grouping
from backtest.analysis.paired_test import PARTS, paired_test
from backtest.analysis.terms import quotient
from backtest.arrays import Floats, Ints
from backtest.errors import BacktestWarning

_MOST_CELLS = 2_000_000  # dates times groups


class GroupSums:
    """Sums of terms by group. Loop over `blocks`, and `add` the terms of each block in turn.

    Intervals and tests need sums by date too. Those are kept for the `spanning` groups, which have
    several dates; or for none, if they would take too much memory.
    """

    def __init__(self, results: DatedResults, grouping: Grouping) -> None:
        self._results, self._codes = results, grouping.codes
        self._size = math.prod(grouping.shape)
        dates = np.zeros(self._size, int)
        for block in results.blocks():
            dates += np.bincount(self._cells(block)[0] % self._size, minlength=self._size)
        self._is_too_fine = results.dates.size * (dates > 1).sum() > _MOST_CELLS
        self.spanning = np.flatnonzero((dates > 1) & ~self._is_too_fine)
        self.totals: dict[str, Floats] = defaultdict(lambda: np.zeros(self._size))
        self._kept_cells: list[Ints] = []
        self._by_date: dict[str, list[np.ndarray]] = defaultdict(list)

    def warn_if_too_fine(self, stacklevel: int) -> None:
        """`stacklevel` counts from the caller, as if it called `warn` itself."""
        if self._is_too_fine:
            warn(
                "There are too many groups for intervals and tests, which are NaN. Use fewer "
                "groups.",
                BacktestWarning,
                stacklevel + 1,
            )

    def blocks(self) -> Iterator[slice]:
        for block in self._results.blocks():
            cells, self._cell_of_row = self._cells(block)
            self._group = cells % self._size
            self._is_kept = np.isin(self._group, self.spanning)
            self._kept_cells.append(cells[self._is_kept])
            yield block

    def add(self, term: str, values: Floats, by_date: bool = False) -> None:
        sums = np.bincount(self._cell_of_row, values, self._group.size + 1)[1:]
        self.totals[term] += np.bincount(self._group, sums, self._size)
        if by_date:
            self._by_date[term].append(sums[self._is_kept])

    def by_date(self, term: str) -> Floats:
        """[date, spanning group]"""
        day, group = np.divmod(np.concatenate(self._kept_cells), self._size)
        sums = np.zeros((self._results.dates.size, self.spanning.size))
        sums[day, self.spanning.searchsorted(group)] = np.concatenate(self._by_date[term])
        return sums

    def for_all_groups(self, values: Floats) -> Floats:
        """From values [..., spanning group]. The other groups get NaN."""
        found = np.full((*values.shape[:-1], self._size), np.nan)
        found[..., self.spanning] = values
        return found

    def paired_tests(self, differences: str, quotes: str) -> Floats:
        """[part of `PARTS`, group], from two terms that are kept by date."""
        tests = list(map(paired_test, self.by_date(differences).T, self.by_date(quotes).T))
        found = self.for_all_groups(np.reshape(tests, (-1, len(PARTS))).T)
        means = quotient(self.totals[differences], self.totals[quotes])
        found[0] = np.where(np.isnan(found[0]), means, found[0])
        return found

    def _cells(self, block: slice) -> tuple[Ints, Ints]:
        """The block's (date, group) as flat indices; and each row's among them, counted from 1."""
        codes = self._codes[self._results.rows(block)]
        cells = np.where(codes < 0, -1, self._results.days(block) * self._size + codes)
        cells, cell_of_row = np.unique(np.r_[-1, cells], return_inverse=True)
        return cells[1:], cell_of_row[1:]
