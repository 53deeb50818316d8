"""What a band is."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import pandas as pd

from backtest.arrays import Columns, Ints
from backtest.variables import Variable


class LearningBlock(NamedTuple):
    """Consecutive dates, in order. Either table may be empty."""

    results: Columns  # of the selected quotes; the model's are NaN on a failed date
    market: pd.DataFrame  # every quote within the study's dates, kind and days to expiry
    selected: Ints  # the row in `market` of each row of `results`
    level: float


# From a block and the memory of all earlier ones, which is empty at first, to the band's variables
# and the next memory. The values of a date must not depend on where the blocks end.
Learn = Callable[[LearningBlock, Columns], tuple[Columns, Columns]]


@dataclass(frozen=True, kw_only=True)
class Band:
    """Its ends are the variables `lower`, `upper`, `lower_iv` and `upper_iv`, after the `prefix`.

    A "model" band comes from a date's task, at every level. A "benchmark" uses no model, and a
    "forecast" builds on the model's results; both `learn` their `variables` from earlier dates.
    """

    name: str
    prefix: str
    label: str
    role: Literal["model", "benchmark", "forecast"]
    colour: str  # from Okabe and Ito's palette, which colour-blind readers can tell apart
    marker: str
    note: str  # what a reader of its score must know
    variables: Mapping[str, Variable] = field(default_factory=dict, compare=False)
    learn: Learn | None = None
    reads: tuple[str, ...] = ()  # the results that `learn` gets beside the quotes and their status
    needs: str | None = None  # the attribute of a run that turns it on

    @property
    def title(self) -> str:
        return self.label[0].upper() + self.label[1:]
