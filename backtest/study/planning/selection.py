"""Which quotes a study prices. Each choice looks at its own date and earlier ones alone."""

import datetime as dt
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from backtest.arrays import Bools, Columns
from backtest.blocks import day_names
from backtest.errors import InputError
from backtest.market.calendars import Calendar
from backtest.market.reading import drop
from backtest.market.trading_days import day_numbers
from backtest.study.settings.sections import Select
from backtest.study.settings.whole_study import Study

_LEAD = dt.timedelta(days=210)  # holds every daily fit that bears on the first selected date

Memory = dict[str, Any]  # of the earlier dates: the last period, and the contracts held


class Extent(NamedTuple):
    first: str
    last: str
    fewest_days: int  # to expiry
    most_days: int

    def covering(self, other: "Extent | None") -> "Extent":
        if other is None:
            return self
        return Extent(
            min(self.first, other.first),
            max(self.last, other.last),
            min(self.fewest_days, other.fewest_days),
            max(self.most_days, other.most_days),
        )


class Limits:
    """A filter for the wanted dates, kind and days to expiry. It notes the extent of its input."""

    def __init__(self, select: Select) -> None:
        self._select = select
        self.extent: Extent | None = None

    def __call__(self, quotes: Columns) -> dict[str, Bools]:
        select, date = self._select, quotes["date"]
        days = day_numbers(quotes["expiry"] - date)
        if date.size:
            first, last = day_names([date.min(), date.max()])
            extent = Extent(first, last, int(days.min()), int(days.max()))
            self.extent = extent.covering(self.extent)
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


def widened(study: Study) -> Select:
    """The selection, widened to the quotes that fits, lags and put-call parity need."""
    select, lag = study.select, study.data.quote_lag
    if select.start and (study.calibrates or lag > 1 or study.data.by_parity):
        start = select.start - _LEAD - dt.timedelta(days=2 * (lag - 1))
        select = select.model_copy(update={"start": start})
    if study.calibrates:  # to whole chains
        return Select(start=select.start, end=select.end)
    if study.data.by_parity:  # which needs pairs
        return select.model_copy(update={"kind": "both"})
    return select


def explain_empty(dropped: Mapping[str, int], extent: Extent | None) -> InputError | None:
    """The error for a selection without quotes, if the limits dropped any."""
    keys = [key for key in ("start", "end", "days", "kind") if _reason(key) in dropped]
    if not (keys and extent):
        return None
    return InputError(
        f"The selection is empty: select.{keys[-1]} leaves no quote. The quotes run from "
        f"{extent.first} to {extent.last}, with {extent.fewest_days} to {extent.most_days} days to "
        "expiry. Widen it."
    )


def _reason(key: str) -> str:
    return f"not selected (select.{key})"


def within_limits(quotes: pd.DataFrame, select: Select, dropped: Counter[str]) -> pd.DataFrame:
    """For quotes that were read through a wider filter."""
    columns = {name: quotes[name].to_numpy() for name in ("date", "expiry")}
    outside = Limits(select)(columns | {"put": (quotes["kind"] == "put").to_numpy()})
    for reason, bad in pd.DataFrame(outside, quotes.index).items():
        quotes = drop(quotes, bad, reason, dropped)
    return quotes


def chosen(
    quotes: pd.DataFrame, select: Select, calendar: Calendar, memory: Memory, dropped: Counter[str]
) -> pd.DataFrame:
    """Each period's first date, and on it the wanted contracts. `memory` is brought up to date."""
    if select.every != "day":
        months = quotes["date"].to_numpy("datetime64[M]").astype(int)
        period = calendar.weeks(quotes["date"]) if select.every == "week" else months
        later = quotes["date"] > quotes["date"].groupby(period).transform("min")
        later |= period == memory.get("period")
        memory["period"] = int(period[-1])
        quotes = drop(quotes, later, _reason("every"), dropped)
    if select.contracts != "all":
        rows = _nearest_the_money(quotes)
        if select.contracts == "hold":
            rows = _held(quotes, rows, memory)
        others = pd.Series(~quotes.index.isin(rows), quotes.index)
        quotes = drop(quotes, others, _reason("contracts"), dropped)
    return quotes


def _nearest_the_money(quotes: pd.DataFrame) -> list[int]:
    """One row per date and kind. A tie goes to the longer expiry, and then to the lower strike."""
    ranked = quotes.assign(distance=(quotes["strike"] - quotes["spot"]).abs().round(8)).sort_values(
        ["date", "distance", "maturity", "strike"], ascending=[True, True, False, True]
    )
    return list(ranked.drop_duplicates(["date", "kind"]).index)


def _held(quotes: pd.DataFrame, nearest: list[int], memory: Memory) -> list[int]:
    """Keep a contract of each kind while it is quoted, then take the one `nearest` the money."""
    expiry = day_numbers(quotes["expiry"].to_numpy())
    contracts = np.column_stack([expiry, quotes["morning"], quotes["strike"]])
    chains, rows = quotes.groupby(["date", "kind"], observed=True).indices, []
    for row, date, kind in quotes.loc[nearest, ["date", "kind"]].itertuples():
        chain, key = chains[date, kind], f"held {kind}"
        held = chain[(contracts[chain] == memory.get(key, np.nan)).all(axis=1)]
        position = held[0] if held.size else quotes.index.get_loc(row)
        memory[key] = contracts[position].tolist()
        rows.append(quotes.index[position])
    return rows
