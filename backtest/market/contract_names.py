"""An option's terms, from the name that an exchange or a vendor gives its contract."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from backtest.market import cells
from backtest.market.table import Table


class _Style(NamedTuple):
    pattern: str  # in lower case, with the groups root, day, kind and strike
    day: str  # its format
    strike_divisor: int = 1
    utc_hour: float = np.nan  # of the expiry


_ROOT, _KIND, _STRIKE = r"(?P<root>[a-z]+)", r"(?P<kind>[cp])", r"(?P<strike>\d+(?:[.d]\d+)?)"
_COIN = r"(?P<root>[a-z0-9]+(?:[-_]usd[tc]|-usd_um)?)"
_NSE = r"opt(?:idx|stk)(?P<root>.+?)(?P<day>\d\d-MONTH-\d{4})(?P<kind>[cp])e" + _STRIKE
_STYLES = {
    # SPXW220610C00800000, also padded or without the strike's leading zeros
    "OCC": _Style(
        r"(?:o:)?[.^$-]?(?P<root>[a-z]{1,6}\d?)[ _]*"
        rf"(?P<day>\d{{6}}){_KIND}(?P<strike>\d{{4,9}})",
        "%y%m%d",
        strike_divisor=1000,
    ),
    # BTC-7MAR25-50000-P, XRP_USDC-7MAR25-2d5-C
    "Deribit": _Style(
        rf"{_COIN}-(?P<day>\d\d?[a-z]{{3}}\d\d)-{_STRIKE}-{_KIND}(?:-usdt)?", "%d%b%y", utc_hour=8
    ),
    # BTC-USD-260710-64250-C, and Binance's BTC-260710-64250-C
    "OKX": _Style(rf"{_COIN}(?:-usd)?-(?P<day>\d{{6}})-{_STRIKE}-{_KIND}", "%y%m%d", utc_hour=8),
    # OPTIDXNIFTY28-AUG-2025CE24500, OPTIDXNIFTY28-08-2025CE24500.00
    "NSE": _Style(_NSE.replace("MONTH", "[a-z]{3}"), "%d-%b-%Y"),
    "NSE's site": _Style(_NSE.replace("MONTH", r"\d\d"), "%d-%m-%Y"),
    # SPX US 06/19/20 P350 Index
    "Bloomberg": _Style(
        rf"(?P<root>\w+)(?: [a-z]{{2}})? +(?P<day>\d\d?/\d\d?/\d\d) +{_KIND}{_STRIKE}(?: [a-z]+)?",
        "%m/%d/%y",
    ),
}
# Until 2018, as in (SPXW1128A1075-E). The letter gives both the month and the kind.
_CBOE = re.compile(rf".*\({_ROOT}(\d\d)(\d\d)([a-x]){_STRIKE}(?:-\w+)?\)")
_FUTURE = (
    rf"{_COIN}(-usd)?-(perpetual|swap|\d\d?[a-z]{{3}}\d\d|\d{{6}}|fs-.*)|fut(idx|stk).*|.*\dfut"
    r"|.*\d[a-z]{3}fut"
)


def likeliest_column(table: Table) -> str | None:
    """Of the unused columns that mostly name contracts, the first with the most options."""
    options = {}
    for column in table.unused():
        words = cells.words(table, column)[:200]
        if words.str.contains(r"[a-z].*\d|perpetual").any():
            terms = _terms(words)
            if len(terms) > len(words) / 2 and not re.search("underlying_(index|name)", column):
                options[column] = (terms["future"] == 0).mean()
    return max(options, key=options.__getitem__, default=None)


def is_deribits(table: Table, column: str) -> bool:
    return bool(cells.words(table, column).str.fullmatch(_STYLES["Deribit"].pattern).any())


def contracts(table: Table, column: str, strict: bool) -> pd.DataFrame:
    """The columns `root expiry put strike utc_hour future adjusted`.

    A cell that names no contract is an error if `strict`, and otherwise gives missing values.
    """
    terms = pd.DataFrame()

    def row_numbers(words: pd.Series) -> pd.Series:
        nonlocal terms
        terms = _terms(words)
        rows = words.index.to_series().astype(float)
        return rows.where(words.index.isin(terms.index)) if strict else rows

    problem = "which is not the name of an option. Fix the cell."
    rows = cells.converted(table, column, row_numbers, problem)
    return terms.astype({"root": "category"}).reindex(rows).set_axis(rows.index)


def _terms(words: pd.Series) -> pd.DataFrame:
    """A row for each word that names a contract."""
    found = [_in_style(words, _STYLES["OCC"])]
    found[0]["adjusted"] = found[0]["root"].str[-1:].str.isdigit().astype(float)
    rest = words.drop(found[0].index).map(_from_cboe).astype(object)
    for style in _STYLES.values():
        if not rest.empty:
            found.append(_in_style(rest, style))
            rest = rest.drop(found[-1].index)
    futures = rest.index[rest.str.fullmatch(_FUTURE).astype(bool)]
    terms = pd.concat([part for part in found if len(part)] or found[:1])
    terms = terms.reindex(terms.index.union(futures), columns=found[0].columns)
    return terms.assign(future=terms.index.isin(futures).astype(float))


def _in_style(words: pd.Series, style: _Style) -> pd.DataFrame:
    parts = words.str.extract(f"^{style.pattern}$").dropna().astype(object)
    expiry = pd.to_datetime(parts["day"], format=style.day, errors="coerce")
    return pd.DataFrame(
        {
            "root": parts["root"],
            "expiry": expiry.astype("datetime64[s]"),
            "put": (parts["kind"] == "p").astype(float),
            "strike": parts["strike"].str.replace("d", ".").astype(float) / style.strike_divisor,
            "utc_hour": style.utc_hour,
        }
    ).dropna(subset="expiry")


def _from_cboe(word: str) -> str:
    """The OCC's name for a contract in CBOE's old form. Any other word stays."""
    if not (match := _CBOE.fullmatch(word)):
        return word
    root, year, day, letter, strike = match.groups()
    is_put, month = divmod(ord(letter) - ord("a"), 12)
    return f"{root}{year}{month + 1:02d}{day}{'cp'[is_put]}{round(float(strike) * 1000):08d}"
