"""The inner loops of the simulation in Fourier space, at s = 1/2 + iw. See `shared_control`."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from backtest.arrays import Complexes, Floats
from backtest.compiled import inlined, kernel
from backtest.formula.complex_kernels import scaled
from backtest.formula.fourier_kernels import exponent
from backtest.models.control_kernels import drift_control
from backtest.models.parameters import Parameters
from backtest.models.step_kernels import variance_step
from backtest.models.uncertainty import Ellipsoid

FUNCTIONS = 5  # of the regression: 1, v / pivot, y, y^2 and y^3, where y = v / (v + pivot)


class VariancePaths(NamedTuple):
    """Arrays [time, path]. Given the path of v, x is normal with `x_mean` and `x_variance`."""

    v: Floats
    x_mean: Floats
    x_variance: Floats
    gap: Floats  # the worst-case drift of v less the anchor's
    lag: Floats  # the worst-case drift less the one that was held over the last step
    surprise: Floats  # the noise of v in the next step, over sigma


class Weights(NamedTuple):
    """Of the terms in `add_increments`, for the anchor's vega A and the fitted correction c."""

    gap: float = 0.0  # of A times the gap
    lag: float = 0.0  # of c_v times the lag
    value: float = 0.0  # of c
    hedge: float = 0.0  # of minus the martingale part of the next step


@kernel
def follow_control(
    side: float,
    model: Parameters,
    ellipsoid: Ellipsoid,
    anchor: Parameters,
    start: Floats,
    time: Floats,
    z: Floats,
) -> VariancePaths:
    """Paths from the variances `start` under the worst case of a convex payoff, from normals z."""
    v, x_mean, x_variance, gap, lag, surprise = np.zeros((6, time.size, start.size))
    kappa, beta = np.zeros(start.size), np.zeros(start.size)
    for i in range(start.size):
        v[0, i] = start[i]
    for k in range(time.size):
        for i in range(start.size):
            held = beta[i] - kappa[i] * v[k, i]
            _, d_kappa, d_beta = drift_control(side, 0.0, 1.0, v[k, i], ellipsoid)
            kappa[i], beta[i] = model.kappa + d_kappa, model.beta + d_beta
            drift = beta[i] - kappa[i] * v[k, i]
            gap[k, i] = drift - (anchor.beta - anchor.kappa * v[k, i])
            lag[k, i] = drift - held if k else 0.0
        for i in range(start.size if k + 1 < time.size else 0):
            moved = variance_step(v[k, i], kappa[i], beta[i], z[k, i], time[k + 1] - time[k], model)
            v[k + 1, i], surprise[k, i] = moved.v, moved.surprise
            x_mean[k + 1, i] = x_mean[k, i] + moved.x_drift + moved.x_noise
            x_variance[k + 1, i] = x_variance[k, i] + moved.x_variance
    return VariancePaths(v, x_mean, x_variance, gap, lag, surprise)


@kernel
def affine_terms(anchor: Parameters, tau: Floats, w: Floats) -> Complexes:
    """[time, frequency, (C, D, log(D / (s (s - 1))))]. Without jumps, E e^(sX) = e^(C + D v)."""
    out = np.empty((tau.size, w.size, 3), np.complex128)
    for k in range(tau.size):
        for j in range(w.size):
            c, d, _ = exponent(complex(0.5, w[j]), max(tau[k], 1e-12), 0.0, anchor)
            factor = -(w[j] * w[j] + 0.25)
            out[k, j, 0], out[k, j, 1] = factor * anchor.beta * c, factor * d
            out[k, j, 2] = cmath.log(d)
    return out


@inlined
def _square(z: complex) -> complex:
    return complex(z.real * z.real - z.imag * z.imag, 2 * z.real * z.imag)


@inlined
def _root_of_exp(z: complex) -> complex:
    """A 32nd root of e^z, which it gives to about 1e-7. Unlike libm's exp, it can be vectorised."""
    angle = z.imag - 2 * math.pi * np.rint(z.imag * (0.5 / math.pi))
    z = complex(max(z.real, -32.0) / 32, angle / 32)
    square = _square(z)
    high = 1 / 2 + scaled(z, 1 / 6) + square * (1 / 24 + scaled(z, 1 / 120))
    return 1 + z + square * high


@kernel
def add_increments(
    paths: VariancePaths,
    k: int,
    weights: Weights,
    w: Floats,
    terms: Complexes,
    fit: Complexes,
    pivot: float,
    model: Parameters,
    out: Floats,
) -> None:
    """Add to `out[real or imaginary, frequency, path]` what the paths earn at their k-th time.

    That is E[e^(sx) | v's path] times the sum of the terms in `Weights`, where c = A p(v). `fit`
    has the coefficients of p, and `terms` are the anchor's `affine_terms` at the time left.
    """
    v, x_mean, x_variance = paths.v[k], paths.x_mean[k], paths.x_variance[k]
    y, y_v, gain, slope, tilt, real, imag = np.empty((7, v.size))
    for i in range(v.size):
        y[i], y_v[i] = v[i] / (v[i] + pivot), pivot / (v[i] + pivot) ** 2
        noise = weights.hedge * paths.surprise[k, i]
        gain[i], tilt[i] = weights.gap * paths.gap[k, i], model.rho * noise
        slope[i] = weights.lag * paths.lag[k, i] - model.sigma * noise

    # Three short loops run faster than one long one, whose results wait for each other.
    for j in range(w.size):
        s, d = complex(0.5, w[j]), terms[j, 1]
        constant, half_square = terms[j, 0] + terms[j, 2], scaled(s * s, 0.5)
        for i in range(v.size):
            given_path = scaled(s, x_mean[i]) + scaled(half_square, x_variance[i])
            root = _root_of_exp(given_path + constant + scaled(d, v[i]))
            real[i], imag[i] = root.real, root.imag
        for i in range(v.size):
            vega = _square(_square(_square(_square(_square(complex(real[i], imag[i]))))))
            real[i], imag[i] = vega.real, vega.imag
        p0, p1, p2, p3, p4 = fit[j, 0], fit[j, 1] / pivot, fit[j, 2], fit[j, 3], fit[j, 4]
        for i in range(v.size):
            cubic = p2 + scaled(p3 + scaled(p4, y[i]), y[i])
            p = p0 + scaled(p1, v[i]) + scaled(cubic, y[i])
            p_v = p1 + scaled(p2 + scaled(2 * p3 + scaled(3 * p4, y[i]), y[i]), y_v[i])
            earned = p * (weights.value + scaled(d, slope[i]) - scaled(s, tilt[i]))
            earned = complex(real[i], imag[i]) * (earned + scaled(p_v, slope[i]) + gain[i])
            out[0, j, i] += earned.real
            out[1, j, i] += earned.imag


@kernel
def filon_weights(w: Floats, x: Floats) -> Complexes:
    """[x, w]: weights for the integral of e^(iwx) f(w), exact if f is linear between the w."""
    out = np.zeros((x.size, w.size), np.complex128)
    for n in range(x.size):
        before = complex(1, 0)  # the first w is 0
        for j in range(1, w.size):
            width, after = w[j] - w[j - 1], cmath.rect(1.0, w[j] * x[n])
            angle = width * x[n]
            if abs(angle) < 1e-3:
                share = complex(0.5, angle / 6)
                out[n, j - 1] += width * share * before
                out[n, j] += width * share.conjugate() * after
            else:
                bend, turn = scaled(before - after, width / angle**2), complex(0, width / angle)
                out[n, j - 1] += bend + turn * before
                out[n, j] -= bend + turn * after
            before = after
    return out
