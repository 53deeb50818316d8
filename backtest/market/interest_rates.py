"""Interest rates: `date maturity rate`, a continuous zero rate for each maturity in years."""

import re
from collections import defaultdict
from functools import partial

import numpy as np
import pandas as pd

from backtest.errors import MAX_RATE, InputError
from backtest.market import cells, dates
from backtest.market.forms import RatesForm
from backtest.market.names import normalise
from backtest.market.par_yields import zero_curves
from backtest.market.parts import Part, open_parts, whole
from backtest.market.reading import Reading, drop
from backtest.market.series import dated, known_after_period
from backtest.market.sources import Source
from backtest.market.table import Table
from backtest.market.units import fractions

_TENOR = re.compile(
    r"(?:bc_|[dw]?gs|(?:[a-z]+ibor|par|yield)_?)?(\d+(?:_\d)?)_?"
    r"(d|days?|天|w|wk|weeks?|周|m|mo|months?|个月|y|yr|years?|年|(?<=gs\d)|(?<=gs\d\d))"
)
_PER_YEAR = {"d": 365, "天": 365, "w": 52, "周": 52, "m": 12, "个": 12, "y": 1, "年": 1, "": 1}
_UNITS = {
    "days": "day|_d$",
    "weeks": "week|wk|_w$",
    "months": "month|mth|_mos?$|_m$",
    "years": "year|yr|_y$",
}
_BILL = re.compile(r"[dw]?tb(4wk|3|6|1yr)(?:ms)?")
_BILL_DAYS = {"4wk": 28, "3": 91, "6": 182, "1yr": 364}
_OVERNIGHT = ("dff", "effr", "sofr", "obfr", "fedfunds", "ff")
_MONTHLY = re.compile(r"gs\d.*|tb(\dms|4wk|1yr)|fedfunds")
_PERIODS = {1: "month", 3: "quarter", 6: "half year", 12: "year"}
_LONGEST_YEARS = 60
_CURVE_IN_PERCENT = 0.2  # a whole curve has not been below 0.2%, nor above 20%


def read_rates(source: Source, form: RatesForm) -> Reading:
    reading, series = Reading(), defaultdict[tuple[str, ...], list[pd.DataFrame]](list)
    for part in open_parts(source, form):
        head = part.head
        dates.need_date(head)
        tenors = {} if "rate" in form.columns else _tenors(list(head.cells))
        frame = _par_yields(part, tenors, reading) if tenors else _zero_rates(part, form, reading)
        series[tuple(head.used.values())].append(frame)
    frames = [_when_known(pd.concat(parts), names, reading) for names, parts in series.items()]
    reading.table = reading.settle(frames, head.name, ["date", "maturity"])
    return reading


def names_a_series(head: Table) -> bool:
    """Whether its columns are tenors, or a well-known series of rates."""
    return bool(_tenors(list(head.cells)) or _series(head))


def _series(head: Table) -> list[str]:
    return [column for column in head.cells if _BILL.fullmatch(column) or column in _OVERNIGHT]


def _tenors(columns: list[str]) -> dict[float, str]:
    matches = [match for column in columns if (match := _TENOR.fullmatch(column))]
    found = {float(m[1].replace("_", ".")) / _PER_YEAR[m[2][:1]]: m[0] for m in matches}
    return dict(sorted(found.items()))


def _par_yields(part: Part, tenors: dict[float, str], reading: Reading) -> pd.DataFrame:
    for years, column in tenors.items():
        part.head.use(f"{years:.3g} years", column)
    table = whole(part, ["date"])
    is_fred = any("gs" in column for column in tenors.values())
    is_interbank = re.search("ibor|[天周月年]", "".join(tenors.values()))
    curve = "interbank curve" if is_interbank else "Treasury par curve"
    reading.found("FRED par yields" if is_fred else curve, table)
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


