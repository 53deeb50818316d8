"""The highest and lowest Heston price of a call or put over constant parameters in the ellipsoid.

The set's linear maximiser is known in closed form (`best_shift`), which is all that the method of
Frank and Wolfe (1956) needs. Its duality gap says when to stop.
"""

import math

import numpy as np

from backtest.arrays import Bools, Floats
from backtest.formula.kernels import D_BETA, D_KAPPA, LESS_DX, VALUE, invert
from backtest.jit import inlined, kernel
from backtest.models.control_kernels import best_shift
from backtest.models.heston import Parameters
from backtest.models.uncertainty import Ellipsoid

Vector = tuple[float, float, float]
Option = tuple[float, float, float, bool]  # log moneyness, maturity, variance, is a put

_QUADRATURE = 1e-9
_GAP = 2e-9
_MAX_STEPS = 200


@kernel
def _objective(
    side: float, option: Option, model: Parameters, shift: Vector
) -> tuple[float, Vector]:
    """`side` times the price, in discounted strikes, and its gradient in (r, kappa, beta)."""
    x, tau, v, put = option
    kappa, beta = max(model.kappa + shift[1], 0.0), max(model.beta + shift[2], 0.0)
    shifted = Parameters(kappa, beta, model.sigma, model.rho)
    m = invert(np.full(1, x + shift[0] * tau), tau, v, shifted, False, _QUADRATURE, D_BETA + 1)
    scale = side * math.exp(-shift[0] * tau)
    value = (scale if put else side * math.exp(x)) - scale * m[VALUE, 0]
    d_rate = scale * tau * (m[LESS_DX, 0] - put)
    return value, (d_rate, -scale * m[D_KAPPA, 0], -scale * m[D_BETA, 0])


@inlined
def _rise(gradient: Vector, start: Vector, end: Vector) -> float:
    return (
        gradient[0] * (end[0] - start[0])
        + gradient[1] * (end[1] - start[1])
        + gradient[2] * (end[2] - start[2])
    )


@kernel
def _climb(
    side: float, option: Option, model: Parameters, ellipsoid: Ellipsoid, here: Vector
) -> float:
    """The local maximum of the objective that is reached from `here`."""
    value, gradient = _objective(side, option, model, here)
    enough = _GAP * min(math.exp(option[0]), 1.0)
    there = best_shift(gradient[0], gradient[1], gradient[2], ellipsoid)
    for _ in range(_MAX_STEPS):
        gap = _rise(gradient, here, there)
        if gap <= enough:
            return value + gap
        new_value, new_gradient = _objective(side, option, model, there)
        if new_value - value >= 0.3 * gap:
            here, value, gradient = there, new_value, new_gradient
            there = best_shift(gradient[0], gradient[1], gradient[2], ellipsoid)
        else:
            t = max(gap / (2 * (gap + value - new_value)), 0.05)  # the top of the parabola
            there = (
                here[0] + t * (there[0] - here[0]),
                here[1] + t * (there[1] - here[1]),
                here[2] + t * (there[2] - here[2]),
            )
    return math.nan


@kernel
def extremes(
    side: float,
    x: Floats,
    tau: Floats,
    v: Floats,
    put: Bools,
    model: Parameters,
    ellipsoid: Ellipsoid,
) -> Floats:
    """One end of the interval for each option, in discounted strikes."""
    out = np.empty(x.size)
    for i in range(x.size):
        option = (x[i], tau[i], v[i], put[i])
        _, gradient = _objective(side, option, model, (0.0, 0.0, 0.0))
        start = best_shift(gradient[0], gradient[1], gradient[2], ellipsoid)
        best = _climb(side, option, model, ellipsoid, start)
        # Far from the money the rate leads at the centre, yet variance may pay more at the rim.
        if abs(start[0]) >= 0.3 * ellipsoid.rate > 0 or abs(gradient[2]) < _QUADRATURE:
            level = v[i] / 2 + model.beta * tau[i] / (2 + 2 * model.kappa * tau[i])
            start = best_shift(0.0, -side * level, side, ellipsoid)
            best = max(best, _climb(side, option, model, ellipsoid, start))
        out[i] = side * best
    return out
