"""What `backtest value --history` finds."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from backtest.books.exceptions import summaries


@dataclass(frozen=True, kw_only=True, eq=False)
class BookHistory:
    """`table` has a row for each date and book. `failures` gives the cause for each failed date."""

    run: str
    positions: str
    level: float
    confidence: float
    look_ahead: bool
    table: pd.DataFrame
    failures: dict[str, str]
    notes: list[str]
    warnings: list[str]

    @cached_property
    def summaries(self) -> list[dict[str, Any]]:
        return list(summaries(self.table, self.level, self.confidence))
