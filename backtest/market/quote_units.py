"""The units of a file's strikes and prices, where a vendor has units of its own.

The vendor alone does not tell, since a user may have converted already, so the first rows must
agree. The keys `strike_divisor`, `price_divisor` and `price_unit` overrule.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from backtest.errors import InputError
from backtest.market.forms import QuotesForm
from backtest.market.reading import Reading
from backtest.market.symbols import INVERSE_COINS
from backtest.models.state import DAYS_PER_YEAR

_FIRST_ROWS = 100_000
_MOST_PRICE_PER_MILLE_STRIKE, _MOST_STRIKE = 0.003, 500_000
_NANO = 1e9  # Databento's fixed point
_LEAST_IN_NANO = 1e6
_UNSET = 9e18  # feeds write the largest integer, or the largest double, for no price
_IN_UNDERLYING = "Prices are in units of the underlying, and are multiplied by the spot."
_IN_CURRENCY = "Prices are in currency, and not in coin."


class QuoteUnits(NamedTuple):
    strike_divisor: float
    price_divisor: float
    in_underlying: bool | None  # None where the question does not arise

    @classmethod
    def of(
        cls, options: pd.DataFrame, form: QuotesForm, vendor: str | None, symbol: str | None
    ) -> "QuoteUnits":
        first = options[:_FIRST_ROWS]
        is_fixed_point = vendor == "Databento" and first["ask"].median() >= _LEAST_IN_NANO
        price = form.price_divisor or (_NANO if is_fixed_point else 1)
        first = first.assign(ask=first["ask"] / price)
        if is_fixed_point and first["strike"].median() >= _LEAST_IN_NANO:
            strike = form.strike_divisor or _NANO
        else:
            strike = form.strike_divisor or (1000 if _is_per_mille(first, vendor) else 1)
        in_underlying = True if form.price_unit == "underlying" else None
        if not form.price_unit and symbol in INVERSE_COINS:
            in_underlying = _is_in_coin(first.assign(strike=first["strike"] / strike))
        return cls(strike, price, in_underlying)

    def applied(self, options: pd.DataFrame, reading: Reading) -> pd.DataFrame:
        """Prices in the underlying are only marked, since the spot may come from other rows."""
        for name in ("bid", "ask"):
            if (is_unset := options[name] >= _UNSET).any():
                options[name] = options[name].mask(is_unset)
        if self.strike_divisor != 1:
            reading.note(f"Strikes are divided by {self.strike_divisor:,.12g}.")
            options["strike"] /= self.strike_divisor
        if self.price_divisor != 1:
            reading.note(f"Prices are divided by {self.price_divisor:,.12g}.")
            options[["bid", "ask"]] /= self.price_divisor
        if self.in_underlying is not None:
            reading.note(_IN_UNDERLYING if self.in_underlying else _IN_CURRENCY)
            reading.price_units.add("underlying" if self.in_underlying else "currency")
        if self.in_underlying:
            options["in_underlying"] = 1.0
        return options


def refuse_mixed_units(reading: Reading) -> None:
    if len(reading.price_units) > 1:
        raise InputError(
            "Some files of the quotes seem to have prices in coin, and others in currency. Give "
            'them one unit, and set quotes.price_unit to "underlying" or "currency".'
        )


def _level(options: pd.DataFrame) -> pd.Series:
    return options.get("spot", options.get("forward", pd.Series(np.nan, options.index)))


def _is_per_mille(options: pd.DataFrame, vendor: str | None) -> bool:
    strike, spot = options["strike"].median(), _level(options)
    if spot.notna().any():
        return bool(200 < strike / spot.median() < 5000)
    cheap = options["ask"].max() < _MOST_PRICE_PER_MILLE_STRIKE * strike
    return bool(cheap and (vendor == "OptionMetrics" or strike > _MOST_STRIKE))


def _is_in_coin(options: pd.DataFrame) -> bool:
    """Whether most asks, taken in coin, are below the price at a volatility of about 250%."""
    years = ((options["expiry"] - options["date"]).dt.days + 2).clip(lower=1) / DAYS_PER_YEAR
    intrinsic = (options["strike"] / _level(options) - 1).abs().fillna(1)
    priced = options["ask"] > 0
    return bool((options["ask"] < intrinsic + np.sqrt(years))[priced].mean() > 0.5)
