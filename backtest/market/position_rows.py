"""Tell the rows of a positions file from its blank lines, comments and notes."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
from pandas.api.types import is_hashable

from backtest.errors import InputError
from backtest.market import cells, contract_names, names
from backtest.market.delimited import HEAD_ROWS
from backtest.market.every_line import EveryLine
from backtest.market.parts import Part
from backtest.market.position_cells import Faults, PositionsTable, texts
from backtest.market.reading import Reading

_SPREADSHEET_ERROR = r"(?i)#(n/a.*|[a-z/0]+[!?]|#+)"
_FREE_TEXT = r"[^\W\d].*[ :].*"


class Rows:
    """`table` has every row that is, or may be meant as, a position."""

    def __init__(self, part: Part, reading: Reading) -> None:
        head, self._reading = part.head, reading
        whole = pd.concat(part.batches([], list(head.cells)))
        whole = _without_margin(_without_nesting(whole))
        headers = {column: head.headers[column] for column in whole}
        self.table = PositionsTable(
            head.name, head.form, whole, headers, head.unit, head.titles, head.decimal
        )
        self._lines = part if isinstance(part, EveryLine) else None
        self._misfits = self._lines.misfits if self._lines else {}
        self._refuse_positions_above_the_header()

        self._first = first = texts(whole.iloc[:, 0])
        self._is_alone = pd.Series(True, whole.index)  # whether only the first cell is filled
        for column in whole.columns[1:]:
            if not self._is_alone.any():
                break
            self._is_alone[self._is_alone] = texts(whole[column][self._is_alone]) == ""
        is_blank = self._is_alone & (first == "")
        self._leave_out(is_blank | self._plain_comments() | self._repeated_headers())
        self._leave_out(self._closing_notes())
        if self.table.cells.empty:
            raise InputError(f"{head.name} has a header but no positions. Check that it is whole.")

    @property
    def sample(self) -> PositionsTable:
        """Rows from all over the table, in which to find the columns. It shares `used`."""
        whole = self.table.cells
        rows = np.random.default_rng(0).permutation(len(whole))[:HEAD_ROWS]
        return replace(self.table, cells=whole.iloc[np.sort(rows)])

    def leave_out_comments(self) -> None:
        """Those that look like positions. Call it once the columns are found."""
        table = self.table
        marked = self._first.str.startswith("#") & ~self._first.str.fullmatch(_SPREADSHEET_ERROR)
        if not self._lines or not marked.any():
            return
        is_name = table.cells.columns[0] in (table.used.get("book"), *table.unused())
        is_comment = marked
        if is_name:  # a book may be called #1
            is_comment = self._first.str.startswith("# ") & marked.index.isin(self._misfits)
        if (kept := marked & ~is_comment).any():
            self.warn(kept, "it starts with #, but is read as a position. Remove it if it is none.")
        if is_comment.any():
            self.warn(is_comment, "it starts with #, so it is taken as a comment and not read.")
            self._leave_out(is_comment)
        if self.table.cells.empty:
            raise InputError(f"{table.name} has only comments under its header. Add a position.")

    def check(self, faults: Faults) -> None:
        """Add the faults of whole rows."""
        table = self.table
        if "contract" not in table.used or table.used["contract"] != table.cells.columns[0]:
            faults.add(
                self._is_alone & self._first.str.fullmatch(r"\D.*"),
                lambda row: (
                    f"it holds only {self._first[row][:60]!r}. Complete the position, or "
                    "if it is a comment, start it with #."
                ),
            )
        faults.add(
            pd.Series(table.cells.index.isin(self._misfits), table.cells.index),
            lambda row: (
                f"{self._misfits[row]}. Check that the file is whole, give every column a "
                "cell, and quote a cell that holds the delimiter."
            ),
        )
        faults.add(self._totals(), "it is a row of totals, and no position. Remove it.")
        faults.add(
            self._without_terms(),
            "it names no option. Fill in its expiry, kind and strike, or if it is a row of totals "
            "or of units, remove it.",
        )
        last = table.cells.index[-1]
        may_be_truncated = self._lines and self._lines.unended_line == last
        ends_in = {m for m, column in table.used.items() if column == table.cells.columns[-1]}
        if may_be_truncated and ends_in - {"kind", "side", "style"}:
            self._reading.warn(
                f"{table.place(last)}: the file ends without a line break, so its last cell may "
                "be truncated. Check that it is whole."
            )

    def mind_encoding(self, book: pd.Series) -> None:
        """A few names are too little to tell one code page from another."""
        if not self._lines or self._lines.is_unicode:
            return
        if (guessed := ~book.map(str.isascii)).any():
            self.warn(
                guessed,
                f"the book is read as {book[guessed.idxmax()]!r}, in an encoding that had to be "
                "guessed. If that is wrong, save the file as UTF-8.",
            )

    def warn(self, rows: pd.Series, text: str) -> None:
        count = int(rows.sum())
        more = f" (and {count - 1:,} more)" if count > 1 else ""
        self._reading.warn(f"{self.table.place(rows.idxmax())}{more}: {text}")

    def _leave_out(self, rows: pd.Series) -> None:
        if rows.any():
            self.table = replace(self.table, cells=self.table.cells[~rows])
            self._first, self._is_alone = self._first[~rows], self._is_alone[~rows]

    def _plain_comments(self) -> pd.Series:
        """Lines that start with #, and have no digit in any further cell."""
        marked = self._first.str.startswith("#")
        if not self._lines:
            return marked & self._is_alone
        is_error = self._first.str.fullmatch(_SPREADSHEET_ERROR) & ~self._is_alone
        marked &= ~is_error
        for column in self.table.cells.columns[1:]:
            if not marked.any():
                break
            marked[marked] = ~texts(self.table.cells[column][marked]).str.contains(r"\d")
        return marked

    def _repeated_headers(self) -> pd.Series:
        """As in files that were joined."""
        same = pd.Series(True, self._first.index)
        for column, header in self.table.headers.items():
            if not same.any():
                break
            same[same] = texts(self.table.cells[column][same]).str.lstrip("\ufeff") == header
        return same

    def _closing_notes(self) -> pd.Series:
        """Sentences under the last position, unless one could be the start of a truncated row."""
        is_note = pd.Series(False, self._first.index)
        above = self._first[~self._is_alone]
        for row in self._first.index[::-1]:
            text = self._first[row]
            if not (self._is_alone[row] and re.fullmatch(_FREE_TEXT, text)):
                break
            if above.str.startswith(text).any() or _may_be_a_contract(text):
                break
            is_note[row] = True
        if is_note.any():
            note = self._first[is_note.idxmax()][:60]
            self.warn(is_note, f"{note!r} is taken as a note under the table, and not read.")
        return is_note

    def _totals(self) -> pd.Series:
        """Rows with a label such as Total, and no expiry. A book may be called Total."""
        table = self.table
        term = table.used.get("expiry") or table.used["contract"]
        is_suspect = ~texts(table.cells[term]).str.contains(r"\d")
        if not is_suspect.any():
            return is_suspect
        suspects = table.cells[is_suspect]
        labels = [texts(suspects[c]).str.lower().str.rstrip(":") for c in suspects]
        found = pd.concat([label.isin((*cells.TOTALS, "subtotal")) for label in labels], axis=1)
        return found.any(axis=1)

    def _without_terms(self) -> pd.Series:
        """Rows with neither an expiry nor a contract's name, and no kind."""
        table, found = self.table, pd.Series(True, self._first.index)
        for meaning in ("expiry", "contract", "kind"):
            if column := table.used.get(meaning):
                found[found] = texts(table.cells[column][found]) == ""
        return found

    def _refuse_positions_above_the_header(self) -> None:
        table = self.table
        for number, line in enumerate(table.titles.split("\n"), 1):
            written = [cell.strip(' "').lower() for cell in re.split(r"[,;\t|]", line)]
            has_kind = not {*names.CALLS, *names.PUTS}.isdisjoint(written)
            has_terms = has_kind or any(map(contract_names.is_option, written))
            if has_terms and any(c[:1].isdigit() for c in written) and not line.startswith("#"):
                raise InputError(
                    f"{table.place(number)}: it seems to be a position, but stands above the "
                    "header. Give one table, with the names of its columns above all its rows."
                )


def _without_nesting(whole: pd.DataFrame) -> pd.DataFrame:
    """A cell of a DataFrame or of Parquet may hold a list, which is turned into its text."""
    for column in whole:
        if whole[column].dtype == object and not all(map(is_hashable, whole[column])):
            whole[column] = texts(whole[column])
    return whole


def _without_margin(whole: pd.DataFrame) -> pd.DataFrame:
    """Without the nameless, empty columns to the left of the table."""
    for number, column in enumerate(whole):
        if not column.startswith("#") or (texts(whole[column]) != "").any():
            return whole.iloc[:, number:]
    return whole


def _may_be_a_contract(text: str) -> bool:
    return contract_names.is_option(text.lower()) or bool(re.match(r"[A-Z]{1,6} +(US )?\d", text))
