"""What the symbols of underlyings and of option contracts say."""

import re

import pandas as pd

from backtest.errors import InputError
from backtest.market import cells
from backtest.market.forms import Form
from backtest.market.table import Table

MORNING_INDICES = ("spx", "ndx", "rut", "djx")  # monthly options settle at the open, except:
_EVENING_ROOTS = ("spxw", "spxq", "spxpm", "ndxp", "rutw")
EUROPEAN = (*MORNING_INDICES, "xsp", "xeo")
AMERICAN = ("spy", "qqq", "iwm", "dia", "oex")
_ALIASES = dict.fromkeys(("spxw", "spxq", "spxpm", "spx2", "gspc", "108105"), "spx")
_ALIASES |= {"ndxp": "ndx", "rutw": "rut"}

# The OCC's SPXW220610C00800000, also padded or without the strike's leading zeros; and the form
# that CBOE used until 2018, (SPXW1128A1075-E), whose letter gives both month and kind.
_OCC = (
    r"^(?:o:)?[.^$-]?(?P<root>[a-z]{1,6}\d?)[ _]*(?P<day>\d{6})(?P<kind>[cp])(?P<strike>\d{4,9})$"
)
_CBOE = (
    r"\((?P<root>[a-z]+)(?P<year>\d\d)(?P<day>\d\d)(?P<letter>[a-x])(?P<strike>[\d.]+)(?:-\w+)?\)$"
)


class Underlying:
    """Restricts a table to one underlying: the chosen one, or else the only one."""

    def __init__(self, form: Form) -> None:
        self._chosen, self._key = form.symbol, f"{form.role}.symbol"
        self.seen: set[str] = set()

    @property
    def name(self) -> str | None:
        return plain_name(str(self._chosen)) if self._chosen else min(self.seen, default=None)

    def others(self, table: Table, column: str) -> pd.Series:
        def is_other(words: pd.Series) -> pd.Series:
            names = words.map(plain_name)
            self.choose(table, set(names))
            return (names != self.name).astype(float)

        return cells.converted(table, column, is_other, "") == 1

    def choose(self, table: Table, names: set[str]) -> None:
        self.seen |= names
        if not self._chosen and len(self.seen) > 1:
            raise InputError(
                f"{table.name} holds {self._listing()}. Set {self._key} to one of them."
            )

    def confirm(self) -> None:
        """Raise if the chosen symbol never appeared. Call it after the last file is read."""
        if self._chosen and self.name not in self.seen:
            there = f"there is {self._listing()}" if self.seen else "no column names the underlying"
            raise InputError(f"{self._key} is {self._chosen!r}, but {there}. Change or remove it.")

    def _listing(self) -> str:
        names = sorted(self.seen)
        return ", ".join(names[:12]).upper() + (", ..." if len(names) > 12 else "")


def plain_name(symbol: str) -> str:
    """^SPX, $SPX.X and SPXW all name one index."""
    name = re.sub(r"^(i:|\W+|_)|(\.x|\.0|\.|( us)? (index|equity))$", "", symbol.lower())
    return _ALIASES.get(name, name)


def is_evening_root(roots: pd.Series) -> pd.Series:
    return roots.isin(_EVENING_ROOTS).astype(float)


def holds_contracts(table: Table, column: str) -> bool:
    words = cells.words(table, column)[:50]
    return words.size > 0 and _terms(words)["strike"].notna().mean() > 0.5


def contracts(table: Table, column: str, strict: bool) -> pd.DataFrame:
    """Parse option symbols into the columns `root expiry put strike`.

    A cell that is not a symbol is an error if `strict`, and otherwise gives missing values.
    """
    terms = pd.DataFrame()

    def row_numbers(words: pd.Series) -> pd.Series:
        nonlocal terms
        terms = _terms(words)
        rows = terms.index.to_series().astype(float)
        return rows.where(terms["expiry"].notna()) if strict else rows

    rows = cells.converted(
        table, column, row_numbers, "which is not an option's symbol. Fix the cell."
    )
    return terms.astype({"root": "category"}).reindex(rows).set_axis(rows.index)


def _terms(words: pd.Series) -> pd.DataFrame:
    occ = words.str.extract(_OCC)
    cboe = words[occ["root"].isna()].str.extract(_CBOE).dropna()
    letter = cboe["letter"].map(ord).astype(int) - ord("a")
    cboe_day = cboe["year"] + (letter % 12 + 1).map("{:02d}".format).astype(object) + cboe["day"]
    days = pd.to_datetime(occ["day"].combine_first(cboe_day), format="%y%m%d", errors="coerce")
    return pd.DataFrame(
        {
            "root": occ["root"].combine_first(cboe["root"]),
            "expiry": days.astype("datetime64[s]"),
            "put": occ["kind"]
            .map({"c": 0.0, "p": 1.0})
            .astype(float)
            .fillna((letter >= 12).astype(float)),
            "strike": (occ["strike"].astype(float) / 1000).fillna(cboe["strike"].astype(float)),
        }
    )
