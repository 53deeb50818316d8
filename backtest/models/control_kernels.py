"""The shift d that maximises d.n on the truncated ellipsoid. The lower bound passes -n.

Without floors d = sqrt(chi / n' Sigma n) Sigma n. A point that is best under some of the
constraints and meets the others is best under all, so the floors are tried in turn.

An uncorrelated axis is added by that rule too. While it is free, it and the rate act as one axis;
on its floor, it leaves the others a smaller radius. So the private functions take the gain `free`
of that axis per semi-axis, and return its shift in semi-axes.
"""

import math

import numpy as np

from backtest.arrays import Floats
from backtest.compiled import inlined, kernel
from backtest.models.uncertainty import Ellipsoid

Controls = tuple[float, float, float, float]  # of the rate, kappa, beta and the intensity
Constants = tuple[float, float, float, float, float]  # and of today's variance

_TINY = 1e-300


@inlined
def _best_on_floor(free: float, other: float, depth: float, corr: float) -> tuple[float, float]:
    """The best (free, other) on the unit ellipsoid's slice where the third axis is `depth`."""
    spread = 1 - corr * corr
    scale = math.sqrt(max(1 - depth * depth, 0.0) / (free**2 + spread * other**2 + _TINY))
    return scale * free, corr * depth + scale * spread * other


@inlined
def _best_drift(
    free: float, n_kappa: float, n_beta: float, e: Ellipsoid, radius: float
) -> tuple[float, float, float]:
    corr, far_kappa, far_beta = e.corr, radius * e.kappa, radius * e.beta
    a, b, c = radius * free, far_kappa * n_kappa, far_beta * n_beta  # every semi-axis is now 1
    scale = 1 / math.sqrt(a * a + (b + corr * c) ** 2 + (1 - corr * corr) * c * c + _TINY)
    rate, kappa, beta = scale * a, scale * (b + corr * c), scale * (c + corr * b)
    below_kappa, below_beta = far_kappa * kappa < e.kappa_floor, far_beta * beta < e.beta_floor
    if not (below_kappa or below_beta):
        return radius * rate, far_kappa * kappa, far_beta * beta
    if below_kappa:
        rate, beta = _best_on_floor(a, c, e.kappa_floor / far_kappa, corr)
        if far_beta * beta >= e.beta_floor:
            return radius * rate, e.kappa_floor, far_beta * beta
    if below_beta:
        rate, kappa = _best_on_floor(a, b, e.beta_floor / far_beta, corr)
        if far_kappa * kappa >= e.kappa_floor:
            return radius * rate, far_kappa * kappa, e.beta_floor
    kappa, beta = e.kappa_floor / far_kappa, e.beta_floor / far_beta
    room = 1 - kappa * kappa - (beta - corr * kappa) ** 2 / (1 - corr * corr + _TINY)
    return math.copysign(radius * math.sqrt(max(room, 0.0)), a), e.kappa_floor, e.beta_floor


@inlined
def _best_controls(
    free: float, n_kappa: float, n_beta: float, n_jump: float, e: Ellipsoid, radius: float
) -> Controls:
    jump = e.intensity * n_jump
    both = math.sqrt(free * free + jump * jump + _TINY)
    joint, kappa, beta = _best_drift(both, n_kappa, n_beta, e, radius)
    intensity = e.intensity * jump * joint / both
    if intensity >= e.intensity_floor:
        return free * joint / both, kappa, beta, intensity
    left = math.sqrt(max(radius**2 - (e.intensity_floor / e.intensity) ** 2, 0.0))
    rate, kappa, beta = _best_drift(free, n_kappa, n_beta, e, left)
    return rate, kappa, beta, e.intensity_floor


@kernel
def best_constants(n: Constants, variance: float, e: Ellipsoid) -> Constants:
    """The shift of the constant parameters and of today's `variance` that maximises d.n.

    The shifted variance stays at 0 or above.
    """
    free, start = e.rate * n[0], e.variance * n[4]
    both = math.sqrt(free * free + start * start + _TINY)
    joint, kappa, beta, intensity = _best_controls(both, n[1], n[2], n[3], e, 1.0)
    shift = e.variance * start * joint / both
    if shift >= -variance:
        return e.rate * free * joint / both, kappa, beta, intensity, shift
    left = math.sqrt(1 - (variance / e.variance) ** 2)
    rate, kappa, beta, intensity = _best_controls(free, n[1], n[2], n[3], e, left)
    return e.rate * rate, kappa, beta, intensity, -variance


@inlined
def drift_control(
    side: float, n_rate: float, u_v: float, v: float, e: Ellipsoid
) -> tuple[float, float, float]:
    """One side's worst case where the intensity is certain, for n = (u_x - u, -v u_v, u_v)."""
    rate, kappa, beta = _best_drift(side * e.rate * n_rate, -side * v * u_v, side * u_v, e, 1.0)
    return e.rate * rate, kappa, beta


@inlined
def control(
    side: float, n_rate: float, u_v: float, n_jump: float, v: float, e: Ellipsoid
) -> Controls:
    """The worst case with an uncertain intensity, whose n is E u(x + xi) - u - (E e^xi - 1) u_x."""
    rate, kappa, beta, intensity = _best_controls(
        side * e.rate * n_rate, -side * v * u_v, side * u_v, side * n_jump, e, 1.0
    )
    return e.rate * rate, kappa, beta, intensity


@kernel
def controls(
    side: float, n_rate: Floats, u_v: Floats, n_jump: Floats, v: Floats, e: Ellipsoid
) -> Floats:
    """The worst case at many points: rows of rate, kappa, beta and intensity shifts."""
    shift = np.zeros((4, v.size))
    rate, kappa, beta, intensity = shift[0], shift[1], shift[2], shift[3]
    if e.intensity == 0:
        for i in range(v.size):
            rate[i], kappa[i], beta[i] = drift_control(side, n_rate[i], u_v[i], v[i], e)
        return shift
    for i in range(v.size):
        best = control(side, n_rate[i], u_v[i], n_jump[i], v[i], e)
        rate[i], kappa[i], beta[i], intensity[i] = best
    return shift
