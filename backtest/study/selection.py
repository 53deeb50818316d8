"""Which quotes a study prices. Each choice looks at its own date and earlier ones alone."""

from collections import Counter

import pandas as pd

from backtest.errors import InputError
from backtest.market.quotes import CONTRACT, drop
from backtest.study.settings import Select


def within_limits(quotes: pd.DataFrame, select: Select, dropped: Counter[str]) -> pd.DataFrame:
    """The quotes of the wanted dates, kind and days to expiry."""
    days = (quotes["expiry"] - quotes["date"]).dt.days
    outside = {}
    if select.start:
        outside["start"] = quotes["date"] < pd.Timestamp(select.start)
    if select.end:
        outside["end"] = quotes["date"] > pd.Timestamp(select.end)
    if select.kind != "both":
        outside["kind"] = quotes["kind"] != select.kind
    if select.days:
        outside["days"] = ~days.between(*select.days)

    for key, bad in outside.items():
        if bad[quotes.index].all():
            raise InputError(
                f"The selection is empty: select.{key} leaves no quote. Before it there are "
                f"{' and '.join(kind + 's' for kind in sorted(quotes['kind'].unique()))} from "
                f"{span(quotes['date'])}, with {days[quotes.index].min()} to "
                f"{days[quotes.index].max()} days to expiry. Widen it."
            )
        quotes = drop(quotes, bad, f"not selected (select.{key})", dropped)
    return quotes


def chosen(quotes: pd.DataFrame, select: Select, dropped: Counter[str]) -> pd.DataFrame:
    """Each period's first date, and on it the wanted contracts."""
    if select.every != "day":
        period = quotes["date"].dt.to_period("W" if select.every == "week" else "M")
        later = quotes["date"] > quotes["date"].groupby(period).transform("min")
        quotes = drop(quotes, later, "not selected (select.every)", dropped)
    if select.contracts != "all":
        rows = _nearest_the_money(quotes) if select.contracts == "atm" else _held(quotes)
        others = pd.Series(~quotes.index.isin(rows), quotes.index)
        quotes = drop(quotes, others, "not selected (select.contracts)", dropped)
    return quotes


def span(dates: pd.Series) -> str:
    return f"{dates.min():%Y-%m-%d} to {dates.max():%Y-%m-%d}"


def _nearest_the_money(quotes: pd.DataFrame) -> list[int]:
    """One row per date and kind. A tie goes to the longer expiry, and then to the lower strike."""
    ranked = quotes.assign(distance=(quotes["strike"] - quotes["spot"]).abs().round(8)).sort_values(
        ["date", "distance", "expiry", "strike"], ascending=[True, True, False, True]
    )
    return list(ranked.drop_duplicates(["date", "kind"]).index)


def _held(quotes: pd.DataFrame) -> list[int]:
    """Keep a contract of each kind while it is quoted, then take the one nearest the money."""
    row_of = dict(
        zip(
            quotes[["date", *CONTRACT]].itertuples(index=False, name=None),
            quotes.index,
            strict=True,
        )
    )
    held: dict[str, tuple[object, ...]] = {}
    rows = []
    for date, expiry, kind, strike in quotes.loc[
        _nearest_the_money(quotes), ["date", *CONTRACT]
    ].itertuples(index=False):
        if (date, *held.get(kind, ())) not in row_of:
            held[kind] = (expiry, kind, strike)
        rows.append(row_of[date, *held[kind]])
    return rows
