"""The ways in which quotes are grouped."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from backtest.arrays import Ints
from backtest.models.state import DAYS_PER_YEAR

MATURITY_DAYS = (30, 91, 182, 365, 730)
_STRIKES = (0.8, 0.9, 0.97, 1.03, 1.1, 1.2)


class Grouping(NamedTuple):
    codes: Ints  # of each quote
    axes: dict[str, xr.Variable]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes.values())


def first_rows(dates: ArrayLike) -> Ints:
    """Where each date starts."""
    return np.unique(np.asarray(dates), return_index=True)[1]


def by_date(results: xr.Dataset) -> xr.Dataset:
    """Each date's first quote, for what all its quotes share."""
    return results.isel(quote=first_rows(results["date"]))


def groupings(results: xr.Dataset) -> dict[str, Grouping]:
    """By the ending that their statistics' names get."""
    days = np.round(results["maturity"].to_numpy() * DAYS_PER_YEAR)
    maturity = _buckets("maturity", "Days to expiry", days, MATURITY_DAYS)
    moneyness = _buckets(
        "moneyness", "Strike over spot", (results["strike"] / results["spot"]).to_numpy(), _STRIKES
    )
    years, year = np.unique(results["date"].to_numpy().astype("datetime64[Y]"), return_inverse=True)
    put = (results["kind"].to_numpy() == "put").astype(int)
    return {
        "": Grouping(np.zeros(put.size, int), {}),
        "_by_year": Grouping(year, {"year": xr.Variable("year", 1970 + years.astype(int))}),
        "_by_kind": Grouping(put, {"kind": _labels("kind", ["call", "put"], "Kind of option")}),
        "_by_maturity": maturity,
        "_by_moneyness": moneyness,
        "_by_cell": Grouping(
            maturity.codes * moneyness.shape[0] + moneyness.codes, maturity.axes | moneyness.axes
        ),
        "_by_contract": _contracts(results, put),
    }


def _buckets(name: str, description: str, values: np.ndarray, ends: tuple[float, ...]) -> Grouping:
    labels = [*(f"to {end:g}" for end in ends), "beyond"]
    return Grouping(np.searchsorted(ends, values), {name: _labels(name, labels, description)})


def _contracts(results: xr.Dataset, put: Ints) -> Grouping:
    terms = {name: results[name].to_numpy() for name in ("expiry", "morning", "strike")}
    grouped = pd.DataFrame(terms | {"put": put}).groupby(["expiry", "morning", "put", "strike"])
    keys = grouped.size().index.to_frame()
    labels = [
        f"{day}{' AM' * int(morning)} {strike:.10g} {'put' if is_put else 'call'}"
        for day, morning, strike, is_put in zip(
            keys["expiry"].astype(str), keys["morning"], keys["strike"], keys["put"], strict=True
        )
    ]
    return Grouping(
        grouped.ngroup().to_numpy(),
        {"contract": _labels("contract", labels, "Expiry, strike and kind")},
    )


def _labels(name: str, labels: list[str], description: str) -> xr.Variable:
    return xr.Variable(name, np.array(labels, object), {"description": description})
