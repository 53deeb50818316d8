"""The index: `date close rv`, where rv is one day's realised variance."""

import numpy as np
import pandas as pd

from backtest.errors import InputError
from backtest.market import cells, dates, price_bars
from backtest.market.forms import IndexForm
from backtest.market.parts import open_parts, whole
from backtest.market.reading import Reading
from backtest.market.series import dated, of_one_underlying
from backtest.market.sources import Source
from backtest.market.symbols import Underlying, plain_name
from backtest.market.table import Table
from backtest.models.state import TRADING_DAYS

# A median day's variance: at 0.5%, 50% and 100% volatility a year.
_LEAST_RV, _HIGH_RV, _MOST_RV = 1e-7, 0.25 / TRADING_DAYS, 1 / TRADING_DAYS
_VALUES: tuple[str, ...] = ("open", "high", "low", "close", "rv")
_WILDEST_DAY = 0.5  # as a log return
_OXFORD_MAN = "Oxford-Man realized library"


def read_index(source: Source, form: IndexForm) -> Reading:
    reading, underlying, frames = Reading(), Underlying(form), []
    for part in open_parts(source, form):
        layout = _find_columns(part.head, form, underlying)
        table = of_one_underlying(whole(part, ("date", "time", "underlying")), underlying, reading)
        values = {name: _positive(table, name) for name in _VALUES if name in table.used}
        frame = dated(table, values, reading)
        if "rv" not in frame:
            frame["second"] = dates.seconds(table, table.used.get("time") or table.used["date"])
        frames.append(frame)
        reading.found(layout, table)
    underlying.confirm()
    if len({tuple(frame) for frame in frames}) > 1:
        raise InputError("The index's files have different columns. Give files of one kind.")

    days = reading.settle(frames, table.name, ["date", "second"] if "second" in frame else ["date"])
    if "rv" in days:
        days["rv"] = _daily_variance(days, table, form, reading)
    elif days["date"].duplicated().any():
        reading.layouts, days = ["intraday bars"], price_bars.intraday(days, form, reading)
    elif {"high", "low"} <= set(days):
        days = price_bars.daily(days, table, form, reading)
    else:
        table.lacks("rv")
    _refuse_unused(form, reading.layouts[0])
    if form.overnight:
        if "open" not in days:
            table.lacks("open")
        days["rv"] += price_bars.overnight(days, reading)
    reading.note(_overnight_note(form, layout))
    if days["rv"].isna().all():
        raise InputError(f"{table.name} gives no realised variance. Check its columns.")
    leaps = np.log(days["close"]).diff().abs() > _WILDEST_DAY
    if leaps.any():
        reading.warn(
            f"The index's close leaps on {days['date'][leaps].iloc[0]:%Y-%m-%d}. Check it."
        )
    reading.table = days[["date", "close", "rv"]]
    return reading


def _find_columns(head: Table, form: IndexForm, underlying: Underlying) -> str:
    """Find the index's columns, record them in `head.used`, and return the layout's name."""
    dates.need_date(head)
    prefixes = {
        plain_name(column.removesuffix("_closeprice")): column.removesuffix("closeprice")
        for column in head.cells
        if column.endswith("_closeprice")
    }
    if prefixes:
        underlying.choose(head, set(prefixes))
        underlying.confirm()
        meanings = ["close", "rv", "open"] if form.overnight else ["close", "rv"]
        for meaning in meanings:
            column = prefixes[underlying.name or ""] + (
                meaning if meaning == "rv" else f"{meaning}price"
            )
            if column in head.cells and meaning not in form.columns:
                head.use(meaning, column)
            else:
                head.need(meaning)
        return f"{_OXFORD_MAN} 0.2"

    head.find("underlying")
    head.need("close")
    if head.find("rv", "volatility") and not form.estimator:
        if form.overnight:
            head.need("open")
        return f"{_OXFORD_MAN} 0.3" if {"rv5", "close_price"} <= set(head.cells) else "plain table"
    head.used.pop("rv", None)
    for meaning in ("time", "open", "high", "low"):
        head.find(meaning)
    return "daily bars"


def _positive(table: Table, meaning: str) -> pd.Series:
    values = cells.numbers(table, table.used[meaning])
    if (bad := values < 0).any():
        table.refuse(table.used[meaning], bad, "which is negative. Fix or empty the cell.")
    return values.where(values > 0)  # 0 stands for missing


def _daily_variance(
    days: pd.DataFrame, table: Table, form: IndexForm, reading: Reading
) -> pd.Series:
    column, rv = table.used["rv"], days["rv"]
    period, _, measure = (form.units or "daily_variance").partition("_")
    if form.percent:
        rv = rv / (100 if measure == "volatility" else 100**2)
    rv = (rv**2 if measure == "volatility" else rv) / (TRADING_DAYS if period == "annual" else 1)

    # A calm day's volatility is as large as a wild day's variance. The closes tell them apart.
    typical, seen = rv.median(), (np.log(days["close"]).diff() ** 2).mean()
    doubtful = "vol" in column or "annual" in column or (typical > _HIGH_RV and typical > 5 * seen)
    if (doubtful and not form.units) or typical <= _LEAST_RV or typical >= _MOST_RV:
        raise InputError(
            f"{table.name}: the median of {column!r} is {days['rv'].median():.3g}, which is not "
            f"plainly the {period} {measure} of an index. Set index.units to daily_variance, "
            "annual_variance, daily_volatility or annual_volatility, and index.percent if need be."
        )
    unit = f"{period} {measure}" + (" in percent" if form.percent else "")
    reading.note(f"Realised variance is from {column!r}, read as {unit}.")
    return rv


def _refuse_unused(form: IndexForm, layout: str) -> None:
    is_bars = layout in ("daily bars", "intraday bars")
    for key, applies in (
        ("units", not is_bars),
        ("estimator", layout == "daily bars"),
        ("hours", layout == "intraday bars"),
    ):
        if getattr(form, key) and not applies:
            raise InputError(f"index.{key} has no bearing on this index ({layout}). Remove it.")


def _overnight_note(form: IndexForm, layout: str) -> str:
    if form.overnight:
        return "The squared overnight move is added."
    if layout == "plain table":
        return "The file does not say whether that includes the overnight move."
    return "It leaves out the overnight move; index.overnight = true adds it."
