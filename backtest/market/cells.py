"""Convert raw cells to text and numbers. An empty cell is missing; an unclear one is an error.

Text is converted once for each distinct value.
"""

from collections.abc import Callable
from unicodedata import normalize

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.types import is_bool_dtype, is_numeric_dtype

from backtest.market.table import Table

_MISSING = (
    "",
    ".",
    "-",
    "--",
    "na",
    "n/a",
    "#n/a",
    "#n/a n/a",
    "nan",
    "nat",
    "null",
    "none",
    "<na>",
    "nd",
)
TOTALS = ("total", "totals", "grand total", "sum", "合计", "合計", "總計", "总计")
_NUMBER = r"[-+$€£ ]*[.,]?\d.*"
_SPACES = "'’ "  # noqa: RUF001


def converted(
    table: Table, column: str, convert: Callable[[pd.Series], pd.Series], problem: str
) -> pd.Series:
    """Convert a column by applying `convert` to its distinct texts.

    A text for which `convert` gives a missing value raises an error that ends in `problem`, unless
    it is the label of a row of totals.
    """
    cells = table.cells[column]
    codes, given, count = _distinct(cells)
    values = convert(given)
    if (failed := given.index[values.isna() & ~given.isin(TOTALS)]).size:
        table.refuse(column, pd.Series(np.isin(codes, failed), cells.index), problem)
    # An empty cell has the code -1, so one missing value is appended for it to index.
    by_code = values.reindex(range(count + 1)).to_numpy()
    return pd.Series(by_code.take(codes), cells.index, copy=False)


def parsed(table: Table, column: str, parse: Callable[[pd.Series], pd.DataFrame]) -> pd.DataFrame:
    """As `converted`, into several columns. What `parse` leaves out is missing."""
    cells = table.cells[column]
    codes, given, count = _distinct(cells)
    return parse(given).reindex(range(count + 1)).take(codes).set_axis(cells.index)


def words(table: Table, column: str) -> pd.Series:
    """The column's distinct texts, trimmed and in lower case."""
    return _distinct(table.cells[column])[1]


def _distinct(cells: pd.Series) -> tuple[NDArray[np.integer], pd.Series, int]:
    """Each cell's code, the words by their codes, and the number of codes."""
    if isinstance(cells.dtype, pd.CategoricalDtype):
        codes, distinct = cells.array.codes, cells.cat.categories
    else:
        codes, distinct = pd.factorize(cells)
    tidy = (normalize("NFKC", str(cell)).strip(' \t\0"').lower() for cell in distinct.tolist())
    given = {code: word for code, word in enumerate(tidy) if word not in _MISSING}
    return codes, pd.Series(list(given.values()), list(given), dtype=object), len(distinct)


def coded(
    table: Table, column: str, codes: dict[str, float], problem: str = "", unknown: float = np.nan
) -> pd.Series:
    """A text that is no code is an error, unless there is a value for the `unknown`."""

    def convert(words: pd.Series) -> pd.Series:
        return words.str.removesuffix(".0").map(codes).astype(float).fillna(unknown)

    return converted(table, column, convert, problem)


def mostly(table: Table, pattern: str, column: str) -> bool:
    """Whether most cells that hold anything match. One dirty cell must not hide a column."""
    matches = converted(table, column, lambda w: w.str.fullmatch(pattern).astype(float), "")
    return bool(matches.mean() > 0.5)


def holds_numbers(table: Table, column: str) -> bool:
    return mostly(table, _NUMBER, column)


def is_blank(table: Table, column: str) -> bool:
    return words(table, column).empty


def numbers(table: Table, column: str, suffix: str = "") -> pd.Series:
    cells, point = table.cells[column], table.decimal
    if is_numeric_dtype(cells) and not is_bool_dtype(cells):
        values = cells.astype(float)
    else:
        if cells.dtype == object:  # a sheet mixes numbers and text: write both with one mark
            spelt = cells.map(
                lambda c: repr(float(c)).replace(".", point or ".") if isinstance(c, float) else c
            )
            table = table.holding(spelt.to_frame())
        problem = (
            f"which is not a number such as 1234{point}5. Fix the cell, or if the decimal mark is "
            f"another, set {table.key('decimal')}."
        )
        if point is None:
            problem = f'which is ambiguous. Set {table.key("decimal")} to "." or ",".'
        values = converted(
            table, column, lambda w: parse_numbers(w.str.removesuffix(suffix), point), problem
        )
    if np.isinf(values.to_numpy()).any():
        table.refuse(column, np.isinf(values), "which is not finite. Fix or empty the cell.")
    return values


def parse_numbers(words: pd.Series, point: str | None) -> pd.Series:
    words = words.str.replace("\u2212", "-").str.replace(
        r"^([-+]?)[$€£] ?| ?[$€£]$", r"\1", regex=True
    )
    if point == ".":
        return _with_mark(words, ".")
    # Programs leave points among decimal commas. Only 1.234 and 1,234 could be read both ways.
    clear = words.mask(words.str.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}").astype(bool), "?")
    return _with_mark(words if point else clear, ",").fillna(_with_mark(clear, "."))


def _with_mark(words: pd.Series, point: str) -> pd.Series:
    group = f"[{'.' if point == ',' else ','}{_SPACES}]"
    form = rf"[-+]?(?=[{point}]?\d)(\d*|[1-9]\d{{0,2}}({group}\d{{3}})+)([{point}]\d*)?(e[-+]?\d+)?"
    words = words.str.strip()
    plain = words.str.replace(group, "", regex=True).str.replace(",", ".")
    return plain.where(words.str.fullmatch(form).astype(bool), "nan").map(float).astype(float)
