"""Positions: `place book expiry kind strike quantity mark from until morning`.

There is one row for each position, in the file's order. A row that cannot be read is an error.
"""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from backtest.errors import InputError
from backtest.market import contract_names, dates, position_symbols, symbols
from backtest.market.every_line import EveryLine
from backtest.market.forms import PositionsForm
from backtest.market.parts import Part, open_parts
from backtest.market.position_cells import Faults, PositionsTable, Values, flag, texts
from backtest.market.position_columns import SIDES, find_columns, kind_codes, warn_of_unread
from backtest.market.position_rows import Rows
from backtest.market.position_symbols import Symbols
from backtest.market.reading import Reading

DEFAULT_BOOK = "book"
_NAMED = {"root": "category", "expiry": "M8[s]"}
_NAMED |= dict.fromkeys(("put", "strike", "future", "adjusted"), "float")
# The OCC gives a strike in thousandths. Brokers write the same form with the strike itself.
_SHORT_STRIKE = r"(?i).*\d{6}[cp][1-9]\d{3,4}"


def read_positions(
    source: str | os.PathLike[str] | pd.DataFrame, form: PositionsForm | None = None
) -> Reading:
    """`place` names a row in a message. `quantity` is signed, and includes any multiplier."""
    reader = _PositionReader(form or PositionsForm())
    opened = source if isinstance(source, pd.DataFrame) else Path(source)
    frames = [reader.read(part) for part in open_parts(opened, reader.form, EveryLine)]
    reader.confirm_underlying()
    reader.reading.table = pd.concat(frames, ignore_index=True)
    return reader.reading


class _PositionReader:
    """Reads one file after another. Earlier ones may settle the order of day and month."""

    def __init__(self, form: PositionsForm) -> None:
        self.form, self.reading = form, Reading()
        self._chosen = None if form.symbol is None else symbols.plain_name(str(form.symbol))
        self._underlyings: set[str] = set()
        self._dayfirst: bool | None = None

    def read(self, part: Part) -> pd.DataFrame:
        rows = Rows(part, self.reading)
        find_columns(rows.sample, self.form)
        rows.leave_out_comments()
        warn_of_unread(rows.sample, self.reading)
        table, faults = rows.table, Faults(rows.table)
        self.reading.found("one position a row", table)
        rows.check(faults)

        named = _named_terms(table)
        found = Symbols(table, named)
        is_other = self._of_other_underlyings(rows, found)
        table = replace(table, cells=table.cells[~is_other])
        values, named = Values(table, faults), named[~is_other]
        self._settle_day_order(table)
        positions = self._terms(values, named)
        positions["quantity"] = self._quantity(values)
        positions["mark"] = self._mark(values)
        positions |= self._period(values, positions["expiry"])
        positions["morning"] = position_symbols.morning(values, found, positions["expiry"])
        book = _book(values)
        faults.add(
            found.is_adjusted[~is_other],
            "its root is that of an adjusted contract, which has another deliverable. Remove it, "
            "or write it as options on the underlying itself.",
        )
        position_symbols.check_style(values, found, self.form, self.reading)
        faults.raise_any()
        rows.mind_encoding(book)
        place = table.place("") + table.cells.index.to_series().astype("str")
        return pd.DataFrame({"place": place, "book": book} | positions)

    def confirm_underlying(self) -> None:
        seen = ", ".join(sorted(self._underlyings)[:12]).upper()
        if self._chosen is not None and self._chosen not in self._underlyings:
            there = f"the positions are on {seen}" if seen else "no column names the underlying"
            raise InputError(f"symbol is {self.form.symbol!r}, but {there}. Change or remove it.")
        name = self.reading.underlying = self._chosen or seen.lower()
        if name in symbols.INVERSE_COINS and "mark" in self.reading.columns:
            self.reading.warn(
                "The marks are taken to be in the strike's currency. Convert any that are in "
                f"{name.upper()}."
            )

    def _of_other_underlyings(self, rows: Rows, found: Symbols) -> pd.Series:
        """The rows that the key `symbol` leaves out."""
        self._underlyings |= set(found.underlying.unique()) - {""}
        position_symbols.refuse_mixed_underlyings(rows.table.name, self._underlyings, self.form)
        is_other = ~found.underlying.isin(("", self._chosen)) & (self._chosen is not None)
        if is_other.any():
            self.reading.dropped["another underlying"] += int(is_other.sum())
            rows.warn(is_other, f"it is not on {self.form.symbol}, so it is left out.")
        return is_other

    def _settle_day_order(self, table: PositionsTable) -> None:
        used = [table.used[name] for name in ("expiry", "from", "until") if name in table.used]
        written = [column for column in used if table.cells[column].dtype.kind != "M"]
        if not written:
            return
        try:
            self._dayfirst = dates.day_first(table, *written, earlier=self._dayfirst)
        except InputError:
            faults = Faults(table)
            for column in written:
                either = [Values(table, Faults(table)).date_in(column, o) for o in (True, False)]
                differs = either[0].notna() & (either[0] != either[1])
                faults.add_cells(
                    column,
                    differs & (differs.cumsum() == 1),
                    "and no date shows whether the day or the month comes first. Give "
                    f"{flag('dayfirst', 'true')} or {flag('dayfirst', 'false')}.",
                )
                faults.raise_any()
            raise

    def _terms(self, values: Values, named: pd.DataFrame) -> dict[str, pd.Series]:
        """From their own columns, or from the contract's name. Where there are both, they agree."""
        table, faults = values.table, values.faults
        contract = table.used.get("contract")
        kinds = (
            "which is neither call nor put. Fix the cell, or give the file's own codes, as in "
            f"{flag('kinds.call', 1)} {flag('kinds.put', 0)}."
        )
        terms = {
            "expiry": values.date("expiry", self._dayfirst),
            "kind": values.code("kind", kind_codes(self.form), kinds),
            "strike": values.number("strike"),
        }
        if contract:
            terms = _with_names(values, contract, terms, named.rename(columns={"put": "kind"}))
        for meaning, term in terms.items():
            faults.add(term.isna(), f"the {meaning} is missing. Fill it in.")
        column = table.used.get("strike") or table.used["contract"]
        faults.add_cells(
            column, terms["strike"] <= 0, "but a strike must be above 0. Fix the cell."
        )
        kind = pd.Series(np.where(terms["kind"] == 1, "put", "call"), table.cells.index, "str")
        return terms | {"kind": kind}

    def _quantity(self, values: Values) -> pd.Series:
        table, faults = values.table, values.faults
        quantity = values.number("quantity")
        faults.add(quantity.isna(), "the quantity is missing. Fill it in, with 0 for no position.")
        if "side" in table.used:
            quantity = self._signed(values, quantity)
        if column := table.used.get("multiplier"):
            multiplier = values.number("multiplier")
            faults.add(multiplier.isna(), "the multiplier is missing. Fill it in.")
            faults.add_cells(column, multiplier <= 0, "but must be above 0. Fix the cell.")
            quantity = quantity * multiplier
            faults.add_cells(column, np.isinf(quantity), "which is too large. Fix the cell.")
            tell = self.reading.note if "multiplier" in self.form.columns else self.reading.warn
            tell(
                f"Quantities are multiplied by {table.headers[column]!r}, and marks are taken to "
                f"be per unit. To leave that column out, give {flag('columns.multiplier', '')}."
            )
        return quantity + 0.0  # without the sign of -0

    def _signed(self, values: Values, quantity: pd.Series) -> pd.Series:
        """The side gives the sign. If any quantity is negative, all must agree with their sides."""
        column = values.table.used["side"]
        ignore = f"if the quantities have their signs already, give {flag('columns.side', '')}."
        side = values.code("side", SIDES, f"which is neither buy nor sell. Fix it, or {ignore}")
        values.faults.add(
            side.isna() & (quantity != 0), f"the side is missing. Write buy or sell, or {ignore}"
        )
        if (quantity < 0).any():
            values.faults.add_cells(
                column,
                side * quantity < 0,
                "which contradicts the sign of the quantity. Give all quantities without signs, "
                f"or {ignore}",
            )
        self.reading.note(f"The sign of each quantity is from {values.table.headers[column]!r}.")
        return quantity.abs() * side.fillna(1)

    def _mark(self, values: Values) -> pd.Series:
        mark = values.number("mark")
        if column := values.table.used.get("mark"):
            problem = "which is negative. Give the price of one unit, also for a short position."
            values.faults.add_cells(column, mark < 0, problem)
        return mark

    def _period(self, values: Values, expiry: pd.Series) -> dict[str, pd.Series]:
        start, end = (values.date(meaning, self._dayfirst) for meaning in ("from", "until"))
        values.faults.add(
            end < start,
            lambda row: (
                f"it is held until {end[row]:%Y-%m-%d}, which is before its first day, "
                f"{start[row]:%Y-%m-%d}. Fix one of the dates."
            ),
        )
        values.faults.add(
            start > expiry,
            lambda row: (
                f"it is held from {start[row]:%Y-%m-%d}, which is after its expiry, "
                f"{expiry[row]:%Y-%m-%d}. Fix one of the dates."
            ),
        )
        return {"from": start, "until": end}


