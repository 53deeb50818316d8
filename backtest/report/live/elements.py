"""What the parts of the page share."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cluster.board import Choice, Question

MARKET, MISSED, PARAMETER = "#1f2933", "#c81e1e", "#52606d"


def plain(values: ArrayLike, decimals: int = 4) -> list[Any]:
    """A list of rounded numbers for JSON, with None for NaN."""
    numbers = np.round(np.asarray(values, float), decimals)
    cells = numbers.astype(object)
    cells[~np.isfinite(numbers)] = None
    return cells.tolist()


def preferred(name: str, options: dict[str, str], question: Question, default: str) -> Choice:
    """A choice set to the option that the page asks for, or else to the `default`."""
    asked = question.get(name, "")
    return Choice(name, options, asked if asked in options else default)


def shade(coverage: float, level: float) -> float:
    """0 at the level and 0.5 at 100%. It falls steeply at first, and is -1 at no coverage."""
    if coverage >= level:
        return round(0.5 * (coverage - level) / max(1 - level, 1e-9), 3)
    return -round(((level - coverage) / level) ** 0.5, 3)
