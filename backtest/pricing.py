"""One option: its price, bounds and formula-optimal interval, from either engine."""

import math
import warnings
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from backtest.bsde import engine as bsde
from backtest.errors import BacktestWarning, InputError, whole, yearly_rate
from backtest.formula.black_scholes import implied_volatilities
from backtest.formula.heston import value_legs
from backtest.formula.interval import chain_intervals, legs_optima
from backtest.method import Method
from backtest.models.bound import Bound
from backtest.models.heston import Heston, Parameters, log_price_sd, parameters
from backtest.models.legs import Legs
from backtest.models.payoffs import Call, Payoff, Put, as_legs
from backtest.models.state import Chain, State
from backtest.models.uncertainty import Ellipsoid, Uncertainty
from backtest.models.worst_case import WorstCase
from backtest.pde import engine as pde
from backtest.schemes.scheme import Scheme

_HOPELESS = 0.5  # an error of this share of the formula-optimal interval's width


@dataclass(frozen=True, kw_only=True)
class Bounds:
    """The result of `bounds`. Its fields have the meanings that they have in a run's results."""

    price: float
    lower: float
    upper: float
    lower_se: float
    upper_se: float
    formula_lower: float
    formula_upper: float
    lower_delta: float
    upper_delta: float
    lower_variance_delta: float
    upper_variance_delta: float
    price_iv: float
    lower_iv: float
    upper_iv: float
    _worst_case: WorstCase = field(repr=False, compare=False)

    def worst_case(self, *, time: ArrayLike, spot: ArrayLike, variance: ArrayLike) -> xr.Dataset:
        """The parameters that attain each bound, on a grid of future times and states.

        `time` is in years from today, before the maturity.
        """
        axes = {"time": time, "spot": spot, "variance": variance}
        coords = {name: np.atleast_1d(np.asarray(axis, dtype=float)) for name, axis in axes.items()}
        values = self._worst_case.on(*coords.values())
        names = ["rate", "kappa", "beta"] + ["intensity"] * self._worst_case.model.has_jumps
        return xr.Dataset(
            {name: (("side", *axes), v) for name, v in zip(names, values, strict=False)},
            coords={"side": ["lower", "upper"], **coords},
        )


def bounds(
    model: Heston,
    uncertainty: Uncertainty,
    payoff: Payoff,
    *,
    spot: float,
    variance: float,
    maturity: float,
    rate: float = 0.0,
    dividend: float = 0.0,
    engine: Literal["bsde", "pde"] = "bsde",
    scheme: Scheme | None = None,
    paths: int | None = None,
    steps: int | None = None,
    seed: int = 0,
) -> Bounds:
    """The lowest and highest price of a payoff when the parameters may move within their ellipsoid.

    `maturity` is in years, `variance` is today's, and `rate` and `dividend` are continuous. A
    `scheme` replaces the converged simulation by one of the paper's.

    >>> model = Heston(kappa=5.07, theta=0.0457, sigma=0.48, rho=-0.767)
    >>> errors = Uncertainty(sd_rate=0.005, sd_kappa=0.5, sd_beta=0.01)
    >>> band = bounds(
    ...     model, errors, Call(strike=100), spot=100, variance=0.0457, maturity=1, rate=0.05
    ... )
    >>> print(f"{band.lower:.2f} < {band.price:.2f} < {band.upper:.2f}")
    9.64 < 10.92 < 12.36
    """
    if not isinstance(model, Heston) or not isinstance(uncertainty, Uncertainty):
        raise InputError("Give a Heston model, an Uncertainty and a payoff, in that order.")
    method, seed = Method.checked(engine, scheme, paths, steps), whole("seed", seed, 0)
    rate, dividend = yearly_rate("rate", rate), yearly_rate("dividend", dividend)
    state = State(spot=spot, variance=variance, maturity=maturity, rate=rate, dividend=dividend)
    centre, ellipsoid = parameters(model), Ellipsoid.around(model, uncertainty)
    legs = as_legs(payoff, state.forward, _widest_sd(centre, ellipsoid, state))

    price = float(value_legs(centre, legs, state).price)
    lower, upper = method.bounds(centre, ellipsoid, legs, state, (seed,))

    volatilities = np.full(3, np.nan)
    if isinstance(payoff, Call | Put):
        chain = Chain.single(payoff.strike, isinstance(payoff, Put), state)
        interval = np.ravel(chain_intervals(centre, ellipsoid, chain, np.array([price])))
        volatilities = implied_volatilities(chain, np.c_[[price, lower.value, upper.value]])[:, 0]
    else:
        interval = np.array([end.price for end in legs_optima(centre, ellipsoid, legs, state)])

    values = np.array([price, lower.value, upper.value, *interval])
    hopeless = math.inf if scheme else _HOPELESS * np.ptp(interval) + 1e-4 * (spot + abs(price))
    if not (np.isfinite(values).all() and lower.error + upper.error < hopeless):
        raise InputError(
            f"The {engine} engine does not converge for this payoff and these parameters. Try the "
            "other engine, and check the units: years, variances, and fractions, not percent."
        )
    if legs.is_non_negative:
        values = values.clip(min=0)
    if not scheme:
        _warn_if_rough(engine, lower, upper, legs, ellipsoid, state)

    names = ("price", "lower", "upper", "formula_lower", "formula_upper")
    names_iv = ("price_iv", "lower_iv", "upper_iv")
    return Bounds(
        **dict(zip(names + names_iv, np.r_[values, volatilities].tolist(), strict=True)),
        lower_se=lower.error,
        upper_se=upper.error,
        lower_delta=lower.d_spot,
        upper_delta=upper.d_spot,
        lower_variance_delta=lower.d_variance,
        upper_variance_delta=upper.d_variance,
        _worst_case=WorstCase(centre, ellipsoid, state, (lower.exposure, upper.exposure)),
    )


def _widest_sd(model: Parameters, ellipsoid: Ellipsoid, state: State) -> float:
    """Roughly the most that the log price can spread under parameters in the set."""
    kappa, beta = max(model.kappa - ellipsoid.kappa, 0), model.beta + ellipsoid.beta
    wild = model._replace(kappa=kappa, beta=beta, intensity=model.intensity + ellipsoid.intensity)
    return log_price_sd(wild, replace(state, variance=state.variance + ellipsoid.variance))


def _warn_if_rough(
    engine: str, lower: Bound, upper: Bound, legs: Legs, ellipsoid: Ellipsoid, state: State
) -> None:
    error, width = max(lower.error, upper.error), upper.value - lower.value
    other = "bsde" if engine == "pde" else "pde"
    if error > (pde if engine == "pde" else bsde).acceptable_error(width, state.spot):
        message = f"The bounds' error is about {error:.2g}, on a width of {width:.3g}."
    elif engine == "bsde" and not legs.convexity and ellipsoid.is_cut:
        message = (
            "The payoff is not convex and the ellipsoid reaches kappa = 0 or beta = 0. The bsde "
            "engine's band can then be too narrow by some percent, beyond its standard error."
        )
    else:
        return
    warnings.warn(f"{message} Compare with the {other} engine.", BacktestWarning, stacklevel=3)
