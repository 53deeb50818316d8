"""Raw cells to numbers and dates. An empty cell is missing; a doubtful one stops the reading."""

import re

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_datetime64_any_dtype, is_numeric_dtype

from backtest.errors import MAX_RATE
from backtest.market.files import Table

_MISSING = ("", ".", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "<na>")
_TIME = r"[ t]+\d{1,2}:\d{2}.*$"
_DAY_AND_MONTH = r"^\d{1,2}[-/.]\d{1,2}[-/.](\d{4}|\d{2})$"
_CLEAR_DATES = (
    "%Y-%m-%d",
    "%Y%m%d",
    "%d-%b-%Y",
    "%d-%b-%y",
    "%d-%B-%Y",
    "%b-%d-%Y",
    "%B-%d-%Y",
    "%d%b%Y",
)


def text(table: Table, column: str) -> pd.Series:
    """Trimmed and in lower case, or missing."""
    cells = table.cells[column].astype("string").str.strip().str.lower()
    return cells.mask(cells.isin(_MISSING))


def numbers(table: Table, column: str) -> pd.Series:
    cells = table.cells[column]
    if not is_numeric_dtype(cells) or is_bool_dtype(cells):
        cells, point = text(table, column), _decimal_mark(table)
        group = "." if point == "," else ","
        whole = rf"(\d*|[1-9]\d{{0,2}}([{group}' \xa0\u202f]\d{{3}})+)"
        valid = cells.str.fullmatch(
            rf"[-+]?{whole}([{point}]\d*)?(e[-+]?\d+)?".replace(r"\xa0\u202f", "\xa0\u202f")
        )
        if (bad := ~(valid & cells.str.contains(r"^[-+.,]*\d")).fillna(True)).any():
            table.refuse(column, bad, f"which is not a number such as 1234{point}5. Mend the cell.")
        cells = cells.str.replace(f"[{group}' \xa0\u202f]", "", regex=True).str.replace(",", ".")
    values = pd.Series(cells.to_numpy(dtype=float, na_value=np.nan), cells.index)
    if (bad := values.abs() == np.inf).any():
        table.refuse(column, bad, "which is not finite. Mend or empty the cell.")
    return values


def fractions(table: Table, column: str) -> pd.Series:
    """A rate or a yield."""
    values = numbers(table, column)
    if (bad := values.abs() >= MAX_RATE).any():
        table.refuse(
            column, bad, "which looks like percent. Give the column as fractions: 0.05 for 5%."
        )
    return values


def dates(table: Table, column: str) -> pd.Series:
    """The calendar dates as written: a time of day and its zone are ignored."""
    cells = table.cells[column]
    if is_datetime64_any_dtype(cells):
        return cells.dt.tz_localize(None).dt.normalize().astype("datetime64[s]")
    cells = text(table, column)
    written = pd.Series(cells.dropna().unique(), dtype="string")
    days = written.str.replace(_TIME + r"|(^\d{8})\.0$", r"\1", regex=True)
    days = days.str.replace(r"[-/., ]+", "-", regex=True)

    formats = list(_CLEAR_DATES)
    if (numeric := days[days.str.match(_DAY_AND_MONTH)]).size:
        first, second = (numeric.str.split("-").str[n].astype(int).max() for n in (0, 1))
        if max(first, second) <= 12:
            problem = "and no date there shows whether day or month comes first. Write YYYY-MM-DD."
            table.refuse(column, cells.isin(written[numeric.index]), problem)
        order = "%d-%m" if first > 12 else "%m-%d"
        formats = [f"{order}-%Y", f"{order}-%y", *formats]

    parsed = pd.Series(pd.NaT, days.index, dtype="datetime64[s]")
    for form in formats:
        candidates = days.where(days.str.len() == 8) if form == "%Y%m%d" else days
        found = pd.to_datetime(candidates, format=form, errors="coerce")
        parsed = parsed.fillna(
            found.where(found.dt.year.between(1800, 2200)).astype("datetime64[s]")
        )
    if parsed.isna().any():
        table.refuse(
            column, cells.isin(written[parsed.isna()]), "which is not a date. Write YYYY-MM-DD."
        )
    return pd.Series(parsed.set_axis(written).reindex(cells).to_numpy(), cells.index)


def dated(table: Table, column: str, values: dict[str, pd.Series]) -> pd.DataFrame:
    """A series with one row a date, oldest first. Rows without any value are left out."""
    frame = pd.DataFrame({"date": dates(table, column), **values})
    frame = frame.dropna(subset=list(values), how="all").drop_duplicates()
    if (bad := frame["date"].isna()).any():
        table.refuse(column, bad, "but the row has values. Fill in its date.")
    if (bad := frame["date"].duplicated()).any():
        table.refuse(column, bad, "which came before with other values. Keep one row a date.")
    return frame.sort_values("date", ignore_index=True)


def _decimal_mark(table: Table) -> str:
    """A comma if some number in the table can only be read that way, and none only with a point."""
    sample = table.cells.iloc[:: len(table.cells) // 300 + 1].to_numpy().ravel()
    words = "\n".join(cell.strip() for cell in sample if isinstance(cell, str))

    def shown(mark: str) -> bool:
        decimals = rf"(0[{mark}]\d+|[\d{'.' if mark == ',' else ','}]+[{mark}](\d{{1,2}}|\d{{4,}}))"
        return bool(re.search(rf"^[-+]?{decimals}([eE][-+]?\d+)?$", words, re.MULTILINE))

    if shown(".") or shown(","):
        return "." if shown(".") else ","
    return "," if table.delimiter == ";" else "."
