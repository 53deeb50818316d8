"""The formula-optimal interval: the model's price at its best and worst constant parameters."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from backtest.arrays import Floats, Ints
from backtest.formula.fourier import value_legs
from backtest.formula.optimal_interval_kernels import extremes
from backtest.models.book import Expiry
from backtest.models.legs import Legs
from backtest.models.parameters import Parameters
from backtest.models.state import Chain, State
from backtest.models.uncertainty import FURTHER, SIDES, Ellipsoid

_ALWAYS = ("rate", "kappa", "beta")
_FLATTENINGS = (1, 30, 1000)
_BUMP = 1e-5
_FURTHER_STARTS = 32


def chain_intervals(
    model: Parameters, ellipsoid: Ellipsoid, chain: Chain, price: Floats
) -> tuple[Floats, Floats]:
    """The interval's ends for each call and put. They enclose `price`, that at the estimates."""
    if ellipsoid == ellipsoid.centre:
        return price, price
    x, ends = chain.moneyness, np.empty((len(SIDES), len(chain)))
    expiries = _expiries(chain)
    for end, side in zip(ends, SIDES, strict=True):
        directions = _directions(side, model, ellipsoid)
        for rows in expiries:
            options = x[rows], chain.put[rows], chain.maturity[rows[0]], chain.variance[rows[0]]
            end[rows] = extremes(side, *options, model, ellipsoid, directions)
    lower, upper = chain.strike * chain.discount * ends
    for i in _with_kinks(model, ellipsoid, chain):
        legs = Legs.vanilla(chain.strike[i], chain.put[i])
        least, _ = legs_optima(model, ellipsoid, legs, chain.state(i))
        lower[i] = np.minimum(lower[i], least.price)
    return np.clip(lower, 0, price), np.maximum(upper, price)


def _expiries(chain: Chain) -> list[Ints]:
    """The rows of each maturity and variance, in an order that does not depend on the chain's."""
    order = np.lexsort((chain.strike, chain.put, chain.maturity, chain.variance))
    changes = (np.diff(chain.maturity[order]) != 0) | (np.diff(chain.variance[order]) != 0)
    return np.split(order, np.flatnonzero(changes) + 1) if len(chain) else []


def _directions(side: float, model: Parameters, e: Ellipsoid) -> Floats:
    """Where the searches start: rows of weights on the rate, kappa, beta, intensity and variance.

    Far from the money the rate and the variance each give a local optimum, and so may kappa near
    its floor. There are more where jumps compete with the diffusion, and along the edges of an
    ellipsoid that reaches far beyond its floors.
    """
    helpful = np.array([1, -side, side, side, side])
    directions = np.eye(2 if e.is_cut else 1, helpful.size)
    if e.intensity or e.beta > model.beta or e.kappa > 2 * model.kappa:
        semi_axes = np.array([e.rate, e.kappa, e.beta, e.intensity, e.variance])
        weights = np.random.default_rng(0).random((_FURTHER_STARTS, helpful.size)) ** 3
        directions = np.r_[directions, weights / np.where(semi_axes > 0, semi_axes, np.inf)]
    return helpful * directions


def _with_kinks(model: Parameters, e: Ellipsoid, chain: Chain) -> Ints:
    """The options whose price may have a kink in the set, where Frank and Wolfe's method stalls.

    Where beta and today's variance are both 0, the final price is certain unless it jumps. The
    kink is where the rate and the intensity bring that price to the strike.
    """
    if e.beta < model.beta:
        return np.empty(0, int)
    left = np.sqrt(1 - (model.beta / e.beta) ** 2) if model.beta else 1.0
    distance = np.abs(chain.moneyness / chain.maturity - model.intensity * model.jump_return)
    within = distance < e.rate + e.intensity * abs(model.jump_return)
    return np.flatnonzero(within & (chain.variance <= left * e.variance))


class Optimum(NamedTuple):
    price: float
    shift: tuple[float, ...]  # of r, kappa, beta, and whatever else is uncertain


def legs_optima(model: Parameters, ellipsoid: Ellipsoid, legs: Legs, state: State) -> list[Optimum]:
    return book_optima(model, ellipsoid, [Expiry(legs, state)])


