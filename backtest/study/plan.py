"""From a study's files to one table: each quote to price, with all that was known at its close."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from backtest.errors import InputError
from backtest.estimation.sampling import RECENT_DAYS, current_variance
from backtest.market.dividends import read_dividends
from backtest.market.index import read_index
from backtest.market.quotes import drop, read_quotes
from backtest.market.rates import read_rates
from backtest.study.conversion import without_dividends
from backtest.study.estimates import parameters_by_date
from backtest.study.selection import chosen, span, within_limits
from backtest.study.settings import Data, Study

DAYS_PER_YEAR = 365
_DIVIDEND_STALE_DAYS = 185  # yields come monthly or quarterly, and move slowly
_SPOT_GAP = 0.02


@dataclass(frozen=True)
class Plan:
    quotes: pd.DataFrame  # in order of date
    dropped: Counter[str]
    warnings: list[str]
    history: dict[str, pd.DataFrame]  # the index and all usable quotes, as they were read


def make_plan(study: Study) -> Plan:
    index = read_index(study.data.index)
    quotes, dropped = read_quotes(study.data.quotes)
    if quotes.empty:
        reasons = "; ".join(f"{count}: {reason}" for reason, count in dropped.items()) or "no rows"
        raise InputError(f"data.quotes holds no usable quote ({reasons}). Check its columns.")

    history = {"index": index, "quotes": quotes}
    quotes = within_limits(quotes, study.select, dropped)
    quotes = quotes.assign(maturity=(quotes["expiry"] - quotes["date"]).dt.days / DAYS_PER_YEAR)
    quotes = _with_index(quotes, index, study.data.max_stale_days, dropped)
    quotes = _with_carry(quotes, study.data, dropped)

    parameters = parameters_by_date(study, index, quotes["date"])
    for problem, dates in parameters.groupby("problem").groups.items():
        quotes = drop(quotes, quotes["date"].isin(dates), f"no estimate: {problem}", dropped)
    quotes = chosen(quotes, study.select, dropped).join(parameters, on="date")
    if study.data.zero_dividend:
        quotes = without_dividends(quotes, dropped)
    return Plan(quotes.reset_index(drop=True), dropped, _warnings(study, quotes), history)


def last_known(series: pd.Series, dates: pd.Series, stale_days: int) -> pd.Series:
    """The value on or before each date, unless it is older than `stale_days`."""
    found = series.dropna().reindex(dates, method="ffill", tolerance=pd.Timedelta(days=stale_days))
    return found.set_axis(dates.index)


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
            f"The median strike is {ratio:.3g} times the spot. Give strikes and spots, or the "
            "index's closes, in the same units."
        )
    quotes = quotes.assign(
        variance=variance,
        spot=spot,
        stale_spot=quotes["spot"].isna() & ~quotes["date"].isin(closes.dropna().index),
        spot_gap=(spot / last_known(closes, quotes["date"], 0) - 1).abs(),
    )
    return drop(quotes, variance.isna() | spot.isna(), "no recent index value", dropped)


def _with_carry(quotes: pd.DataFrame, data: Data, dropped: Counter[str]) -> pd.DataFrame:
    """Fill in the rate and the dividend yield where the quotes have none of their own."""
    for column, key, source in (
        ("rate", "rates", data.rates),
        ("dividend", "dividends", data.dividends),
    ):
        if source is None:
            known = pd.Series(np.nan, quotes.index)
        elif isinstance(source, float):
            known = pd.Series(source, quotes.index)
        elif column == "rate":
            known = _rates(quotes, read_rates(source), data.max_stale_days)
        else:
            yields = read_dividends(source).set_index("date")["dividend"]
            known = last_known(
                yields, quotes["date"], max(data.max_stale_days, _DIVIDEND_STALE_DAYS)
            )
        quotes = quotes.assign(**{column: quotes[column].fillna(known)})
        if quotes[column].isna().all():
            raise InputError(
                f"No {column} is known for the quotes ({span(quotes['date'])}). Set data.{key} "
                f"to a number or to a file that covers them, or add a column {column!r} to them."
            )
        quotes = drop(quotes, quotes[column].isna(), f"no recent {column}", dropped)
    return quotes


def _rates(quotes: pd.DataFrame, curves: pd.DataFrame, stale_days: int) -> pd.Series:
    """Each quote's zero rate: linear between the curve's maturities, flat beyond them."""
    zeros = curves.set_index("date")
    rows = last_known(pd.Series(np.arange(len(zeros)), zeros.index), quotes["date"], stale_days)
    tenors, values = zeros.columns.to_numpy(dtype=float), zeros.to_numpy()
    maturity, rates = quotes["maturity"].to_numpy(), np.full(len(quotes), np.nan)
    for row, places in rows.groupby(rows).indices.items():
        rates[places] = np.interp(maturity[places], tenors, values[int(row)])
    return pd.Series(rates, quotes.index)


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
