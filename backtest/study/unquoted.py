"""The conformal band of any call or put on a date of a run, whether or not it was quoted."""

import datetime as dt
import warnings
from collections import Counter
from contextlib import suppress

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from backtest.arrays import concatenated, taken
from backtest.bands.conformal import CONFORMAL, READS, model_view
from backtest.bands.earlier_quotes import with_earlier_quotes
from backtest.errors import BacktestWarning, InputError, choice, number
from backtest.formula.black_scholes import implied_volatilities
from backtest.market.calendars import Calendar, recorded_calendar
from backtest.market.trading_days import day_numbers
from backtest.market.unquoted_terms import unquoted_terms
from backtest.messages import counted
from backtest.models.payoffs import Call, Put
from backtest.models.state import MAX_MATURITY, Chain
from backtest.pricing.bounds import bounds
from backtest.results.run import Day, Run, dated_results, nearest
from backtest.study.planning.selection import within_limits
from backtest.study.relearning import Relearning
from backtest.study.settings.sections import Select
from backtest.study.tasks.clean import as_frame, as_table
from backtest.study.tasks.learn import fitted_variances
from backtest.threads import one_thread
from backtest.variables import LABELS, MARKET, OUTPUTS, PRICE, Status, Variable, at_level

_ENDS = {
    f"{CONFORMAL.prefix}{side}": Variable(PRICE, f"{side.title()} end of the conformal band")
    for side in ("lower", "upper")
}


def conformal_band(
    run: Run,
    date: Day = None,
    *,
    kind: ArrayLike,
    strike: ArrayLike,
    expiry: ArrayLike,
    morning: ArrayLike = False,
) -> xr.Dataset:
    """The run's conformal band for these contracts, on `date` or on its last, at every level.

    Each keyword is one value or a sequence. The result has `adapted_lower` and `adapted_upper`
    along `level` and `quote`, and the model's `price`. Like the stored band it uses no option
    price of the date itself, and for a quoted contract the two agree.
    """
    if not run.results.attrs["adapt"]:
        raise InputError(f"{run.folder} has no conformal band. Set uncertainty.adapt = true.")
    run.inputs(date)  # it refuses a date that the run lacks
    results = dated_results(run)
    stored = results.quotes(nearest(results.dates, date))
    day = stored["date"].iloc[0]
    if stored["status"].iloc[0] != Status.DONE:
        raise InputError(f"{day:%Y-%m-%d} is not priced. Give another date, or resume the run.")
    calendar = recorded_calendar(run.results.attrs)
    contracts = _contracts(day, calendar, kind=kind, strike=strike, expiry=expiry, morning=morning)

    today = f"{day:%Y-%m-%d}"
    again = Relearning(run, today)
    lesson, learnt, market = again.lesson, again.block_of(today), again.market(today, today)
    if run.results.attrs["source"] == "index":  # a calibrated study reads whole chains
        _warn_of_unread(contracts, lesson.select)
    start = int(market["date"].searchsorted(np.datetime64(today)))
    quoted = as_frame(taken(market, slice(start, None)))
    asked = contracts.assign(**unquoted_terms(contracts, quoted, calendar), in_limits=False)
    asked = asked.assign(
        bid=np.nan, ask=np.nan, basis=np.nan, known_before=quoted["known_before"][0]
    )
    variances = fitted_variances(run.fits["variance"].to_series()) if run.fits else None
    with one_thread():
        priced = _priced(run, stored.iloc[0], asked)
        block = lesson.block(
            concatenated([taken(market, slice(start)), as_table(asked)]), learnt.surfaces
        )
        earlier = {
            n: each for n, each in block.surfaces.items() if n < day_numbers(market["date"])[-1]
        }
        quotes = with_earlier_quotes(block.quotes, start, earlier, calendar)
        block = block._replace(quotes=quotes | as_table(priced.filter(["kind", *READS])))
        block.quotes.update(model_view(block, variances))
        assert CONFORMAL.learner
        columns = CONFORMAL.learner.apply(block, learnt.learnt.table(f"{CONFORMAL.name}-states"))

    main, levels = lesson.levels[0], sorted(lesson.levels)
    variables = {}
    for name, about in _ENDS.items():
        names = [name if level == main else at_level(name, level) for level in levels]
        ends = [columns[each] for each in names]
        variables[name] = (("level", "quote"), ends, about.attributes)
    described = LABELS | MARKET | OUTPUTS
    labels, values = (
        {name: ("quote", priced[name].to_numpy(), described[name].attributes) for name in names}
        for names in (LABELS, ("morning", "maturity", "spot", "price"))
    )
    return xr.Dataset(variables | values, labels | {"level": levels}, run.results.attrs)


