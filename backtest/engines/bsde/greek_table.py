"""The Greeks of a unit call under one model, tabulated so that a path can look them up.

The axes are scaled so that the table changes slowly along all of them:

    price      y = z / (2 + |z|),   z = (x - offset - w/2) / scale
    variance   s = sqrt(v) / (sqrt(v) + sqrt(pivot))
    time       sqrt(tau / maturity)

where w is the expected integrated variance, `scale` is about its root, and `offset` is what jumps
take off the likeliest log price. In these units one fixed Filon rule inverts the characteristic
function at every node, as a single matrix product.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, spherical_jn

from backtest.arrays import Complexes, Floats
from backtest.formula.fourier_kernels import characteristic
from backtest.models.moment_kernels import loadings
from backtest.models.parameters import Parameters

_PRICES = 161
TOP_S = 0.99
_BLUR = 0.015  # in z; about half the finest spacing, so that a spike keeps its mass
_JUMP_BLUR = 0.08  # of the mean jump, for the same reason


class Resolution(NamedTuple):
    """A table's numbers of nodes, and its squared scale at w = 0 in units of (sigma b)^2.

    A small scale resolves the peak that the Greeks have there, and a large one their tails.
    """

    times: int
    variances: int
    least_scale: float


_FINE = Resolution(times=13, variances=17, least_scale=1e-3)


class Scales(NamedTuple):
    """The table's scales at one time to maturity: w = b v + drift, and scale^2 = w + floor."""

    b: float
    drift: float
    floor: float
    pivot: float
    offset: float
    jump: float  # the root of E xi^2

    @classmethod
    def at(cls, model: Parameters, tau: float, least_scale: float) -> "Scales":
        b, big_b = loadings(model.kappa, tau)
        drift, noise = big_b * model.beta, (model.sigma * b) ** 2 + 1e-12 * tau
        count = model.intensity * tau
        some = -math.expm1(-count)  # the chance of a jump; rare ones leave the peak alone
        floor = least_scale * noise + some**2 * count * model.jump_square
        offset = count * (model.jump_return - some * model.jump_mean)
        return cls(b, drift, floor, (drift + 0.1 * noise) / b, offset, math.sqrt(model.jump_square))


@dataclass(frozen=True)
class GreekTable:
    """[time, s, y, Greek]: Q, Q_x, A, A_x, A_v in scaled units, where Q = u_x - u and A = u_v.

    With jumps there are also J = E u(x + xi) - u - (E e^xi - 1) u_x, and J_x.
    """

    model: Parameters
    maturity: float
    least_scale: float
    greeks: Floats

    @classmethod
    def build(
        cls, model: Parameters, maturity: float, resolution: Resolution = _FINE
    ) -> "GreekTable":
        times, variances, least_scale = resolution
        # Near |rho| = 1 the transform turns many times before it decays.
        order = 8 if abs(model.rho) < 0.85 else 16 if abs(model.rho) < 0.96 else 40
        blurred = model._replace(jump_sd=max(model.jump_sd, _JUMP_BLUR * abs(model.jump_mean)))
        if model.has_jumps:  # and so it does where all jumps are much alike
            turns = abs(model.jump_mean) / blurred.jump_sd
            order = max(order, 8 if turns < 1.5 else 16 if turns < 4 else 40)
        u, weights, z = _rule(order, -9 if model.has_jumps else -4)
        s = np.linspace(0, TOP_S, variances)
        spectra = np.empty((times, variances, 7 if model.has_jumps else 5, u.size), complex)
        for k, root in enumerate(np.linspace(0, 1, times).clip(min=0.01)):
            tau = maturity * root**2
            scales = Scales.at(model, tau, least_scale)
            v = scales.pivot * (s / (1 - s)) ** 2
            np.stack(_spectra(u, tau, v, blurred, scales), axis=1, out=spectra[k])
        greeks = (spectra.reshape(-1, u.size).view(float) @ weights).reshape(*spectra.shape[:3], -1)
        greeks[:, :, 0] += ndtr(z)
        greeks = np.pad(greeks, [(0, 0), (0, 0), (0, 0), (1, 1)])
        greeks[:, :, 0, -1] = 1
        return cls(model, maturity, least_scale, np.ascontiguousarray(greeks.swapaxes(2, 3)))

    def at(self, tau: float) -> tuple[Floats, Scales]:
        position = np.sqrt(tau / self.maturity) * (len(self.greeks) - 1)
        k = min(int(position), len(self.greeks) - 2)
        greeks = (k + 1 - position) * self.greeks[k] + (position - k) * self.greeks[k + 1]
        return greeks, Scales.at(self.model, tau, self.least_scale)


def _spectra(
    u: Floats, tau: float, v: Floats, model: Parameters, scales: Scales
) -> list[Complexes]:
    """The Greeks' Fourier transforms, [v, u]. The normal distribution's is subtracted from Q's."""
    w = scales.b * v[:, None] + scales.drift
    scale = np.sqrt(w + scales.floor)
    rows = [
        characteristic(scaled, tau, level, model)
        for scaled, level in zip(u / scale, v, strict=True)
    ]
    density, d, jump = np.stack(rows, axis=1)
    density *= np.exp(1j * u * (w / 2 + scales.offset) / scale - (_BLUR * u) ** 2 / 2)
    d /= scales.b
    vega = d * density
    spectra = [
        (density - np.exp(-(u**2) / 2)) / (1j * u),
        density,
        vega,
        1j * u * vega,
        -u * (u + 1j * scale) * d * vega,
    ]
    if model.has_jumps:
        jump *= density * ((scale + scales.jump) / scale / scales.jump**2)
        spectra += [jump, jump * u * (1j * (scale + scales.jump) / scale)]
    return spectra


@cache
def _rule(order: int, finest: int) -> tuple[Floats, Floats, Floats]:
    """(u, W, z) with 1/pi int_0^inf Re[e^(iuz) f(u)] du = (Re f, Im f, interleaved) @ W.

    The first panel ends at 2^`finest`.
    """
    ends = np.r_[0, 2.0 ** np.arange(finest, 9)]
    y = np.linspace(-1, 1, _PRICES)[1:-1]
    z = 2 * y / (1 - np.abs(y))
    t, gauss = np.polynomial.legendre.leggauss(order)
    n = np.arange(order)
    expansion = (
        np.polynomial.legendre.legvander(t, order - 1) * gauss[:, None] * (2 * n + 1) * 1j**n
    )
    half = np.diff(ends)[:, None, None] / 2
    middle = ends[:-1, None, None] + half
    bessel = spherical_jn(n[:, None], half * np.abs(z)) * np.where(z < 0, -1, 1) ** n[:, None]
    weights = (half * np.exp(1j * middle * z) * (expansion @ bessel)).reshape(-1, z.size) / np.pi
    interleaved = np.stack([weights.real, -weights.imag], axis=1).reshape(-1, z.size)
    return (middle + half * t).ravel(), interleaved, z