def _zero_rates(part: Part, form: RatesForm, reading: Reading) -> pd.DataFrame:
    """Read a zero curve, or a single series that is used for all maturities."""
    head = part.head
    is_tenor = partial(cells.mostly, head, r"[\d.,]+ ?[a-z]*")
    term = head.find("days") or head.find("maturity")
    term = term or head.search("maturity", "days", where=is_tenor)
    series = _series(head)
    if "observation_date" in head.cells and head.cells.shape[1] == 2:
        series = [head.cells.columns[1]]
    if "mkt_rf" in head.cells:
        raise InputError(f"{head.name} holds returns for each period. Give yearly rates.")
    if not head.find("rate", "yield") and len(series) == 1:
        layout, percent_from, column = "FRED series", -1.0, head.use("rate", series[0])
    else:
        layout, percent_from = "plain table", MAX_RATE
        if "days" in head.used:
            layout, percent_from = "OptionMetrics zero curve", _CURVE_IN_PERCENT
        column = head.need("rate", "yield", where=partial(cells.holds_numbers, head))
    if form.maturity_unit and not term:
        head.lacks("maturity", is_tenor, "If there is none, remove rates.maturity_unit. ")
    table = whole(part, ["date", "maturity"])
    reading.found(layout, table)

    rate = fractions(table, column, reading, percent_from, is_curve="days" in table.used)
    if bill := _BILL.fullmatch(column):
        days = _BILL_DAYS[bill[1]]
        reading.note("A bill's discount rate becomes a continuous rate.")
        rate = -np.log1p(-rate * days / 360) * 365 / days
    elif column in _OVERNIGHT:
        reading.note("An overnight rate becomes a continuous rate.")
        rate = 365 * np.log1p(rate / 360)
    else:
        reading.note("It is taken as a continuous zero rate.")
    frame = dated(table, {"rate": rate}, reading)
    frame.insert(1, "maturity", _years(table, term, form, reading) if term else 1.0)
    return drop(frame, ~(frame["maturity"] >= 0), "no maturity", reading.dropped)


def _years(table: Table, column: str, form: RatesForm, reading: Reading) -> pd.Series:
    def spelt(words: pd.Series) -> pd.Series:
        words = words.replace(["on", "o/n", "overnight"], "1d")
        return words.map(lambda word: next(iter(_tenors([normalise(word)])), np.nan)).astype(float)

    if cells.mostly(table, r".*[a-z]", column):
        return cells.converted(table, column, spelt, "which is not a tenor like 3M. Fix the cell.")
    values = cells.numbers(table, column)
    header = "days" if "days" in table.used else column
    named = next((unit for unit, name in _UNITS.items() if re.search(name, header)), None)
    unit = form.maturity_unit or named or _unit_of(values, table, column)
    years = values / _PER_YEAR[unit[0]]
    if (bad := years > _LONGEST_YEARS).any() and unit != "days":
        table.refuse(column, bad, f"which is not in {unit}. Set rates.maturity_unit.")
    if column != unit:
        reading.note(f"{column!r} is in {unit}.")
    return years


def _unit_of(values: pd.Series, table: Table, column: str) -> str:
    """Years, unless whole numbers such as 1, 3, 6 and 12 may as well be months or days."""
    terms, longest = set(values.dropna()), values.max()
    like_months = {3, 6, 12} <= terms and not terms & {5, 10}
    if longest > _LONGEST_YEARS or (any(term % 1 for term in terms) and not like_months):
        return "years"
    if (terms & {5, 10} and longest in range(5, 55, 5)) or (column == "maturity" and longest <= 5):
        return "years"
    raise InputError(
        f"{table.name}: {table.headers[column]!r} runs from {values.min():g} to {longest:g}, which "
        "may be days, months or years. Set rates.maturity_unit to one of these, as in:"
        + table.remedy("maturity_unit", "months")
    )


def _when_known(frame: pd.DataFrame, names: tuple[str, ...], reading: Reading) -> pd.DataFrame:
    """FRED dates the average of a month, a quarter or a year on its first day."""
    is_fred = "observation_date" in names or any(
        name.startswith("dgs") or _BILL.fullmatch(name) or name in _OVERNIGHT for name in names
    )
    firsts = frame["date"].nunique() > 1 and (frame["date"].dt.day == 1).all()
    if not (any(map(_MONTHLY.fullmatch, names)) or (is_fred and firsts)):
        return frame
    common = np.gcd.reduce(frame["date"].dt.month - 1, initial=12) if firsts else 1
    months = int(common) if common in _PERIODS else 1
    reading.note(f"A row averages its {_PERIODS[months]}, so it counts from the day after that.")
    return known_after_period(frame, months, reading)
