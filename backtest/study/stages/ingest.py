"""From a study's files to its quotes, each with the spot, rate and yield known at its close."""

import datetime as dt
from collections import Counter
from dataclasses import dataclass

import pandas as pd

from backtest.errors import InputError
from backtest.estimation.jumps import without_jumps
from backtest.estimation.sampling import RECENT_DAYS, current_variance, current_variance_error
from backtest.market.quotes import read_quotes
from backtest.market.reading import Reading, drop
from backtest.market.roles import FORMS, not_empty, read
from backtest.market.trading_days import span
from backtest.models.state import DAYS_PER_YEAR
from backtest.study.carry import DIVIDEND_STALE_DAYS, last_known, parity_yields, zero_rates
from backtest.study.selection import Limits
from backtest.study.settings.schema import Study
from backtest.study.settings.sections import Data, Select, is_files

_SESSION_DAYS = 6.5 / 24  # from the open to the close
_LEAD = dt.timedelta(days=210)  # holds every daily fit that bears on the first selected date


@dataclass(frozen=True)
class Inputs:
    study: Study
    readings: dict[str, Reading]  # of each role that has files
    index: pd.DataFrame  # without the jumps' variance, where the model has jumps of its own
    quotes: pd.DataFrame  # in order of date; more than the selected ones, if they are needed
    dropped: Counter[str]


def read_inputs(study: Study) -> Inputs:
    readings = _read_files(study)
    index, quotes = readings["index"].table, readings["quotes"].table
    if study.model.name == "bates" and study.model.intensity != 0:
        index = without_jumps(index)
    dropped = readings["quotes"].dropped.copy()
    days = (quotes["expiry"] - quotes["date"]).dt.days - _SESSION_DAYS * quotes["morning"]
    quotes = _with_index(study, quotes.assign(maturity=days / DAYS_PER_YEAR), index, dropped)
    return Inputs(
        study, readings, index, _with_carry(quotes, study.data, readings, dropped), dropped
    )


def _read_files(study: Study) -> dict[str, Reading]:
    """The quotes come last, so that a mistake in a small file does not wait for a large one."""
    readings = {
        role: read(source, getattr(study, role))
        for role in FORMS
        if role != "quotes" and is_files(source := getattr(study.data, role))
    }
    select = study.select
    if study.calibrates:  # to whole chains
        select = Select(start=select.start and select.start - _LEAD, end=select.end)
    elif isinstance(study.data.dividends, str):  # parity needs pairs
        select = select.model_copy(update={"kind": "both"})
    limits = Limits(select)
    quotes = read_quotes(study.data.quotes, study.quotes, limits)
    limits.confirm(quotes.table, quotes.dropped)
    return readings | {"quotes": not_empty(quotes)}


def _with_index(
    study: Study, quotes: pd.DataFrame, index: pd.DataFrame, dropped: Counter[str]
) -> pd.DataFrame:
    closes, stale_days = index.set_index("date")["close"], study.data.max_stale_days
    variance = last_known(current_variance(index), quotes["date"], stale_days)
    spot = quotes["spot"].fillna(last_known(closes, quotes["date"], stale_days))
    unknown = spot.isna() if study.calibrates else spot.isna() | variance.isna()
    if study.uncertainty.sd_variance == "estimate" and not study.calibrates:
        error = last_known(current_variance_error(index), quotes["date"], stale_days)
        quotes, unknown = quotes.assign(sd_variance=variance * error), unknown | error.isna()
    if unknown.all():
        raise InputError(
            f"The quotes ({span(quotes['date'])}) and the index ({span(index['date'])}) do not "
            f"overlap, or the index's history is too short. Give an index that starts at least "
            f"{RECENT_DAYS} days before a quote (30 to estimate sd_variance) and reaches it."
        )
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
    return drop(quotes, unknown, "no recent index value", dropped)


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
