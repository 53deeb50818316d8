"""A plain table, with an account of how it was made."""

from collections import Counter
from dataclasses import dataclass, field

import pandas as pd

from backtest.errors import InputError
from backtest.market.table import Table


@dataclass
class Reading:
    table: pd.DataFrame = field(default_factory=pd.DataFrame)
    layouts: list[str] = field(default_factory=list)
    columns: dict[str, str] = field(default_factory=dict)  # by meaning
    notes: list[str] = field(default_factory=list)  # on units and measures
    warnings: list[str] = field(default_factory=list)
    dropped: Counter[str] = field(default_factory=Counter)
    valid_days: int = 0  # for which a row holds, where rows are monthly

    def found(self, layout: str, table: Table) -> None:
        self.layouts += [layout] * (layout not in self.layouts)
        self.columns |= table.used

    def note(self, text: str) -> None:
        self.notes += [text] * (text not in self.notes)

    def warn(self, text: str) -> None:
        self.warnings += [text] * (text not in self.warnings)

    def settle(self, frames: list[pd.DataFrame], name: str, keys: list[str]) -> pd.DataFrame:
        """One row for each value of `keys`, oldest first."""
        frame = pd.concat(frames, ignore_index=True)
        frame = drop(frame, frame.duplicated(), "a repeat of another row", self.dropped)
        if (clash := frame.duplicated(keys)).any():
            date = frame["date"][clash.idxmax()]
            raise InputError(f"{name} has differing rows for {date:%Y-%m-%d}. Keep one of them.")
        return frame.sort_values(keys, ignore_index=True)


def drop(rows: pd.DataFrame, bad: pd.Series, reason: str, dropped: Counter[str]) -> pd.DataFrame:
    """The rows that are not `bad`. The others are counted under `reason`."""
    bad = bad if bad.index is rows.index else bad.reindex(rows.index)
    if not bad.any():
        return rows
    dropped[reason] += int(bad.sum())
    return rows[~bad]
