"""Which quotes a study prices. Each choice looks at its own date and earlier ones alone."""

from collections import Counter

import numpy as np
import pandas as pd

from backtest.arrays import Bools
from backtest.errors import InputError
from backtest.market.quotes import CONTRACT, Columns
from backtest.market.reading import drop
from backtest.market.trading_days import day_numbers, span
from backtest.study.settings.sections import Select


class Limits:
    """A sieve for the wanted dates, kind and days to expiry, which can say why nothing passed."""

    def __init__(self, select: Select) -> None:
        self._select = select
        self._ranges: list[tuple[object, ...]] = []

    def __call__(self, quotes: Columns) -> dict[str, Bools]:
        select, date = self._select, quotes["date"]
        days = day_numbers(quotes["expiry"] - date)
        if date.size:
            self._ranges += [(date.min(), days.min()), (date.max(), days.max())]
        outside = {}
        if select.start:
            outside["start"] = date < np.datetime64(select.start)
        if select.end:
            outside["end"] = date > np.datetime64(select.end)
        if select.days:
            outside["days"] = (days < select.days[0]) | (days > select.days[1])
        if select.kind != "both":
            outside["kind"] = quotes["put"] != (select.kind == "put")
        return {_reason(key): bad for key, bad in outside.items()}

    def confirm(self, quotes: pd.DataFrame, dropped: Counter[str]) -> None:
        keys = [key for key in ("start", "end", "days", "kind") if _reason(key) in dropped]
        if quotes.empty and keys:
            date, days = (column for _, column in pd.DataFrame(self._ranges).items())
            raise InputError(
                f"The selection is empty: select.{keys[-1]} leaves no quote. The quotes run from "
                f"{span(date)}, with {days.min()} to {days.max()} days to expiry. Widen it."
            )


def _reason(key: str) -> str:
    return f"not selected (select.{key})"


def within_limits(quotes: pd.DataFrame, select: Select, dropped: Counter[str]) -> pd.DataFrame:
    """For quotes that were read through a wider sieve."""
    limits, columns = Limits(select), {name: quotes[name].to_numpy() for name in ("date", "expiry")}
    outside = limits(columns | {"put": (quotes["kind"] == "put").to_numpy()})
    for reason, bad in pd.DataFrame(outside, quotes.index).items():
        quotes = drop(quotes, bad[quotes.index], reason, dropped)
    limits.confirm(quotes, dropped)
    return quotes


def chosen(quotes: pd.DataFrame, select: Select, dropped: Counter[str]) -> pd.DataFrame:
    """Each period's first date, and on it the wanted contracts."""
    if select.every != "day":
        period = quotes["date"].dt.to_period("W" if select.every == "week" else "M")
        later = quotes["date"] > quotes["date"].groupby(period).transform("min")
        quotes = drop(quotes, later, _reason("every"), dropped)
    if select.contracts != "all":
        rows = _nearest_the_money(quotes) if select.contracts == "atm" else _held(quotes)
        others = pd.Series(~quotes.index.isin(rows), quotes.index)
        quotes = drop(quotes, others, _reason("contracts"), dropped)
    return quotes


def _nearest_the_money(quotes: pd.DataFrame) -> list[int]:
    """One row per date and kind. A tie goes to the longer expiry, and then to the lower strike."""
    ranked = quotes.assign(distance=(quotes["strike"] - quotes["spot"]).abs().round(8)).sort_values(
        ["date", "distance", "maturity", "strike"], ascending=[True, True, False, True]
    )
    return list(ranked.drop_duplicates(["date", "kind"]).index)


def _held(quotes: pd.DataFrame) -> list[int]:
    """Keep a contract of each kind while it is quoted, then take the one nearest the money."""
    keys = quotes[["date", *CONTRACT]]
    row_of = dict(zip(keys.itertuples(index=False, name=None), quotes.index, strict=True))
    held: dict[str, tuple[object, ...]] = {}
    rows = []
    for nearest in keys.loc[_nearest_the_money(quotes)].itertuples(index=False):
        if (nearest.date, *held.get(nearest.kind, ())) not in row_of:
            held[nearest.kind] = nearest[1:]
        rows.append(row_of[nearest.date, *held[nearest.kind]])
    return rows
