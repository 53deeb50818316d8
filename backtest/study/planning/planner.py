"""A block's selected quotes, each with the parameters and standard errors in force at its close."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from backtest.errors import InputError
from backtest.estimation.forecast import forecast
from backtest.estimation.smiles import FEWEST_EXPIRIES, FEWEST_QUOTES
from backtest.market.calendars import Calendar
from backtest.market.reading import drop
from backtest.models.conditions import conditions
from backtest.models.heston import parameters
from backtest.models.rows import model_in, uncertainty_in
from backtest.models.uncertainty import Ellipsoid
from backtest.study.index_estimates import EstimatesByEnd, estimates_by_date
from backtest.study.planning.conversion import UNCONVERTED, at_earlier_forwards, without_dividends
from backtest.study.planning.selection import (
    Extent,
    Memory,
    chosen,
    explain_empty,
    within_limits,
)
from backtest.study.settings.whole_study import Study

_NO_FIT = "no fit of an earlier date"
_NO_FORWARD = "no implied forward of an earlier date"


@dataclass(frozen=True)
class Planner:
    """`fits` are those of each date's chain, if the study calibrates."""

    study: Study
    calendar: Calendar
    fits: pd.DataFrame | None
    estimates: EstimatesByEnd

    def quotes(self, market: pd.DataFrame, memory: Memory, dropped: Counter[str]) -> pd.DataFrame:
        """`memory` is brought up to date. An empty result may lack columns."""
        study = self.study
        quotes = within_limits(market, study.select, dropped)
        quotes = at_earlier_forwards(quotes)
        quotes = drop(quotes, quotes["dividend"].isna(), _NO_FORWARD, dropped)
        if not quotes.empty:
            with_parameters = self._estimated if self.fits is None else self._forecast
            quotes = with_parameters(quotes, memory, dropped)
        if quotes.empty:
            return quotes
        quotes = _with_conditions(quotes.assign(**study.uncertainty.given()), study.chi)
        return without_dividends(quotes, dropped) if study.data.zero_dividend else quotes

    def _estimated(
        self, quotes: pd.DataFrame, memory: Memory, dropped: Counter[str]
    ) -> pd.DataFrame:
        estimates = estimates_by_date(self.study.model, self.estimates, quotes, self.calendar)
        for problem, rows in estimates.groupby("problem"):
            quotes = drop(
                quotes, quotes["date"].isin(rows.index), f"no estimate: {problem}", dropped
            )
        if quotes.empty:
            memory["no estimate"] = estimates["message"].iloc[-1]
            return quotes
        quotes = chosen(quotes, self.study.select, self.calendar, memory, dropped)
        return quotes.join(estimates.drop(columns=["problem", "message"]), on="date")

    def _forecast(
        self, quotes: pd.DataFrame, memory: Memory, dropped: Counter[str]
    ) -> pd.DataFrame:
        assert self.fits is not None
        first_fit = self.fits.index[self.fits["problem"] == ""].min()
        quotes = drop(quotes, ~(quotes["known_before"] > first_fit), _NO_FIT, dropped)
        if not quotes.empty:
            quotes = chosen(quotes, self.study.select, self.calendar, memory, dropped)
        if quotes.empty:
            return quotes
        fits = self.fits.loc[: quotes["date"].iloc[-1]]
        expected = forecast(
            fits, quotes["date"], quotes["spot"], quotes["known_before"], self.calendar
        )
        return quotes.assign(**expected, **{"lambda": 0.0})


def why_none_is_left(
    study: Study,
    dropped: Mapping[str, int],
    fits: pd.DataFrame | None,
    no_estimate: str,
    extent: Extent | None,
) -> InputError:
    is_thin = fits is not None and (fits["problem"] == "thin chain").all()
    if (days := study.model.fit_days) and extent and is_thin:
        return InputError(
            f"model.fit_days = {list(days)} leaves too few quotes: no date has {FEWEST_QUOTES} "
            f"usable ones near the money on {FEWEST_EXPIRIES} such expiries. The quotes have "
            f"{extent.fewest_days} to {extent.most_days} days to expiry. Widen it."
        )
    if UNCONVERTED in dropped:
        return InputError("No quote has an implied volatility. Set data.zero_dividend = false.")
    if no_estimate:
        return InputError(no_estimate)
    if _NO_FORWARD in dropped and _NO_FIT not in dropped:
        return InputError(
            "A forward that is implied from option prices, by parity or by the vendor, serves "
            "only later dates, and no selected date has an earlier one. Give quotes of more "
            "dates, an earlier select.start, or a dividend yield."
        )
    if _NO_FIT not in dropped and (error := explain_empty(dropped, extent)):
        return error
    cause = tally(fits) or "it is the first"
    return InputError(
        f"No selected date has a fit of an earlier date ({cause}). "
        "Give quotes of more dates, each with at least ten near the money on two expiries "
        'that are two weeks or more away; or set model.source = "index".'
    )


def tally(fits: pd.DataFrame | None) -> str:
    """How many chains gave no fit, for each reason."""
    counts = {} if fits is None else fits["problem"][fits["problem"] != ""].value_counts()
    return ", ".join(f"{problem}: {count:,}" for problem, count in counts.items())


def _with_conditions(quotes: pd.DataFrame, chi: float) -> pd.DataFrame:
    derived = {}
    for row in quotes.drop_duplicates("date").to_dict("records"):
        model = model_in(row)
        flags = conditions(parameters(model), Ellipsoid.around(model, uncertainty_in(row, chi)))
        derived[row["date"]] = flags | {"theta": model.theta}
    return quotes.join(pd.DataFrame.from_dict(derived, orient="index", dtype=float), on="date")
