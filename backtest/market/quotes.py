"""Option quotes: `date expiry kind strike bid ask`, and `spot rate dividend` where given."""

from collections import Counter

import numpy as np
import pandas as pd
from dateutil.easter import easter

from backtest.market import cells
from backtest.market.files import DATE_NAMES, Source, Table, open_table

CONTRACT = ["expiry", "kind", "strike"]
_KINDS = {"c": "call", "call": "call", "p": "put", "put": "put"}


def read_quotes(source: Source) -> tuple[pd.DataFrame, Counter[str]]:
    """The usable quotes in order of date and contract, and the number dropped for each reason.

    `expiry` is the day on which the option settles.
    """
    table = open_table(source, "quotes")
    mid = table.find("mid") if not (table.find("bid") and table.find("ask")) else None
    quotes = pd.DataFrame(
        {
            "date": cells.dates(table, table.need(*DATE_NAMES)),
            "expiry": settlement_days(cells.dates(table, table.need("expiry", "exdate"))),
            "kind": _kinds(table, table.need("kind", "cp_flag")),
            "strike": cells.numbers(table, table.need("strike")),
            "bid": cells.numbers(table, mid or table.need("bid")),
            "ask": cells.numbers(table, mid or table.need("ask")),
        }
    )
    incomplete = quotes.isna().any(axis=1)
    for name, read in (
        ("spot", cells.numbers),
        ("rate", cells.fractions),
        ("dividend", cells.fractions),
    ):
        quotes[name] = read(table, name) if table.find(name) else np.nan

    dropped: Counter[str] = Counter()
    for reason, bad in {
        "a date, contract term or price is missing": incomplete,
        "the strike or spot is not positive": (quotes["strike"] <= 0) | (quotes["spot"] <= 0),
        "the ask is zero, or a price negative": (quotes["ask"] <= 0) | (quotes["bid"] < 0),
        "the bid is above the ask": quotes["bid"] > quotes["ask"],
        "the option has expired": quotes["expiry"] <= quotes["date"],
        "a repeat of another row": quotes.duplicated(),
    }.items():
        quotes = drop(quotes, bad, reason, dropped)
    clash = quotes.duplicated(["date", *CONTRACT], keep=False)
    quotes = drop(quotes, clash, "one contract has differing rows on one date", dropped)
    return quotes.sort_values(["date", *CONTRACT], ignore_index=True), dropped


def drop(quotes: pd.DataFrame, bad: pd.Series, reason: str, dropped: Counter[str]) -> pd.DataFrame:
    """The quotes that are not `bad`. The others are counted under `reason`."""
    bad = bad.reindex(quotes.index)
    if not bad.any():
        return quotes
    dropped[reason] += int(bad.sum())
    return quotes[~bad]


def settlement_days(expiry: pd.Series) -> pd.Series:
    """A Saturday expiry settles on the Friday before, or on the Thursday before Good Friday."""
    day = pd.Timedelta(days=1)
    easters = pd.to_datetime([easter(int(year)) for year in expiry.dt.year.dropna().unique()])
    days_back = (expiry.dt.day_of_week == 5).astype(int) + (expiry + day).isin(easters)
    return (expiry - days_back * day).astype("datetime64[s]")


def _kinds(table: Table, column: str) -> pd.Series:
    written = cells.text(table, column)
    if (bad := written.notna() & ~written.isin(_KINDS)).any():
        table.refuse(column, bad, "which is not a kind of option. Write call or put.")
    return written.map(_KINDS)
