"""The best control on the cut ellipsoid."""

import math

import numpy as np

from backtest.arrays import Floats
from backtest.jit import inlined, kernel
from backtest.models.uncertainty import Ellipsoid

_TINY = 1e-300


@inlined
def _best_on_floor(n_rate: float, n_free: float, depth: float, corr: float) -> tuple[float, float]:
    """The best (rate, free axis) on the unit ellipsoid's slice where the other axis is `depth`."""
    spread = 1 - corr * corr
    scale = math.sqrt(max(1 - depth * depth, 0.0) / (n_rate**2 + spread * n_free**2 + _TINY))
    return scale * n_rate, corr * depth + scale * spread * n_free


@inlined
def best_shift(
    n_rate: float, n_kappa: float, n_beta: float, ellipsoid: Ellipsoid
) -> tuple[float, float, float]:
    """The shift d of (r, kappa, beta) that maximises d.n. The lower bound passes -n.

    Without floors d = sqrt(chi / n' Sigma n) Sigma n. A point that is best under some of the
    constraints and meets the others is best under all, so the floors are tried in turn.
    """
    e, corr = ellipsoid, ellipsoid.corr
    a, b, c = e.rate * n_rate, e.kappa * n_kappa, e.beta * n_beta  # all axes now reach to 1
    scale = 1 / math.sqrt(a * a + (b + corr * c) ** 2 + (1 - corr * corr) * c * c + _TINY)
    rate, kappa, beta = scale * a, scale * (b + corr * c), scale * (c + corr * b)
    below_kappa, below_beta = e.kappa * kappa < e.kappa_floor, e.beta * beta < e.beta_floor
    if not (below_kappa or below_beta):
        return e.rate * rate, e.kappa * kappa, e.beta * beta
    if below_kappa:
        rate, beta = _best_on_floor(a, c, e.kappa_floor / e.kappa, corr)
        if e.beta * beta >= e.beta_floor:
            return e.rate * rate, e.kappa_floor, e.beta * beta
    if below_beta:
        rate, kappa = _best_on_floor(a, b, e.beta_floor / e.beta, corr)
        if e.kappa * kappa >= e.kappa_floor:
            return e.rate * rate, e.kappa * kappa, e.beta_floor
    kappa, beta = e.kappa_floor / e.kappa, e.beta_floor / e.beta
    room = 1 - kappa * kappa - (beta - corr * kappa) ** 2 / (1 - corr * corr + _TINY)
    return math.copysign(e.rate * math.sqrt(max(room, 0.0)), a), e.kappa_floor, e.beta_floor


@inlined
def control(
    side: float, n_rate: float, u_v: float, v: float, ellipsoid: Ellipsoid
) -> tuple[float, float, float]:
    """The worst-case shift for one side, where n = (u_x - u, -v u_v, u_v)."""
    return best_shift(side * n_rate, -side * v * u_v, side * u_v, ellipsoid)


@kernel
def controls(side: float, n_rate: Floats, u_v: Floats, v: Floats, ellipsoid: Ellipsoid) -> Floats:
    """`control` at many points: rows of rate, kappa and beta shifts."""
    shift = np.empty((3, v.size))
    for i in range(v.size):
        shift[0, i], shift[1, i], shift[2, i] = control(side, n_rate[i], u_v[i], v[i], ellipsoid)
    return shift