def book_optima(
    model: Parameters, ellipsoid: Ellipsoid, expiries: Sequence[Expiry]
) -> list[Optimum]:
    """The interval's ends for any book, with the shifts that attain them.

    Its price need not be monotone in the parameters, so an end may lie inside the set and there
    may be several local ones. SLSQP starts from the best few of many points in the unit ball.
    """
    from scipy.optimize import minimize

    state = expiries[0].state
    centre = model._asdict() | {"rate": 0.0, "variance": state.variance}
    names = [*_ALWAYS, *(name for name in FURTHER if getattr(ellipsoid, name))]
    to_shift = np.diag([getattr(ellipsoid, name) for name in names])
    to_shift[2, 1:3] = ellipsoid.beta * np.array([ellipsoid.corr, np.sqrt(1 - ellipsoid.corr**2)])
    floored = [n for n, name in enumerate(names) if name not in ("rate", "jump_mean")]
    floors = np.array([getattr(ellipsoid, f"{names[n]}_floor", -centre[names[n]]) for n in floored])
    to_floors = to_shift[floored]

    def inside(point: Floats) -> Floats:
        """The point, drawn towards the centre until it is in the set."""
        point = point / max(float(np.linalg.norm(point)), 1)
        shift = to_floors @ point
        below = shift < floors - 1e-12
        return point * np.min(floors[below] / shift[below], initial=1)

    def price(point: Floats) -> tuple[float, Floats]:
        values = np.array([centre[name] for name in names]) + to_shift @ point
        values[floored] = values[floored].clip(min=0)
        moved = centre | dict(zip(names, values.tolist(), strict=True))
        total = np.sum([_price(moved, *expiry, names) for expiry in expiries], axis=0)
        return float(total[0]), total[1:] @ to_shift

    if len(names) == len(_ALWAYS):
        points = np.array(list(itertools.product((-1, -0.4, 0, 0.4, 1), repeat=len(names))))
    else:
        points = np.random.default_rng(0).uniform(-1, 1, (40 * len(names), len(names)))
        points[::2] /= np.sqrt(len(names))
        points[0] = 0
    grid = [inside(point) for point in points]
    prices = np.array([price(point)[0] for point in grid])
    spread = np.ptp(prices)
    constraints = [
        {"type": "ineq", "fun": lambda p: 1 - p @ p, "jac": lambda p: -2 * p},
        {"type": "ineq", "fun": lambda p: to_floors @ p - floors, "jac": lambda p: to_floors},
    ]

    def climb(start: Floats, side: float) -> Floats:
        """Far from the money the price explodes outside the set, and can draw SLSQP out there.

        It then starts again from the rim, with a loss that is flatter.
        """

        def loss(point: Floats, unit: float) -> tuple[float, Floats]:
            value, gradient = price(point.clip(-5, 5))
            return -side * value / unit, -side * gradient / unit

        for flattening in _FLATTENINGS:
            options = {"jac": True, "method": "SLSQP", "constraints": constraints}
            fit = minimize(loss, start, spread * flattening, tol=1e-11 / flattening, **options)
            start = max(start, inside(fit.x), key=lambda point: side * price(point)[0])
            if np.allclose(inside(fit.x), fit.x, rtol=0, atol=1e-6):
                break
        return start

    def end(side: float) -> Optimum:
        best = np.argsort(-side * prices)[:4]
        found = [grid[best[0]]]
        if spread > 1e-12 * state.spot:  # a flat price needs no search
            found += [climb(grid[start], side) for start in best]
        point = max(found, key=lambda point: side * price(point)[0])
        return Optimum(price(point)[0], tuple((to_shift @ point).tolist()))

    return [end(side) for side in SIDES]


def _price(values: dict[str, float], legs: Legs, state: State, names: list[str]) -> Floats:
    """The price, then its derivatives in `names`. Those in the jump sizes are finite differences.

    The rate in `values` is a shift, since each expiry has a rate of its own.
    """
    model = Parameters(*(values[name] for name in Parameters._fields))
    state = replace(state, rate=state.rate + values["rate"], variance=values["variance"])
    at = value_legs(model, legs, state)

    def slope(name: str) -> Floats:
        if f"d_{name}" in at._fields:
            return getattr(at, f"d_{name}")
        down, up = (model._replace(**{name: values[name] + h}) for h in (-_BUMP, _BUMP))
        return (value_legs(up, legs, state).price - value_legs(down, legs, state).price) / _BUMP / 2

    return np.array([at.price, *map(slope, names)])