def _named_terms(table: PositionsTable) -> pd.DataFrame:
    if "contract" in table.used:
        return contract_names.contracts(table, table.used["contract"], strict=False)
    return pd.DataFrame(np.nan, table.cells.index, list(_NAMED)).astype(_NAMED)


def _with_names(
    values: Values, column: str, terms: dict[str, pd.Series], named: pd.DataFrame
) -> dict[str, pd.Series]:
    faults, written = values.faults, texts(values.table.cells[column])
    faults.add_cells(column, named["future"] == 1, "which is no option. Remove the row.")
    lacks_a_term = pd.DataFrame(terms).isna().any(axis=1)
    faults.add_cells(
        column,
        lacks_a_term & named["expiry"].isna() & (written != ""),
        "which is not the name of an option. Fix the cell, or give the expiry, kind and strike.",
    )
    is_short = written.str.fullmatch(_SHORT_STRIKE)
    faults.add_cells(
        column,
        is_short & terms["strike"].isna(),
        "whose strike may or may not be in thousandths. Write it with the OCC's eight digits, or "
        "add a column for the strike.",
    )
    named = named.assign(strike=named["strike"].mask(is_short))
    # Until 2015, a symbol had the Saturday after the last trading day.
    days_early = (named["expiry"] - terms["expiry"]).dt.days
    is_saturdays = (named["expiry"].dt.day_of_week == 5) & days_early.isin((1, 2))
    named["expiry"] = named["expiry"].mask(is_saturdays)
    for meaning, term in terms.items():
        differs = term.notna() & named[meaning].notna() & (term != named[meaning])
        faults.add_cells(
            column, differs, f"which contradicts the row's {meaning}. Fix one of them."
        )
    return {meaning: term.fillna(named[meaning]) for meaning, term in terms.items()}


def _book(values: Values) -> pd.Series:
    table = values.table
    if "book" not in table.used:
        return pd.Series(DEFAULT_BOOK, table.cells.index, "str")
    book = texts(table.cells[table.used["book"]])
    values.faults.add(
        book == "",
        "the book is missing. Name it on every row, or for one book of all rows, give "
        f"{flag('columns.book', '')}.",
    )
    return book
