"""Interest rates: `date maturity rate`, a continuous zero rate for each maturity in years."""

import re

import numpy as np
import pandas as pd

from backtest.errors import MAX_RATE, InputError
from backtest.market import cells, dates
from backtest.market.forms import RatesForm
from backtest.market.names import normalise
from backtest.market.par_yields import zero_curves
from backtest.market.parts import Part, open_parts, whole
from backtest.market.reading import Reading, drop
from backtest.market.series import dated, known_next_month
from backtest.market.sources import Source
from backtest.market.table import Table
from backtest.market.units import fractions

_TENOR = re.compile(
    r"(?:bc_|d?gs)?(\d+(?:_\d)?)_?(w|wk|weeks?|m|mo|months?|y|yr|years?|(?<=gs\d)|(?<=gs\d\d))"
)
_PER_YEAR = {"w": 52, "m": 12, "y": 1, "": 1}
_BILL_DAYS = {"dtb4wk": 28, "dtb3": 91, "dtb6": 182, "dtb1yr": 364, "tb3ms": 91, "tb6ms": 182}
_OVERNIGHT = ("dff", "effr", "sofr", "obfr", "fedfunds")
_MONTHLY = re.compile(r"gs\d.*|tb\dms|fedfunds")
_LONGEST_YEARS = 60
_CURVE_IN_PERCENT = 0.2  # a whole curve has not been below 0.2%, nor above 20%


def read_rates(source: Source, form: RatesForm) -> Reading:
    reading, frames = Reading(), []
    for part in open_parts(source, form):
        head = part.head
        dates.need_date(head)
        tenors = {} if "rate" in form.columns else _tenors(list(head.cells))
        frame = _par_yields(part, tenors, reading) if tenors else _zero_rates(part, reading)
        if _is_monthly(frame, head):
            frame = known_next_month(frame, reading)
        frames.append(frame)
    reading.table = reading.settle(frames, head.name, ["date", "maturity"])
    return reading


def _tenors(columns: list[str]) -> dict[float, str]:
    matches = [match for column in columns if (match := _TENOR.fullmatch(column))]
    found = {float(m[1].replace("_", ".")) / _PER_YEAR[m[2][:1]]: m[0] for m in matches}
    return dict(sorted(found.items()))


def _par_yields(part: Part, tenors: dict[float, str], reading: Reading) -> pd.DataFrame:
    for years, column in tenors.items():
        part.head.use(f"{years:.3g} years", column)
    table = whole(part, ["date"])
    is_fred = any("gs" in column for column in tenors.values())
    reading.found("FRED par yields" if is_fred else "Treasury par curve", table)
    par = dated(
        table, {column: cells.numbers(table, column, "%") for column in tenors.values()}, reading
    )
    yields, percent = par.drop(columns="date").to_numpy(), table.form.percent
    if percent is None and not is_fred and not np.nanmax(yields, initial=0) > _CURVE_IN_PERCENT:
        raise InputError(
            f"{table.name}: no yield is above {_CURVE_IN_PERCENT}, so they may be percent or "
            "fractions. Set rates.percent to true or false."
        )
    unit = "as fractions" if percent is False else "in percent"
    reading.note(f"Par yields {unit} become continuous zero rates.")
    grid, zeros = zero_curves(np.array(list(tenors)), yields / (1 if percent is False else 100))
    days = np.repeat(par["date"].to_numpy(), grid.size)
    return pd.DataFrame(
        {"date": days, "maturity": np.tile(grid, len(par)), "rate": zeros.ravel()}
    ).dropna()


def _zero_rates(part: Part, reading: Reading) -> pd.DataFrame:
    """Read a zero curve, or a single series that is used for all maturities."""
    head = part.head
    term = head.find("days") or head.find("maturity")
    series = [c for c in head.cells if c in _BILL_DAYS or c in _OVERNIGHT]
    if "observation_date" in head.cells and head.cells.shape[1] == 2:
        series = [head.cells.columns[1]]
    if "mkt_rf" in head.cells:
        raise InputError(f"{head.name} holds returns for each period. Give yearly rates.")
    if not head.find("rate", "yield") and len(series) == 1:
        layout, percent_from, column = "FRED series", -1.0, head.use("rate", series[0])
    elif "days" in head.used:
        layout, percent_from, column = (
            "OptionMetrics zero curve",
            _CURVE_IN_PERCENT,
            head.need("rate", "yield"),
        )
    else:
        layout, percent_from, column = "plain table", MAX_RATE, head.need("rate", "yield")
    table = whole(part, ["date", "maturity"])
    reading.found(layout, table)

    rate = fractions(table, column, reading, percent_from, is_curve="days" in table.used)
    if days := _BILL_DAYS.get(column):
        reading.note("A bill's discount rate becomes a continuous rate.")
        rate = -np.log1p(-rate * days / 360) * 365 / days
    elif column in _OVERNIGHT:
        reading.note("An overnight rate becomes a continuous rate.")
        rate = 365 * np.log1p(rate / 360)
    else:
        reading.note("It is taken as a continuous zero rate.")
    frame = dated(table, {"rate": rate}, reading)
    frame.insert(1, "maturity", _years(table, term) if term else 1.0)
    return drop(frame, ~(frame["maturity"] >= 0), "no maturity", reading.dropped)


def _years(table: Table, column: str) -> pd.Series:
    def spelt(words: pd.Series) -> pd.Series:
        return words.map(lambda word: next(iter(_tenors([normalise(word)])), np.nan)).astype(float)

    if "days" in table.used:
        return cells.numbers(table, column) / 365
    if cells.mostly(table, r".*[a-z]", column):
        return cells.converted(table, column, spelt, "which is not a tenor like 3M. Fix the cell.")
    years = cells.numbers(table, column)
    bad = years > _LONGEST_YEARS
    if bad.any():
        table.refuse(column, bad, "which is not in years. For days, set rates.columns.days.")
    return years


def _is_monthly(frame: pd.DataFrame, head: Table) -> bool:
    """Whether the rows are monthly averages, which FRED dates on the month's first day."""
    names = head.used.values()
    is_fred = "observation_date" in names or any(name.startswith("dgs") for name in names)
    firsts = frame["date"].nunique() > 1 and (frame["date"].dt.day == 1).all()
    return any(map(_MONTHLY.fullmatch, names)) or bool(is_fred and firsts)
