"""Filon's quadrature of Re[e^(iux) f(u)] on one panel, for many x at once.

f is expanded in Legendre polynomials, and each is integrated exactly:
int P_n(t) e^(iwt) dt = 2 i^n j_n(w). So the panels need to resolve f alone, whatever x is.

A `series` is indexed [integrand, real or imaginary part, degree].
"""

import math

import numpy as np

from backtest.arrays import Floats
from backtest.compiled import inlined, kernel

ORDER = 16
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(ORDER)
_TO_LEGENDRE = np.ascontiguousarray(
    np.polynomial.legendre.legvander(_NODES, ORDER - 1)
    * _WEIGHTS[:, None]
    * (np.arange(ORDER) + 0.5)
)
_MILLER = 1 / ((2 * np.arange(ORDER + 9) + 1.0) * (2 * np.arange(ORDER + 9) + 3.0))


@inlined
def frequency(low: float, width: float, node: int) -> float:
    return float(low + width * (1 + _NODES[node]) / 2)


@inlined
def add_node(series: Floats, row: int, node: int, value: complex) -> None:
    """Add an integrand's value at one node to its series."""
    for n in range(ORDER):
        series[row, 0, n] += _TO_LEGENDRE[node, n] * value.real
        series[row, 1, n] += _TO_LEGENDRE[node, n] * value.imag


@inlined
def last_terms(series: Floats, width: float) -> float:
    """The size of the first integrand's last two terms. Those left out are far smaller."""
    size = 0.0
    for n in range(ORDER - 2, ORDER):
        size += width * (abs(series[0, 0, n]) + abs(series[0, 1, n]))
    return size


@inlined
def _spherical_bessel(w: float, j: Floats) -> None:
    """Fill `j` with j_0(w), j_1(w), ..."""
    if abs(w) >= 3:  # upwards; the rounding that grows meets only tiny coefficients
        j[0] = math.sin(w) / w
        j[1] = (j[0] - math.cos(w)) / w
        for n in range(1, ORDER - 1):
            j[n + 1] = (2 * n + 1) / w * j[n] - j[n - 1]
        return
    above, here = 1.0, 1.0  # downwards (Miller), on j_n (2n + 1)!! / w^n
    for n in range(_MILLER.size - 1, 0, -1):
        above, here = here, here - w * w * _MILLER[n] * above
        if n <= ORDER:
            j[n - 1] = here
    scale = (math.sin(w) / w if w != 0 else 1.0) / here
    for n in range(ORDER):
        j[n] *= scale
        scale *= w * (1 / (2 * n + 3))


@kernel
def add_panel(series: Floats, low: float, width: float, x: Floats, out: Floats) -> None:
    """Add the integrals from `low` to `low + width` to `out[integrand, x]`."""
    bessel = np.empty(ORDER)
    for i in range(x.size):
        _spherical_bessel(x[i] * width / 2, bessel)
        phase = x[i] * (low + width / 2)
        cos, sin = math.cos(phase), math.sin(phase)
        for row in range(series.shape[0]):
            f, real, imag = series[row], 0.0, 0.0
            for n in range(0, ORDER, 2):  # i^n is 1, i, -1, -i, ...
                sign = 1.0 - (n & 2)
                real += sign * (f[0, n] * bessel[n] - f[1, n + 1] * bessel[n + 1])
                imag += sign * (f[1, n] * bessel[n] + f[0, n + 1] * bessel[n + 1])
            out[row, i] += width * (real * cos - imag * sin)
