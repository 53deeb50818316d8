"""Where the market stands when an option is priced, and how long the option has to run."""

import math
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from backtest.arrays import Bools, Columns, Floats, Ints
from backtest.errors import InputError, number

if TYPE_CHECKING:
    import pandas as pd

DAYS_PER_YEAR = 365
MAX_MATURITY = 50


def minutes(maturity: Floats) -> Ints:
    """Maturities in years as whole minutes, which are safe to use as keys."""
    return np.round(maturity * DAYS_PER_YEAR * 24 * 60).astype(int)


def on_curve(maturity: Floats | float, maturities: ArrayLike, rates: ArrayLike) -> Floats:
    """The zero rate or dividend yield to `maturity`, from those to the ascending `maturities`.

    Rate times maturity is linear between them, and so are the logs of the discount factor and of
    the forward. Before the first and after the last the rate is flat. Whatever prices a contract
    that is not quoted takes its rate and its forward from this curve.
    """
    known = np.asarray(maturities, float)
    within = np.clip(maturity, known[0], known[-1])
    return np.interp(within, known, known * np.asarray(rates, float)) / within


@dataclass(frozen=True, kw_only=True)
class State:
    """One spot and variance, with the rate and the dividend yield up to one maturity."""

    spot: float
    variance: float
    maturity: float
    rate: float
    dividend: float

    def __post_init__(self) -> None:
        checked = {
            "spot": number("spot", self.spot, above=0),
            "variance": number("variance", self.variance, at_least=0),
            "maturity": number("maturity", self.maturity, above=0),
            "rate": number("rate", self.rate),
            "dividend": number("dividend", self.dividend),
        }
        if checked["maturity"] > MAX_MATURITY:
            raise InputError(f"maturity is {self.maturity:g}. Give years, up to {MAX_MATURITY}.")
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def forward(self) -> float:
        return self.spot * math.exp((self.rate - self.dividend) * self.maturity)

    @property
    def discount(self) -> float:
        return math.exp(-self.rate * self.maturity)


@dataclass(frozen=True, kw_only=True)
class Chain:
    """Many calls and puts, as arrays of one length."""

    put: Bools
    strike: Floats
    spot: Floats
    variance: Floats
    maturity: Floats
    rate: Floats
    dividend: Floats

    @classmethod
    def single(cls, strike: float, put: bool, state: State) -> "Chain":
        columns = {name: np.array([value]) for name, value in vars(state).items()}
        return cls(put=np.array([put]), strike=np.array([float(strike)]), **columns)

    @classmethod
    def of(cls, quotes: "pd.DataFrame | Columns") -> "Chain":
        numbers = {
            f.name: np.asarray(quotes[f.name], float) for f in fields(cls) if f.name != "put"
        }
        put = quotes["put"] if "put" in quotes else quotes["kind"] == "put"
        return cls(put=np.asarray(put), **numbers)

    def take(self, rows: "Ints | Bools | slice") -> "Chain":
        return Chain(**{name: column[rows].copy() for name, column in vars(self).items()})

    def __len__(self) -> int:
        return self.strike.size

    @property
    def forward(self) -> Floats:
        return self.spot * np.exp((self.rate - self.dividend) * self.maturity)

    @property
    def discount(self) -> Floats:
        return np.exp(-self.rate * self.maturity)

    @property
    def moneyness(self) -> Floats:
        """x = log(F / K)."""
        return np.log(self.forward / self.strike)

    def state(self, i: int | np.integer) -> State:
        return State(
            spot=self.spot[i],
            variance=self.variance[i],
            maturity=self.maturity[i],
            rate=self.rate[i],
            dividend=self.dividend[i],
        )
