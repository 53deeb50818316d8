"""Raw cells under their column names, and the way to find a column by its meaning."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NoReturn

import pandas as pd

from backtest.errors import InputError
from backtest.market import names
from backtest.market.forms import Form

_REPEAT = re.compile(r"#\d+$")


@dataclass(frozen=True)
class Table:
    """Raw cells, indexed by their line or row in the source. Repeated names end in #2, #3, ..."""

    name: str
    form: Form
    cells: pd.DataFrame
    unit: str = "row"  # what the index counts, for messages
    titles: str = ""  # what stands above the header
    decimal: str | None = "."  # None if the content does not tell
    used: dict[str, str] = field(default_factory=dict)  # the columns found, by meaning

    def holding(self, cells: pd.DataFrame) -> "Table":
        return replace(self, cells=cells)

    def key(self, name: str) -> str:
        return f"{self.form.role}.{name}"

    def find(
        self, meaning: str, *others: str, where: Callable[[str], bool] | None = None
    ) -> str | None:
        """The column with this meaning, or None.

        It is the one that the user mapped, or else the likeliest by name of those that pass
        `where`.
        """
        if written := self.form.columns.get(meaning):
            if (column := names.normalise(written)) not in self.cells:
                key = self.key(f"columns.{meaning}")
                raise InputError(
                    f"{self.name} has no column {written!r} ({key}); {self._listing()}."
                )
            return self.use(meaning, column)
        taken = {*self.used.values(), *map(names.normalise, self.form.columns.values())}
        free = [
            column
            for column in self.cells
            if column not in taken or self.used.get(meaning) == column
        ]
        for group in (g for m in (meaning, *others) for g in names.candidates(free, m)):
            if passed := [column for column in group if where is None or where(column)]:
                if len(passed) > 1:
                    raise InputError(
                        f"{self.name}: {passed[0]!r} or {passed[1]!r} could be the {meaning}. "
                        f"Set {self.key(f'columns.{meaning}')} to one."
                    )
                return self.use(meaning, passed[0])
        return None

    def need(self, meaning: str, *others: str, where: Callable[[str], bool] | None = None) -> str:
        return self.find(meaning, *others, where=where) or self.lacks(meaning)

    def lacks(self, meaning: str) -> NoReturn:
        raise InputError(
            f"{self.name} has no column for {meaning!r}; {self._listing()}. Add it, or set "
            f"{self.key(f'columns.{meaning}')} to its name."
        )

    def use(self, meaning: str, column: str) -> str:
        if f"{column}#2" in self.cells:
            raise InputError(f"{self.name} has two columns named {column!r}. Rename one.")
        self.used[meaning] = column
        return column

    def refuse(self, column: str, bad: pd.Series, problem: str) -> NoReturn:
        """Stop at the first of the `bad` rows."""
        place = bad.idxmax()
        value = str(self.cells.loc[place, column])[:60]
        raise InputError(f"{self.name}, {self.unit} {place}: {column} is {value!r}, {problem}")

    def _listing(self) -> str:
        columns = [_REPEAT.sub("", column) for column in self.cells if column[0] != "#"]
        return "it has " + ", ".join(columns[:20]) + (", ..." if len(columns) > 20 else "")


def column_names(header: Iterable[object]) -> list[str]:
    """Distinct, normalised names for a header's columns.

    Nameless columns become #1, #2, ... A bid or ask after a "calls" or "puts" column gets that
    prefix.
    """
    written = [re.sub(r"^unnamed_\d+$", "", names.normalise(cell)) for cell in header]
    columns: list[str] = []
    side, seen = "", dict[str, int]()
    for name in written:
        if name in ("calls", "puts") and {"calls", "puts"} <= set(written):
            side = name[:-1]
        elif side and (match := re.fullmatch(r"(bid|ask)(_\d)?", name)):
            name = f"{side}_{match[1]}"
        seen[name] = seen.get(name, 0) + 1
        columns.append(name if name and seen[name] == 1 else f"{name}#{seen[name]}")
    return columns


def header_score(row: Sequence[str], form: Form) -> tuple[int, int]:
    """How much a row looks like the header: its count of known names, then its count of words."""
    cells = [names.normalise(cell) for cell in row]
    mapped = set(cells) & set(map(names.normalise, form.columns.values()))
    words = sum(cell[:1].isalpha() for cell in cells)
    return (names.known(cells) + len(mapped), words) if len(cells) > 1 else (0, 0)


def decimal_mark(cells: Iterable[str], default: str | None) -> str | None:
    """The decimal mark of most of the unambiguous numbers, or `default` if there are none."""
    text, counts = "\n".join(cell.strip(" \t\xa0$€£%") for cell in cells), {}
    for mark, group in ((".", ","), (",", ".")):
        whole = rf"\d[\d{group}' \xa0]"  # only x.xxx, xx.xxx and xxx.xxx could be thousands
        clear = rf"(0|{whole}{{3,}})[{mark}]\d+|{whole}*[{mark}](\d\d?|\d{{4,}})"
        counts[mark] = len(re.findall(rf"^[-+]?({clear})([eE][-+]?\d+)?$", text, re.MULTILINE))
    return max(counts, key=lambda mark: counts[mark]) if any(counts.values()) else default
