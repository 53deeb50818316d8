"""What `bounds` returns."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from backtest.errors import InputError
from backtest.formula.black_scholes import implied_volatilities
from backtest.models.payoffs import Call, Put
from backtest.models.state import Chain, State
from backtest.models.worst_case import WorstCase

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, kw_only=True)
class Bounds:
    """The result of `bounds`. Its fields have the meanings that they have in a run's results.

    `price_se` is 0 where the price is a formula's. What an engine does not compute is NaN.
    """

    price: float
    lower: float
    upper: float
    lower_se: float
    upper_se: float
    price_se: float = 0.0
    formula_lower: float = math.nan
    formula_upper: float = math.nan
    lower_delta: float = math.nan
    upper_delta: float = math.nan
    lower_variance_delta: float = math.nan
    upper_variance_delta: float = math.nan
    price_iv: float = math.nan
    lower_iv: float = math.nan
    upper_iv: float = math.nan
    _worst_case: WorstCase | None = field(default=None, repr=False, compare=False)

    def worst_case(self, *, time: ArrayLike, spot: ArrayLike, variance: ArrayLike) -> "xr.Dataset":
        """The parameters that attain each bound, on a grid of future times and states.

        `time` is in years from today, before the maturity.
        """
        import xarray as xr

        if self._worst_case is None:
            raise InputError(
                "The worst case is known on a grid only for one asset under Heston's or Bates's "
                "model, with an Uncertainty that leaves the jumps' sizes certain."
            )
        axes = {"time": time, "spot": spot, "variance": variance}
        coords = {name: np.atleast_1d(np.asarray(axis, dtype=float)) for name, axis in axes.items()}
        values = self._worst_case.on(*coords.values())
        names = ["rate", "kappa", "beta"]
        if self._worst_case.model.has_jumps:
            names.append("intensity")
        return xr.Dataset(
            {name: (("side", *axes), v) for name, v in zip(names, values, strict=False)},
            coords={"side": ["lower", "upper"], **coords},
        )


def volatilities(payoff: object, state: State, prices: ArrayLike) -> dict[str, float]:
    """The implied volatilities of the price and both bounds. Only calls and puts have them."""
    if not isinstance(payoff, Call | Put):
        return {}
    chain = Chain.single(payoff.strike, isinstance(payoff, Put), state)
    found = implied_volatilities(chain, np.reshape(prices, (3, 1)))[:, 0]
    return dict(zip(("price_iv", "lower_iv", "upper_iv"), found.tolist(), strict=True))
