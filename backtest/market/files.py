"""Open a CSV file, a Parquet file or a DataFrame as a table of raw cells."""

import csv
import difflib
import io
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn, TypeAlias

import charset_normalizer
import pandas as pd
import pyarrow as pa

from backtest.errors import InputError

Source: TypeAlias = Path | pd.DataFrame

DATE_NAMES = ("date", "dateid", "quote_date", "trade_date")
_DELIMITERS = ",;\t|"
_MAX_TITLE_ROWS = 30


@dataclass(frozen=True)
class Table:
    """Cells under normalised column names. The frame's index is each row's place in the source."""

    name: str
    cells: pd.DataFrame
    unit: str  # of that place: line or row
    delimiter: str = ","

    def find(self, *names: str) -> str | None:
        """The first of `names` that is a column."""
        found = next((name for name in names if name in self.cells), None)
        if list(self.cells).count(found) > 1:
            raise InputError(f"{self.name} has two columns named {found!r}. Remove one.")
        return found

    def need(self, *names: str) -> str:
        if found := self.find(*names):
            return found
        columns = [str(column) for column in self.cells]
        near = difflib.get_close_matches(names[0], columns, n=1)
        remedy = f"Rename {near[0]!r}, if that is it." if near else "Add it, or rename a column."
        shown = ", ".join(columns[:12]) + (", ..." if len(columns) > 12 else "")
        raise InputError(f"{self.name} has no column {names[0]!r}; it has {shown}. {remedy}")

    def refuse(self, column: str, bad: pd.Series, problem: str) -> NoReturn:
        """Stop at the first of the `bad` rows."""
        place = bad.idxmax()
        value = str(self.cells.loc[place, column])[:60]
        raise InputError(f"{self.name}, {self.unit} {place}: {column} is {value!r}, {problem}")


def open_table(source: Source, role: str) -> Table:
    if isinstance(source, pd.DataFrame):
        return _typed(f"The {role} DataFrame", source)
    try:
        content = source.read_bytes()
    except OSError as error:
        raise InputError(
            f"Cannot read the {role} file {source}: {error.strerror}. Check its path."
        ) from error
    if not content.startswith(b"PAR1"):
        return _text(str(source), _decode(source, content))
    try:
        return _typed(str(source), pd.read_parquet(pa.BufferReader(content)))
    except (pa.ArrowException, OSError) as error:
        raise InputError(
            f"{source} is a damaged Parquet file ({error}). Write it again."
        ) from error


def _normalise(name: object) -> str:
    return re.sub(r"[\W_]+", "_", str(name).lower()).strip("_")


def _typed(name: str, frame: pd.DataFrame) -> Table:
    if isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None:
        frame = frame.rename_axis("date")
    levels = [level for level in frame.index.names if level is not None and level not in frame]
    cells = (frame.reset_index(levels) if levels else frame).rename(columns=_normalise)
    return Table(name, cells.set_axis(pd.RangeIndex(1, len(cells) + 1)), "row")


def _decode(path: Path, content: bytes) -> str:
    if content.startswith((b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf")):
        raise InputError(f"{path} is an archive or a workbook. Give it as plain CSV or as Parquet.")
    if b"\0" not in content[:1000]:
        try:
            return content.decode("utf-8-sig")
        except UnicodeDecodeError:  # every cell that is read is ASCII, so any code page will do
            return content.decode("cp1252", errors="replace")
    if guess := charset_normalizer.from_bytes(content).best():
        return str(guess).lstrip("\ufeff")
    raise InputError(f"{path} is neither text nor Parquet. Give a CSV or Parquet file.")


def _text(name: str, text: str) -> Table:
    lines = io.StringIO(text, newline=None).readlines()
    titles, delimiter = _find_header(name, lines[:_MAX_TITLE_ROWS])
    reader = csv.reader(lines[titles:], delimiter=delimiter, skipinitialspace=True)
    rows: dict[int, Sequence[str]] = {}
    try:
        header = [_normalise(cell) for cell in next(reader)]
        width = max(n for n, cell in enumerate(header, 1) if cell)
        for row in reader:
            line = titles + reader.line_num
            if not "".join(row).strip():
                continue
            if len(row) < width or "".join(row[width:]).strip():
                raise InputError(
                    f"{name}, line {line}: {len(row)} cells under a header of {width}. "
                    "Mend or remove the line."
                )
            rows[line] = row[:width]
    except csv.Error as error:
        raise InputError(
            f"{name}, line {titles + reader.line_num}: {error}. Mend the line."
        ) from error
    if not rows:
        raise InputError(f"{name} has a header but no rows. Check that it is the whole file.")
    cells = pd.DataFrame(rows.values(), index=list(rows), columns=header[:width], dtype=object)
    return Table(name, cells, "line", delimiter)


def _find_header(name: str, lines: list[str]) -> tuple[int, str]:
    """The first line that names a date column, or else the first with the most cells."""
    splits: Mapping[tuple[int, str], list[str]] = {
        (n, delimiter): [_normalise(cell) for cell in line.split(delimiter)]
        for n, line in enumerate(lines)
        for delimiter in _DELIMITERS
    }
    named = {place: sum(map(bool, cells)) for place, cells in splits.items()}
    if max(named.values(), default=0) < 2:
        raise InputError(f"{name} holds no table. Give a CSV file with a header line, or Parquet.")
    return max(
        named, key=lambda p: (named[p] > 1 and bool(set(splits[p]) & set(DATE_NAMES)), named[p])
    )