def _contracts(day: pd.Timestamp, calendar: Calendar, **terms: ArrayLike) -> pd.DataFrame:
    try:
        columns = np.broadcast_arrays(*(np.array(v, ndmin=1) for v in terms.values()))
        table = pd.DataFrame(dict(zip(terms, columns, strict=True)))
    except ValueError as error:
        raise InputError(f"Give {', '.join(terms)} one value each, or equally many.") from error
    if table.empty:
        raise InputError("No contract is given. Give at least one strike.")
    for kind, strike, morning in table[["kind", "strike", "morning"]].to_numpy(object):
        choice("kind", kind, ("call", "put"))
        choice("morning", morning, (True, False))
        number("strike", strike, above=0)
    expiry = np.array([_expiry(value, day, calendar) for value in table["expiry"]])
    table = table.assign(date=day.as_unit("s"), expiry=expiry)
    return table.astype({"strike": float, "morning": bool})


def _expiry(value: object, day: pd.Timestamp, calendar: Calendar) -> np.datetime64:
    with suppress(ValueError):
        expiry = dt.datetime.fromisoformat(str(value)).date()
        settles = calendar.settlement_days(np.array([expiry], "datetime64[s]"))[0]
        if day < settles and expiry.year < day.year + MAX_MATURITY:
            return settles
    raise InputError(
        f"expiry is {str(value)!r}. Give a date after {day:%Y-%m-%d} and within {MAX_MATURITY} "
        "years, as YYYY-MM-DD."
    )


def _warn_of_unread(contracts: pd.DataFrame, select: Select) -> None:
    limits = Select(kind=select.kind, days=select.days)
    if outside := len(contracts) - len(within_limits(contracts, limits, Counter())):
        warnings.warn(
            f"{counted(outside, 'contract lies', 'contracts lie')} outside select.kind or "
            "select.days, where the band has learnt from no quotes. Run the study with a wider "
            "selection.",
            BacktestWarning,
            stacklevel=3,
        )


def _priced(run: Run, parameters: pd.Series, asked: pd.DataFrame) -> pd.DataFrame:
    """As rows of the results. `parameters` is any stored row of their date."""
    (model, uncertainty, _), found = run.inputs(parameters["date"]), []
    for row in asked.itertuples():
        # On the forward, since `bounds` takes a rate or a yield of 50% for a mistake, and a short
        # expiry's forward may imply one.
        band = bounds(
            model,
            uncertainty,
            (Put if row.kind == "put" else Call)(strike=row.strike),
            spot=row.spot * np.exp((row.rate - row.dividend) * row.maturity),
            variance=parameters["variance"],
            maturity=row.maturity,
            engine="pde",
        )
        found.append(np.exp(-row.rate * row.maturity) * np.r_[band.price, band.lower, band.upper])
    price, lower, upper = np.transpose(found)
    priced = asked.assign(**parameters[parameters.index.difference(asked.columns)].to_dict())
    volatility = implied_volatilities(Chain.of(asked), price)
    return priced.assign(price=price, lower=lower, upper=upper, price_iv=volatility)
