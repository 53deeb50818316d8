"""Bounds of calls or puts on arrays of strikes and maturities, which an engine takes as a chain."""

from functools import partial

import numpy as np

from backtest.arrays import Floats
from backtest.engines.interface import ChainProblem, Engine
from backtest.errors import InputError, number, yearly_rate
from backtest.formula.black_scholes import implied_volatilities
from backtest.formula.fourier import value_chain
from backtest.formula.optimal_interval import chain_intervals
from backtest.models.heston import Heston, parameters
from backtest.models.number_arrays import Numbers, checked_array, is_array
from backtest.models.payoffs import Call, Put
from backtest.models.state import Chain, State
from backtest.models.uncertainty import Ellipsoid, Uncertainty
from backtest.pricing.accuracy import has_converged, no_convergence, roughness, warn_of
from backtest.pricing.result import Bounds
from backtest.threads import one_thread


def broadcast_chain(
    payoff: Call | Put,
    *,
    spot: Numbers,
    variance: Numbers,
    maturity: Numbers,
    rate: Numbers,
    dividend: Numbers,
) -> tuple[Chain, tuple[int, ...]]:
    """An option for each element of the broadcast arguments, and their shape."""
    for name, value in (("spot", spot), ("variance", variance)):
        if is_array(value):
            raise InputError(f"{name} is an array. Give one number, which all the options share.")
    terms = {
        "strike": np.asarray(payoff.strike, float),
        "maturity": checked_array("maturity", maturity, partial(number, above=0)),
        "rate": checked_array("rate", rate, yearly_rate),
        "dividend": checked_array("dividend", dividend, yearly_rate),
    }
    longest = State(
        spot=spot, variance=variance, maturity=terms["maturity"].max(), rate=0, dividend=0
    )
    try:
        shape = np.broadcast_shapes(*(values.shape for values in terms.values()))
    except ValueError:
        shapes = ", ".join(
            f"{name} {values.shape}" for name, values in terms.items() if values.ndim
        )
        raise InputError(
            f"The shapes do not match: {shapes}. Give arrays of one length, or for a surface a "
            "column of maturities, such as maturity[:, None], and a row of strikes."
        ) from None
    shared = {"spot": longest.spot, "variance": longest.variance, "put": isinstance(payoff, Put)}
    columns = {name: np.broadcast_to(x, shape).flatten() for name, x in (terms | shared).items()}
    return Chain(**columns), shape


def from_chain(
    model: Heston,
    uncertainty: Uncertainty,
    chain: Chain,
    shape: tuple[int, ...],
    engine: Engine,
    seed: int,
) -> Bounds:
    centre, ellipsoid = parameters(model), Ellipsoid.around(model, uncertainty)
    valuation = value_chain(centre, chain)
    interval = np.array(chain_intervals(centre, ellipsoid, chain, valuation.price))
    problem = ChainProblem(
        model=centre, ellipsoid=ellipsoid, chain=chain, price=valuation, seed=(seed,)
    )
    with one_thread():  # the matrices are small, so further threads only wait for each other
        ends, errors, deltas, variance_deltas = engine.chain_bounds(problem).swapaxes(0, 1)

    values = np.vstack([valuation.price, ends, interval])
    if not (converged := has_converged(engine, values, errors, chain.spot)).all():
        raise no_convergence(engine, _option(chain, converged.argmin()))
    if engine.converged:
        _warn_if_rough(engine, chain, ends[1] - ends[0], errors.max(axis=0))

    values = values.clip(min=0)
    rows = {
        ("price", "lower", "upper", "formula_lower", "formula_upper"): values,
        ("price_iv", "lower_iv", "upper_iv"): implied_volatilities(chain, values[:3]),
        ("price_se", "lower_se", "upper_se"): np.vstack([np.zeros(len(chain)), errors]),
        ("lower_delta", "upper_delta"): deltas,
        ("lower_variance_delta", "upper_variance_delta"): variance_deltas,
    }
    fields: dict[str, Numbers] = {}
    for names, found in rows.items():
        fields.update(zip(names, found.reshape(-1, *shape), strict=True))
    return Bounds(**fields)


def _warn_if_rough(engine: Engine, chain: Chain, width: Floats, error: Floats) -> None:
    excess = error / engine.acceptable_error(width, chain.spot)
    if count := np.count_nonzero(excess > 1):
        worst = excess.argmax()
        warn_of(
            f"{roughness(error[worst], width[worst])} That is for {_option(chain, worst)}, the "
            f"worst of the {count:,} in {len(chain):,} options that miss the tolerance.",
            engine,
        )


def _option(chain: Chain, row: np.integer) -> str:
    return f"the strike {chain.strike[row]:g} at the maturity {chain.maturity[row]:g}"
