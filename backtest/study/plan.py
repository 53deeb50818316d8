"""From a study's files to one table: each quote to price, with all that was known at its close."""

from collections import Counter
from dataclasses import dataclass

import pandas as pd

from backtest.errors import InputError
from backtest.estimation.sampling import RECENT_DAYS, current_variance
from backtest.market.quotes import read_quotes
from backtest.market.reading import Reading, drop
from backtest.market.roles import FORMS, not_empty, read
from backtest.market.trading_days import span
from backtest.models.state import DAYS_PER_YEAR
from backtest.models.uncertainty import confidence_level
from backtest.study.carry import DIVIDEND_STALE_DAYS, last_known, parity_yields, zero_rates
from backtest.study.conversion import without_dividends
from backtest.study.estimates import parameters_by_date
from backtest.study.selection import Limits, chosen
from backtest.study.settings import Data, Study, is_files
from backtest.study.yardstick import with_naive_prices, with_naive_volatilities

_SESSION_DAYS = 6.5 / 24  # from the open to the close
_SPOT_GAP = 0.01


@dataclass(frozen=True)
class Plan:
    quotes: pd.DataFrame  # in order of date
    dropped: Counter[str]
    warnings: list[str]
    readings: dict[str, Reading]  # of each role that has files


def make_plan(study: Study) -> Plan:
    readings = _read_files(study)
    index, quotes = readings["index"].table, readings["quotes"].table
    dropped = readings["quotes"].dropped.copy()
    days = (quotes["expiry"] - quotes["date"]).dt.days - _SESSION_DAYS * quotes["morning"]
    quotes = quotes.assign(maturity=days / DAYS_PER_YEAR)
    quotes = _with_index(quotes, index, study.data.max_stale_days, dropped)
    quotes = _with_carry(quotes, study.data, readings, dropped)

    parameters = parameters_by_date(study, index, quotes["date"])
    for problem, dates in parameters.groupby("problem").groups.items():
        quotes = drop(quotes, quotes["date"].isin(dates), f"no estimate: {problem}", dropped)
    quotes = with_naive_volatilities(quotes, confidence_level(study.uncertainty.size))
    quotes = chosen(quotes, study.select, dropped).join(parameters, on="date")
    if study.data.zero_dividend:
        quotes = without_dividends(quotes, dropped)
    quotes = with_naive_prices(quotes)
    warnings = [warning for reading in readings.values() for warning in reading.warnings]
    return Plan(
        quotes.reset_index(drop=True), dropped, warnings + _warnings(study, quotes), readings
    )


def _read_files(study: Study) -> dict[str, Reading]:
    """The quotes come last, so that a mistake in a small file does not wait for a large one."""
    readings = {
        role: read(source, getattr(study, role))
        for role in FORMS
        if role != "quotes" and is_files(source := getattr(study.data, role))
    }
    needs_pairs = isinstance(study.data.dividends, str)  # "parity"
    limits = Limits(study.select.model_copy(update={"kind": "both"} if needs_pairs else {}))
    quotes = read_quotes(study.data.quotes, study.quotes, limits)
    limits.confirm(quotes.table, quotes.dropped)
    return readings | {"quotes": not_empty(quotes)}


def _with_index(
    quotes: pd.DataFrame, index: pd.DataFrame, stale_days: int, dropped: Counter[str]
) -> pd.DataFrame:
    closes = index.set_index("date")["close"]
    variance = last_known(current_variance(index), quotes["date"], stale_days)
    if variance.isna().all():
        raise InputError(
            f"The quotes ({span(quotes['date'])}) and the index ({span(index['date'])}) do not "
            f"overlap, or the index's history is too short. Give an index that starts at least "
            f"{RECENT_DAYS} days before a quote and reaches it."
        )
    spot = quotes["spot"].fillna(last_known(closes, quotes["date"], stale_days))
    if not 0.05 < (ratio := (quotes["strike"] / spot).median()) < 20:
        raise InputError(
            f"The median strike is {ratio:.4g} times the spot. Check that the index is the "
            "options' underlying, or set quotes.strike_divisor."
        )
    quotes = quotes.assign(
        variance=variance,
        spot=spot,
        stale_spot=quotes["spot"].isna() & ~quotes["date"].isin(closes.dropna().index),
        spot_gap=(spot / last_known(closes, quotes["date"], 0) - 1).abs(),
    )
    return drop(quotes, variance.isna() | spot.isna(), "no recent index value", dropped)


def _with_carry(
    quotes: pd.DataFrame, data: Data, readings: dict[str, Reading], dropped: Counter[str]
) -> pd.DataFrame:
    """Fill in the rate and the dividend yield where the quotes have none of their own."""
    for column, key in (("rate", "rates"), ("dividend", "dividends")):
        source, reason = getattr(data, key), f"no recent {column}"
        if isinstance(source, str):
            known, reason = parity_yields(quotes), "no call and put of one strike, for parity"
        elif key not in readings:
            known = pd.Series(source, quotes.index, dtype=float)
        elif column == "rate":
            known = zero_rates(quotes, readings[key], data.max_stale_days)
        else:
            yields = readings[key].table.set_index("date")["dividend"]
            known = last_known(
                yields, quotes["date"], max(data.max_stale_days, DIVIDEND_STALE_DAYS)
            )
        quotes = quotes.assign(**{column: quotes[column].fillna(known)})
        if quotes[column].isna().all():
            raise InputError(
                f"The quotes ({span(quotes['date'])}) have {reason}. Set data.{key} to a number or "
                f"to a file that covers them, or give them a column {column!r}."
            )
        quotes = drop(quotes, quotes[column].isna(), reason, dropped)
    return quotes


def _warnings(study: Study, quotes: pd.DataFrame) -> list[str]:
    warnings = []
    if study.looks_ahead:
        warnings.append('These results look ahead: window = "full" estimates on the whole index.')
    if study.model.given() and not (study.uncertainty.sd_kappa or study.uncertainty.sd_beta):
        warnings.append("Only the rate is uncertain: the study gives neither sd_kappa nor sd_beta.")
    if study.scheme:
        warnings.append("The paper's schemes are not converged: their errors leave out their bias.")
    if study.scheme and study.scheme.driver != "optimal":
        warnings.append(f"With the {study.scheme.driver} driver, lower and upper are not bounds.")
    if study.data.zero_dividend:
        warnings.append("Bids and asks are converted to prices without dividends.")
    limits = "kappa = 0, beta = 0, |rho| = 0.99 or kappa + sigma lambda = 0"
    for rows, what in (
        (quotes["on_boundary"] > 0, f"the estimate was held at {limits}."),
        (
            quotes["stale_spot"],
            "the spot is an earlier day's close. Give the quotes a spot column.",
        ),
        (
            quotes["spot_gap"] > _SPOT_GAP,
            f"the quotes' spot is over {_SPOT_GAP:.0%} from the index's close. Check both files.",
        ),
    ):
        if rows.any():
            dates = quotes.loc[rows, "date"]
            warnings.append(f"On {dates.nunique()} of the dates ({span(dates)}) {what}")
    return warnings
