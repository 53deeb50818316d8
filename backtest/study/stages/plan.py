"""The quotes that a study prices, each with the parameters and errors in force at its close."""

from collections import Counter
from dataclasses import dataclass

import pandas as pd

from backtest.analysis.look_ahead import look_ahead_cause
from backtest.bands.naive import with_naive_prices, with_naive_volatilities
from backtest.errors import InputError
from backtest.estimation.forecast import forecast
from backtest.estimation.from_index import LIMITS
from backtest.market.reading import Reading, drop
from backtest.market.trading_days import span
from backtest.models.conditions import conditions
from backtest.models.heston import parameters
from backtest.models.rows import model_in, uncertainty_in
from backtest.models.uncertainty import Ellipsoid
from backtest.study.conversion import without_dividends
from backtest.study.index_estimates import estimates_by_date
from backtest.study.selection import chosen, within_limits
from backtest.study.settings.schema import Study
from backtest.study.stages.ingest import Inputs

_GAP = 0.01  # between the spot and the close


@dataclass(frozen=True)
class Plan:
    quotes: pd.DataFrame  # in order of date
    dropped: Counter[str]
    warnings: list[str]
    readings: dict[str, Reading]


def make_plan(inputs: Inputs, fits: pd.DataFrame | None = None) -> Plan:
    """`fits` are those of each date's chain, if the study calibrates."""
    study, dropped = inputs.study, inputs.dropped.copy()
    quotes = within_limits(inputs.quotes, study.select, dropped)
    quotes = with_naive_volatilities(quotes, study.level)
    if fits is None:
        estimates = estimates_by_date(study.model, inputs.index, quotes["date"])
        for problem, dates in estimates.groupby("problem").groups.items():
            quotes = drop(quotes, quotes["date"].isin(dates), f"no estimate: {problem}", dropped)
        quotes = chosen(quotes, study.select, dropped)
        quotes = quotes.join(estimates.drop(columns="problem"), on="date")
    else:
        quotes = chosen(_after_first_fit(quotes, fits, dropped), study.select, dropped)
        quotes = quotes.assign(**forecast(fits, quotes["date"], quotes["spot"]), **{"lambda": 0.0})
    quotes = _with_conditions(quotes.assign(**study.uncertainty.given()), study.chi)
    if study.data.zero_dividend:
        quotes = without_dividends(quotes, dropped)
    quotes = with_naive_prices(quotes).reset_index(drop=True)
    warnings = [warning for reading in inputs.readings.values() for warning in reading.warnings]
    return Plan(quotes, dropped, warnings + _warnings(study, quotes, fits), inputs.readings)


def _after_first_fit(
    quotes: pd.DataFrame, fits: pd.DataFrame, dropped: Counter[str]
) -> pd.DataFrame:
    early = ~(quotes["date"] > fits.index[fits["problem"] == ""].min())
    if early.all():
        raise InputError(
            f"No selected date has a fit of an earlier date ({_tally(fits) or 'it is the first'}). "
            "Give quotes of more dates, each with at least ten near the money on two expiries that "
            'are two weeks or more away; or set model.source = "index".'
        )
    return drop(quotes, early, "no fit of an earlier date", dropped)


def _tally(fits: pd.DataFrame) -> str:
    counts = fits["problem"][fits["problem"] != ""].value_counts()
    return ", ".join(f"{problem}: {count:,}" for problem, count in counts.items())


def _with_conditions(quotes: pd.DataFrame, chi: float) -> pd.DataFrame:
    derived = {}
    for row in quotes.drop_duplicates("date").to_dict("records"):
        model = model_in(row)
        flags = conditions(parameters(model), Ellipsoid.around(model, uncertainty_in(row, chi)))
        derived[row["date"]] = flags | {"theta": model.theta}
    return quotes.join(pd.DataFrame.from_dict(derived, orient="index", dtype=float), on="date")


def _warnings(study: Study, quotes: pd.DataFrame, fits: pd.DataFrame | None) -> list[str]:
    warnings = []
    if study.looks_ahead:
        warnings.append(f"These results look ahead: {look_ahead_cause(study.resolved())}.")
    if not quotes.filter(regex="^sd_(?!rate)").any(axis=None):
        warnings.append("Only the rate is uncertain: the study gives neither sd_kappa nor sd_beta.")
    if study.scheme:
        warnings.append("The paper's schemes are not converged: their errors leave out their bias.")
    if study.scheme and study.scheme.driver != "optimal":
        warnings.append(f"With the {study.scheme.driver} driver, lower and upper are not bounds.")
    if study.data.zero_dividend:
        warnings.append("Bids and asks are converted to prices without dividends.")
    if study.model.given_jumps() and study.uncertainty.sd_intensity is None:
        warnings.append("The jumps are taken as certain: the study gives no sd_intensity.")
    held, stale, far = quotes["on_boundary"] > 0, quotes["stale_spot"], quotes["spot_gap"] > _GAP
    if fits is None:
        on_dates = {f"the estimate was held at kappa + sigma lambda = 0, {LIMITS}.": held}
    else:
        on_dates = {
            "the fit was held at the limit of a parameter's range.": held,
            f"an older fit stands in for a missing one ({_tally(fits)}).": quotes["fallback"] > 0,
        }
    on_dates |= {
        "the spot is an earlier day's close. Give the quotes a spot column.": stale,
        f"the quotes' spot is over {_GAP:.0%} from the index's close. Check both files.": far,
    }
    for what, rows in on_dates.items():
        if rows.any():
            dates = quotes.loc[rows, "date"]
            warnings.append(f"On {dates.nunique()} of the dates ({span(dates)}) {what}")
    return warnings
