"""Heston's formula, with Bates's jumps if any: for a chain of calls and puts, or any one payoff."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from backtest.arrays import Floats
from backtest.formula.fourier_kernels import (
    ALL_ROWS,
    D_BETA,
    D_INTENSITY,
    D_JUMP_MEAN,
    D_JUMP_SD,
    D_KAPPA,
    D_LOG_SIGMA,
    D_RHO,
    D_VARIANCE,
    LESS_DX,
    VALUE,
    capped_means,
    invert,
)
from backtest.models.book import Expiry
from backtest.models.legs import Legs
from backtest.models.parameters import Parameters
from backtest.models.side_bound import Slopes
from backtest.models.state import Chain, State

_TOLERANCE = 1e-14


class Valuation(NamedTuple):
    """A price and its derivatives."""

    price: Floats
    d_spot: Floats
    d_rate: Floats
    d_kappa: Floats
    d_beta: Floats
    d_variance: Floats
    d_intensity: Floats


def chain_prices(model: Parameters, chain: Chain, tolerance: float = _TOLERANCE) -> Floats:
    return _chain_price(chain, _capped_means(model, chain, tolerance, rows=1)[0])


def value_chain(model: Parameters, chain: Chain) -> Valuation:
    capped, exercised, *slopes = _capped_means(model, chain, _TOLERANCE, ALL_ROWS)
    unit, price = chain.strike * chain.discount, _chain_price(chain, capped)
    bond = unit * (exercised - chain.put)  # what the hedge borrows: S dP/dS - P
    return Valuation(
        price, (price + bond) / chain.spot, chain.maturity * bond, *(-unit * s for s in slopes)
    )


def prices_and_gradient(model: Parameters, chain: Chain, tolerance: float) -> tuple[Floats, Floats]:
    """The prices, and their derivatives [parameter, quote] for a calibration.

    The parameters are today's variance and then the model's, in order, with the jumps' if it has
    any. sigma must be positive.
    """
    rows = [D_VARIANCE, D_KAPPA, D_BETA, D_LOG_SIGMA, D_RHO]
    if model.has_jumps:
        rows += [D_INTENSITY, D_JUMP_MEAN, D_JUMP_SD]
    capped = _capped_means(model, chain, tolerance, max(rows) + 1)
    capped[D_LOG_SIGMA] /= model.sigma
    return _chain_price(chain, capped[VALUE]), -chain.strike * chain.discount * capped[rows]


def value_legs(model: Parameters, legs: Legs, state: State) -> Valuation:
    rows = _invert_legs(model, legs, state.maturity, math.log(state.forward), state.variance)
    value, less_dx, *slopes = state.discount * rows
    price = value + state.discount * state.forward * (legs.slope + legs.calls.sum())
    return Valuation(price, (price - less_dx) / state.spot, -state.maturity * less_dx, *slopes)


def value_book(model: Parameters, expiries: Sequence[Expiry]) -> Valuation:
    return Valuation(*np.sum([value_legs(model, *expiry) for expiry in expiries], axis=0))


def exposure(model: Parameters, legs: Legs, tau: float, x: Floats, v: Floats) -> Slopes:
    """u_x - u, u_v and the jump term of the undiscounted price u, at the points (x, v)."""
    rows = np.array([_invert_legs(model, legs, tau, *point) for point in zip(x, v, strict=True)])
    return -rows[:, LESS_DX], rows[:, D_VARIANCE], rows[:, D_INTENSITY] / tau


def prices_on_grid(model: Parameters, legs: Legs, tau: float, x: Floats, v: Floats) -> Floats:
    """The undiscounted price [x, v], at log forwards x and variances v."""
    shares = (legs.slope + legs.calls.sum()) * np.exp(x)
    return np.transpose([shares + _invert_legs(model, legs, tau, x, level)[VALUE] for level in v])


def _invert_legs(model: Parameters, legs: Legs, tau: float, x: Floats | float, v: float) -> Floats:
    """The rows of `invert` for the payoff less its shares. A call is a share less min(S, K)."""
    rows = np.zeros((ALL_ROWS, *np.shape(x)))
    rows[[VALUE, LESS_DX]] = legs.cash
    for digital, weights in ((False, -legs.calls * legs.strikes), (True, legs.digitals)):
        held = weights != 0
        if held.any():
            moneyness = np.subtract.outer(x, np.log(legs.strikes[held]))
            each = invert(moneyness.ravel(), tau, v, model, digital, _TOLERANCE, ALL_ROWS)
            rows += each.reshape(ALL_ROWS, *moneyness.shape) @ weights[held]
    return rows


def _capped_means(model: Parameters, chain: Chain, tolerance: float, rows: int) -> Floats:
    order = np.lexsort((chain.maturity, chain.variance))
    result = np.empty((rows, len(chain)))
    x, tau, v = chain.moneyness[order], chain.maturity[order], chain.variance[order]
    result[:, order] = capped_means(x, tau, v, model, tolerance, rows)
    return result


def _chain_price(chain: Chain, capped: Floats) -> Floats:
    forward = chain.forward
    capped = np.clip(chain.strike * capped, 0, np.minimum(forward, chain.strike))  # rounding only
    return chain.discount * (np.where(chain.put, chain.strike, forward) - capped)
