"""The Greeks of a unit call under one model, tabulated so that a path can look them up.

The axes are scaled so that the table changes slowly along all of them:

    price      y = z / (2 + |z|),   z = (x - w/2) / scale
    variance   s = sqrt(v) / (sqrt(v) + sqrt(pivot))
    time       sqrt(tau / maturity)

where w is the expected integrated variance and `scale` is about its root. In these units one fixed
Filon rule inverts the characteristic function at every node, as a single matrix product.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, spherical_jn

from backtest.arrays import Complexes, Floats
from backtest.formula.kernels import characteristic
from backtest.models.heston import Parameters
from backtest.models.moment_kernels import loadings

_TIMES, _VARIANCES, _PRICES = 13, 17, 161
TOP_S = 0.99
_PANEL_ENDS = np.r_[0, 2.0 ** np.arange(-4, 9)]
_BLUR = 0.015  # in z; about half the finest spacing, so that a spike keeps its mass


class Scales(NamedTuple):
    """At one time left: w = b v + drift, and scale^2 = w + floor."""

    b: float
    drift: float
    floor: float
    pivot: float

    @classmethod
    def at(cls, model: Parameters, tau: float) -> "Scales":
        b, big_b = loadings(model.kappa, tau)
        drift, noise = big_b * model.beta, (model.sigma * b) ** 2 + 1e-12 * tau
        return cls(b, drift, 1e-3 * noise, (drift + 0.1 * noise) / b)


@dataclass(frozen=True)
class GreekTable:
    """[time, s, y, Greek]: Q, Q_x, A, A_x, A_v in scaled units, where Q = u_x - u and A = u_v."""

    model: Parameters
    maturity: float
    greeks: Floats

    @classmethod
    def build(cls, model: Parameters, maturity: float) -> "GreekTable":
        # Near |rho| = 1 the transform turns many times before it decays.
        u, weights, z = _rule(8 if abs(model.rho) < 0.85 else 16 if abs(model.rho) < 0.96 else 40)
        s = np.linspace(0, TOP_S, _VARIANCES)
        spectra = np.empty((_TIMES, _VARIANCES, 5, u.size), complex)
        for k, root in enumerate(np.linspace(0, 1, _TIMES).clip(min=0.01)):
            tau = maturity * root**2
            scales = Scales.at(model, tau)
            for j, v in enumerate(scales.pivot * (s / (1 - s)) ** 2):
                spectra[k, j] = _spectra(u, tau, v, model, scales)
        greeks = (spectra.reshape(-1, u.size).view(float) @ weights).reshape(*spectra.shape[:3], -1)
        greeks[:, :, 0] += ndtr(z)
        greeks = np.pad(greeks, [(0, 0), (0, 0), (0, 0), (1, 1)])
        greeks[:, :, 0, -1] = 1
        return cls(model, maturity, np.ascontiguousarray(greeks.swapaxes(2, 3)))

    def at(self, tau: float) -> tuple[Floats, Scales]:
        place = np.sqrt(tau / self.maturity) * (_TIMES - 1)
        k = min(int(place), _TIMES - 2)
        greeks = (k + 1 - place) * self.greeks[k] + (place - k) * self.greeks[k + 1]
        return greeks, Scales.at(self.model, tau)


def _spectra(u: Floats, tau: float, v: float, model: Parameters, scales: Scales) -> list[Complexes]:
    """The Fourier transforms of the five Greeks; that of Q less the normal distribution's."""
    w = scales.b * v + scales.drift
    scale = np.sqrt(w + scales.floor)
    density, d = characteristic(u / scale, tau, v, model)
    density *= np.exp(0.5j * u * w / scale - (_BLUR * u) ** 2 / 2)
    d /= scales.b
    vega = d * density
    return [
        (density - np.exp(-(u**2) / 2)) / (1j * u),
        density,
        vega,
        1j * u * vega,
        -u * (u + 1j * scale) * d * vega,
    ]


@cache
def _rule(order: int) -> tuple[Floats, Floats, Floats]:
    """(u, W, z) with 1/pi int_0^inf Re[e^(iuz) f(u)] du = (Re f, Im f, interleaved) @ W."""
    y = np.linspace(-1, 1, _PRICES)[1:-1]
    z = 2 * y / (1 - np.abs(y))
    t, gauss = np.polynomial.legendre.leggauss(order)
    n = np.arange(order)
    expansion = (
        np.polynomial.legendre.legvander(t, order - 1) * gauss[:, None] * (2 * n + 1) * 1j**n
    )
    half = np.diff(_PANEL_ENDS)[:, None, None] / 2
    middle = _PANEL_ENDS[:-1, None, None] + half
    bessel = spherical_jn(n[:, None], half * np.abs(z)) * np.where(z < 0, -1, 1) ** n[:, None]
    weights = (half * np.exp(1j * middle * z) * (expansion @ bessel)).reshape(-1, z.size) / np.pi
    interleaved = np.stack([weights.real, -weights.imag], axis=1).reshape(-1, z.size)
    return (middle + half * t).ravel(), interleaved, z
