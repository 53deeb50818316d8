"""The highest and lowest price of a call or put over constant parameters in the ellipsoid.

The set's linear maximiser is known in closed form (`best_constants`), which is all that the method
of Frank and Wolfe (1956) needs. Its duality gap says when to stop.
"""

import math

import numpy as np

from backtest.arrays import Bools, Floats
from backtest.compiled import inlined, kernel
from backtest.formula.fourier_kernels import (
    D_BETA,
    D_INTENSITY,
    D_KAPPA,
    D_VARIANCE,
    LESS_DX,
    VALUE,
    invert,
)
from backtest.models.control_kernels import Constants, best_constants
from backtest.models.parameters import Parameters
from backtest.models.uncertainty import Ellipsoid

Option = tuple[float, float, float, bool]  # log moneyness, maturity, variance, is a put

_QUADRATURE = 1e-9
_GAP = 2e-9
_MAX_STEPS = 200
_LEAST_VARIANCE = 1e-12  # at 0 there may be no noise at all, and so no gradient


@kernel
def _objective(
    side: float, option: Option, model: Parameters, e: Ellipsoid, shift: Constants
) -> tuple[float, Constants]:
    """`side` times the price, in discounted strikes, and its gradient."""
    x, tau, v, put = option
    kappa, beta, sigma, rho, intensity, jump_mean, jump_sd = model
    kappa, beta = max(kappa + shift[1], 0.0), max(beta + shift[2], 0.0)
    shifted = Parameters(
        kappa, beta, sigma, rho, max(intensity + shift[3], 0.0), jump_mean, jump_sd
    )
    last = D_INTENSITY if e.intensity else D_VARIANCE if e.variance else D_BETA
    v = max(v + shift[4], _LEAST_VARIANCE if e.variance else 0.0)
    m = invert(np.full(1, x + shift[0] * tau), tau, v, shifted, False, _QUADRATURE, last + 1)[:, 0]
    scale = side * math.exp(-shift[0] * tau)
    value = (scale if put else side * math.exp(x)) - scale * m[VALUE]
    return value, (
        scale * tau * (m[LESS_DX] - put),
        -scale * m[D_KAPPA],
        -scale * m[D_BETA],
        -scale * m[D_INTENSITY] if e.intensity else 0.0,
        -scale * m[D_VARIANCE] if e.variance else 0.0,
    )


@inlined
def _between(a: Constants, b: Constants, t: float) -> Constants:
    s = 1 - t
    return (
        s * a[0] + t * b[0],
        s * a[1] + t * b[1],
        s * a[2] + t * b[2],
        s * a[3] + t * b[3],
        s * a[4] + t * b[4],
    )


@kernel
def _climb(side: float, option: Option, model: Parameters, e: Ellipsoid, here: Constants) -> float:
    """The local maximum of the objective that is reached from `here`."""
    value, gradient = _objective(side, option, model, e, here)
    enough = _GAP * min(math.exp(option[0]), 1.0)
    there = best_constants(gradient, option[2], e)
    for _ in range(_MAX_STEPS):
        gap = 0.0
        for n in range(len(here)):
            gap += gradient[n] * (there[n] - here[n])
        if gap <= enough:
            return value + gap
        new_value, new_gradient = _objective(side, option, model, e, there)
        if new_value - value >= 0.3 * gap:
            here, value, gradient = there, new_value, new_gradient
            there = best_constants(gradient, option[2], e)
        else:  # to the top of the parabola
            there = _between(here, there, max(gap / (2 * (gap + value - new_value)), 0.05))
    return math.nan


@kernel
def extremes(
    side: float, x: Floats, tau: Floats, v: Floats, put: Bools, model: Parameters, e: Ellipsoid
) -> Floats:
    """One end of the interval for each option, in discounted strikes."""
    out = np.empty(x.size)
    for i in range(x.size):
        option = (x[i], tau[i], v[i], put[i])
        _, gradient = _objective(side, option, model, e, (0.0, 0.0, 0.0, 0.0, 0.0))
        start = best_constants(gradient, v[i], e)
        best = _climb(side, option, model, e, start)
        # Far from the money the rate dominates the gradient at the centre, yet the variance may
        # matter more at the boundary. So a second search starts in that direction.
        if abs(start[0]) >= 0.3 * e.rate > 0 or abs(gradient[2]) < _QUADRATURE:
            level = v[i] / 2 + model.beta * tau[i] / (2 + 2 * model.kappa * tau[i])
            early = side * (2 / tau[i] + model.kappa)  # what a unit of variance is worth in beta
            jumps = early * (model.jump_mean**2 + model.jump_sd**2)
            start = best_constants((0.0, -side * level, side, jumps, early), v[i], e)
            best = max(best, _climb(side, option, model, e, start))
        out[i] = side * best
    return out
