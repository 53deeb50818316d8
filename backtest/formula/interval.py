"""The formula-optimal interval: Heston's price at its best and worst constant parameters."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from backtest.arrays import Floats
from backtest.formula.heston import value_legs
from backtest.formula.interval_kernels import extremes
from backtest.models.heston import Parameters
from backtest.models.legs import Legs
from backtest.models.state import Chain, State
from backtest.models.uncertainty import SIDES, Ellipsoid


def chain_intervals(
    model: Parameters, ellipsoid: Ellipsoid, chain: Chain, price: Floats
) -> tuple[Floats, Floats]:
    """Both ends for each call and put. `price` is at the centre, which belongs to the set."""
    if ellipsoid.is_point:
        return price, price
    options = (chain.moneyness, chain.maturity, chain.variance, chain.put)
    unit = chain.strike * chain.discount
    lower, upper = (unit * extremes(side, *options, model, ellipsoid) for side in SIDES)
    return np.clip(lower, 0, price), np.maximum(upper, price)


class Optimum(NamedTuple):
    price: float
    shift: tuple[float, ...]  # of (r, kappa, beta)


def legs_optima(model: Parameters, ellipsoid: Ellipsoid, legs: Legs, state: State) -> list[Optimum]:
    """Both ends for any payoff.

    Its price need not be monotone in the parameters, so an end may lie inside the set and there
    may be several local ones. SLSQP starts from the best few points of a grid over the unit ball.
    """
    e = ellipsoid
    across = e.beta * np.sqrt(1 - e.corr**2)
    to_shift = np.array([[e.rate, 0, 0], [0, e.kappa, 0], [0, e.beta * e.corr, across]])
    floors = np.array([e.kappa_floor, e.beta_floor])

    def inside(point: Floats) -> Floats:
        """The point, drawn towards the centre until it is in the set."""
        point = point / max(float(np.linalg.norm(point)), 1)
        shift = to_shift[1:] @ point
        below = shift < floors - 1e-12
        return point * np.min(floors[below] / shift[below], initial=1)

    def price(point: Floats) -> tuple[float, Floats]:
        rate, kappa, beta = to_shift @ point
        shifted = model._replace(kappa=max(model.kappa + kappa, 0), beta=max(model.beta + beta, 0))
        shifted = Parameters(*map(float, shifted))
        at = value_legs(shifted, legs, replace(state, rate=state.rate + rate))
        return float(at.price), np.array([at.d_rate, at.d_kappa, at.d_beta]) @ to_shift

    grid = [inside(np.array(p)) for p in itertools.product((-1, -0.4, 0, 0.4, 1), repeat=3)]
    prices = np.array([price(point)[0] for point in grid])
    spread = np.ptp(prices)
    constraints = [
        {"type": "ineq", "fun": lambda p: 1 - p @ p, "jac": lambda p: -2 * p},
        {"type": "ineq", "fun": lambda p: to_shift[1:] @ p - floors, "jac": lambda p: to_shift[1:]},
    ]

    def end(side: float) -> Optimum:
        def loss(point: Floats) -> tuple[float, Floats]:
            value, gradient = price(point)
            return -side * value / spread, -side * gradient / spread

        best = np.argsort(-side * prices)[:4]
        found = [grid[best[0]]]
        for start in best if spread > 1e-12 * state.spot else []:
            fit = minimize(
                loss, grid[start], jac=True, method="SLSQP", constraints=constraints, tol=1e-11
            )
            found.append(inside(fit.x))
        point = max(found, key=lambda point: side * price(point)[0])
        return Optimum(price(point)[0], tuple((to_shift @ point).tolist()))

    return [end(side) for side in SIDES]
