"""Complex functions without calls or guards, so that a loop that uses them can be vectorised."""

import math

from backtest.compiled import inlined
from backtest.formula.elementary_kernels import atan2, exp, expm1, log1p, sin_cos


@inlined
def scaled(z: complex, factor: float) -> complex:
    """In two multiplications. numba would make the factor complex, and take four."""
    return complex(z.real * factor, z.imag * factor)


@inlined
def reciprocal(z: complex) -> complex:
    """1 / z, without the scaling and the zero check of complex division."""
    return scaled(z.conjugate(), 1 / (z.real**2 + z.imag**2))


@inlined
def complex_sqrt(z: complex) -> complex:
    big = math.sqrt((math.sqrt(z.real**2 + z.imag**2) + abs(z.real)) / 2)
    small = z.imag / (2 * big)
    return complex(big, small) if z.real >= 0 else complex(abs(small), math.copysign(big, z.imag))


@inlined
def complex_exp(z: complex) -> complex:
    sin, cos = sin_cos(z.imag)
    return scaled(complex(cos, sin), exp(z.real))


@inlined
def complex_expm1(z: complex) -> complex:
    grown, (sin, cos) = expm1(z.real), sin_cos(z.imag / 2)
    return complex(grown - 2 * (grown + 1) * sin * sin, 2 * (grown + 1) * sin * cos)


@inlined
def log1p_ratio(z: complex) -> complex:
    """log(1 + z) / z."""
    size = z.real**2 + z.imag**2
    ratio = complex(log1p(2 * z.real + size) / 2, atan2(z.imag, 1 + z.real)) * reciprocal(z)
    return complex(1, 0) if size < 1e-34 else ratio
