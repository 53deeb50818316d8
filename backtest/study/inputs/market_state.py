"""Give each quote its maturity, and the spot, variance, rate and yield known at its close."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd

from backtest.errors import InputError
from backtest.estimation.jumps import without_jumps
from backtest.estimation.sampling import current_variance, current_variance_error
from backtest.market.calendars import Calendar
from backtest.market.quote_table import EXTRAS, nearest_forwards
from backtest.market.reading import Reading, drop
from backtest.market.times_of_day import maturities, precedes_close
from backtest.market.trading_days import last_known, span
from backtest.study.inputs.carry import DIVIDEND_STALE_DAYS, parity_yields, zero_rates
from backtest.study.inputs.lag import Yields, earlier_yields
from backtest.study.planning.selection import UNPAIRED
from backtest.study.settings.whole_study import Study

_CARRY = {"rate": "rates", "dividend": "dividends"}  # a quote's column, and its key in [data]
_NO_INDEX = pd.DataFrame({"date": np.array([], "datetime64[s]"), "close": [], "rv": []})


class MarketState:
    """`index` is without the jumps' variance, where the model has jumps of its own."""

    def __init__(self, study: Study, readings: Mapping[str, Reading], calendar: Calendar) -> None:
        self._study, self._readings, self._calendar = study, readings, calendar
        self.index = readings["index"].table if "index" in readings else _NO_INDEX
        if study.model.has_jumps:
            self.index = without_jumps(self.index, calendar)
        self._closes = self.index.set_index("date")["close"]
        self._variance = current_variance(self.index, calendar)
        self._variance_error = None
        if study.measures_variance_error:
            self._variance_error = current_variance_error(self.index, calendar)

    def with_index(self, quotes: pd.DataFrame, dropped: Counter[str]) -> pd.DataFrame:
        """Add each quote's maturity, spot and variance.

        A quote from before the close knows the index only up to the day before. A date has one
        variance, so one such quote sets the variance of its whole date back by a day.
        """
        date, stale_days = quotes["date"], self._study.data.max_stale_days
        is_early, day = precedes_close(quotes, self._calendar), pd.Timedelta(days=1).as_unit("s")
        common_date = date.mask(date.isin(date[is_early]), date - day)
        variance = last_known(self._variance, common_date, stale_days)
        close = last_known(self._closes, date, 0).mask(is_early)
        fresh = quotes["spot"].fillna(close)
        if "forward" in quotes:
            fresh = fresh.fillna(nearest_forwards(date, quotes["expiry"], quotes["forward"]))
        spot = fresh.fillna(last_known(self._closes, date.mask(is_early, date - day), stale_days))
        unknown = spot.isna() if self._study.calibrates else spot.isna() | variance.isna()
        if self._variance_error is not None:
            error = last_known(self._variance_error, common_date, stale_days)
            quotes, unknown = quotes.assign(sd_variance=variance * error), unknown | error.isna()
        quotes = quotes.assign(
            maturity=maturities(quotes, self._calendar),
            variance=variance,
            spot=spot,
            index_date=common_date,
            stale_spot=fresh.isna(),
            spot_gap=(spot / close - 1).abs(),
        )
        reason = "no recent index value" if len(self.index) else "no spot"
        return drop(quotes, unknown, reason, dropped)

    def with_carry(
        self, quotes: pd.DataFrame, dropped: Counter[str], yields: Yields
    ) -> tuple[pd.DataFrame, Yields]:
        """Fill in the rate and the dividend yield where the quotes have no such column or forward.

        With parity, `yields` are those of the dates before, and come back for the dates after.
        `earlier_dividend` is then the last known date's, and stands in where `is_unpaired`.
        """
        for column in _CARRY:
            if quotes.empty:
                break
            given = quotes[column]
            if column == "dividend" and "forward" in quotes:
                growth = np.log(quotes["forward"] / quotes["spot"]) / quotes["maturity"]
                given = given.fillna(quotes["rate"] - growth)
            quotes = quotes.assign(**{column: given.fillna(self._known(column, quotes))})
            if isinstance(getattr(self._study.data, _CARRY[column]), str):
                earlier, yields = earlier_yields(quotes, yields)
                quotes = quotes.assign(
                    is_unpaired=quotes[column].isna(),
                    dividend=quotes[column].fillna(earlier),
                    earlier_dividend=given.fillna(earlier),
                )
            quotes = drop(quotes, quotes[column].isna(), self.lack(column), dropped)
        return quotes.drop(columns=EXTRAS, errors="ignore"), yields

    def why_none_is_left(self, dates: str, dropped: Mapping[str, int]) -> InputError:
        for column, key in reversed(_CARRY.items()):
            if self.lack(column) in dropped:
                names = "'dividend' or 'forward'" if column == "dividend" else repr(column)
                return InputError(
                    f"The quotes ({dates}) have {self.lack(column)}. Set data.{key} to a number "
                    f"or to a file that covers them, or give them a column {names}."
                )
        if self.index.empty:
            return InputError(
                f"The quotes ({dates}) have no spot, and data.index is missing. Name the index's "
                "file, or set quotes.columns.spot to the column with the underlying's price."
            )
        return InputError(
            f"The quotes ({dates}) and the index ({span(self.index['date'])}) do not overlap, or "
            f"the index's history is too short. Give an index that starts at least "
            f"{self._calendar.days_per_week} days before a quote (30 to estimate sd_variance) and "
            "reaches it."
        )

    def _known(self, column: str, quotes: pd.DataFrame) -> pd.Series:
        key, stale_days = _CARRY[column], self._study.data.max_stale_days
        source = getattr(self._study.data, key)
        if isinstance(source, str):
            return parity_yields(quotes)
        if key not in self._readings:
            return pd.Series(source, quotes.index, dtype=float)
        if column == "rate":
            return zero_rates(quotes, self._readings[key], stale_days)
        yields = self._readings[key].table.set_index("date")["dividend"]
        return last_known(yields, quotes["date"], max(stale_days, DIVIDEND_STALE_DAYS))

    def lack(self, column: str) -> str:
        """The reason under which quotes without a rate or a dividend are dropped."""
        if isinstance(getattr(self._study.data, _CARRY[column]), str):
            return UNPAIRED
        return f"no recent {column}"
