"""What a band is."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from backtest.arrays import Columns, Floats
from backtest.bands.forecaster.online import LearningBlock
from backtest.formula.black_scholes import implied_volatilities
from backtest.models.state import Chain
from backtest.variables import Variable, at_level, at_levels


class Learner(NamedTuple):
    """The values of a date must not depend on where the blocks end.

    `learn` goes from a block's sample and the memory of all earlier blocks, which is empty at
    first, to each date's state and the next memory. `apply` goes from the block's selected quotes
    and those states to the band's variables. Only `learn` runs in sequence.
    """

    learn: Callable[[LearningBlock, Columns], tuple[Columns, Columns]]
    apply: Callable[[LearningBlock, Columns], Columns]


@dataclass(frozen=True, kw_only=True)
class Band:
    """Its ends are the variables `lower`, `upper`, `lower_iv` and `upper_iv`, after the `prefix`.

    A "model" band comes from a date's task. A "benchmark" uses no model, and a "forecast" builds
    on the model's results; both learn their `variables` from earlier dates.
    """

    name: str
    prefix: str
    label: str
    role: Literal["model", "benchmark", "forecast"]
    colour: str  # from Okabe and Ito's palette, which colour-blind readers can tell apart
    marker: str
    note: str  # what a reader of its score must know
    variables: Mapping[str, Variable] = field(default_factory=dict, compare=False)
    learner: Learner | None = None
    needs: str | None = None  # the attribute of a run that turns it on
    method: int = 1  # a version number, raised whenever a release changes the band's values

    @property
    def title(self) -> str:
        return self.label[0].upper() + self.label[1:]

    @property
    def lower(self) -> str:
        """The name of the variable that holds its lower end."""
        return f"{self.prefix}lower"

    @property
    def upper(self) -> str:
        return f"{self.prefix}upper"

    @property
    def ends(self) -> tuple[str, str]:
        return self.lower, self.upper

    @property
    def is_judged(self) -> bool:
        """Whether reports give a verdict on it. The other bands are there for comparison."""
        return not self.prefix or self.role == "forecast"

    def learnt_variables(self, further_levels: list[float]) -> dict[str, Variable]:
        ends = list(self.ends) if self.learner else []
        return {**self.variables, **at_levels(ends, further_levels)}


def end_columns(prefix: str, block: LearningBlock, ends: Floats) -> Columns:
    """A band's variables, from its ends [level, lower or upper, quote]."""
    columns, volatilities = {}, implied_volatilities(Chain.of(block.quotes), ends[0])
    for side, name in enumerate((f"{prefix}lower", f"{prefix}upper")):
        columns[name], columns[f"{name}_iv"] = ends[0, side], volatilities[side]
        for level, band in zip(block.levels[1:], ends[1:], strict=True):
            columns[at_level(name, level)] = band[side]
    return columns
