"""Bates's characteristic function, and its inversion by adaptive Filon quadrature.

With X the log of the final price over the forward, Lewis (2001) gives

    E min(e^(x+X), 1) = e^(x/2) / pi  int_0^inf Re[e^(iux) E e^((1/2+iu) X)] / (u^2 + 1/4) du.

The same expression for Black-Scholes is subtracted, which removes the poles at u = +-i/2. The
panels do not depend on the strike, so a one-day option far from the money is no harder than any
other. The drift that compensates the jumps only turns the phase, so it is counted with x.
"""

import cmath
import math

import numpy as np

from backtest.arrays import Complexes, Floats
from backtest.compiled import inlined, kernel
from backtest.formula.filon_kernels import ORDER, add_node, add_panel, frequency, last_terms
from backtest.models.moment_kernels import loadings
from backtest.models.parameters import Parameters

# Rows of the result of `invert`: the value, the value less its x-derivative, and the derivatives
# in kappa, beta, today's variance and the intensity.
VALUE, LESS_DX, D_KAPPA, D_BETA, D_VARIANCE, D_INTENSITY = range(6)
ALL_ROWS = 6

_MAX_PANELS = 2000
_NO_VARIANCE = 1e-24


@inlined
def _over(z: complex) -> complex:
    """1 / z, without the scaling and the zero check of complex division."""
    return z.conjugate() * (1 / (z.real**2 + z.imag**2))


@inlined
def _root(z: complex) -> complex:
    big = math.sqrt((math.sqrt(z.real**2 + z.imag**2) + abs(z.real)) / 2)
    small = z.imag / (2 * big)
    return complex(big, small) if z.real >= 0 else complex(abs(small), math.copysign(big, z.imag))


@inlined
def _expm1(z: complex) -> complex:
    grown, sin, cos = math.expm1(z.real), math.sin(z.imag / 2), math.cos(z.imag / 2)
    return complex(grown - 2 * (grown + 1) * sin * sin, 2 * (grown + 1) * sin * cos)


@inlined
def _log1p_ratio(z: complex) -> complex:
    """log(1 + z) / z."""
    size = z.real**2 + z.imag**2
    if size < 1e-12:
        return 1 - z * (1 / 2 - z * (1 / 3))
    return complex(math.log1p(2 * z.real + size) / 2, math.atan2(z.imag, 1 + z.real)) * _over(z)


@inlined
def jump_gain(s: complex, model: Parameters) -> complex:
    """E e^(s xi) - 1."""
    return _expm1(s * (model.jump_mean + s * (model.jump_sd**2 / 2)))


@kernel
def exponent(
    s: complex, tau: float, v: float, model: Parameters
) -> tuple[complex, complex, complex]:
    """(C, D, G) with log E e^(sX) = s (s - 1) (beta C + v D), and G = d(beta C + v D)/d kappa.

    It leaves out the jumps. This is the form with a continuous logarithm (Albrecher et al., 2007),
    arranged so that nothing is divided by sigma or kappa.
    """
    kappa, beta, sigma, rho = model.kappa, model.beta, model.sigma, model.rho
    if sigma * tau < 1e-7:
        kappa = max(kappa, 1e-7 / tau)  # with neither, d below is 0
    a = s * (1 - s)
    xi = kappa - rho * sigma * s
    d = _root(xi * xi + sigma * sigma * a)
    over_d, over_sum = _over(d), _over(xi + d)
    decay = _expm1(-d * tau)
    e = -decay * over_d
    y = -0.5 * sigma * sigma * a * over_sum * e
    damping = _over(1 + y)

    de = (tau * (1 + decay) - e) * xi * over_d * over_d
    dy = -0.5 * sigma * sigma * a * over_sum * (de - e * over_d)
    dc = -over_sum * (tau * over_d + (de - e * over_d) * damping)
    dd = 0.5 * (de - e * dy * damping) * damping
    return over_sum * (tau - e * _log1p_ratio(y)), 0.5 * e * damping, beta * dc + v * dd


@kernel
def characteristic(u: Floats, tau: float, v: float, model: Parameters) -> Complexes:
    """Rows of E e^(iuX), the `D` of `exponent`, and what an intensity of 1 adds to it a year."""
    out, gain = np.zeros((3, u.size), np.complex128), jump_gain(complex(1, 0), model).real
    for j in range(u.size):
        s = complex(0, u[j])
        c, d, _ = exponent(s, tau, v, model)
        if model.jump_mean or model.jump_sd:
            out[2, j] = (jump_gain(s, model) - s * gain) * _over(s * (s - 1))
        total = model.beta * c + v * d + model.intensity * tau * out[2, j]
        out[0, j], out[1, j] = cmath.exp(s * (s - 1) * total), d
    return out


@inlined
def _expand(
    low: float,
    width: float,
    tau: float,
    v: float,
    model: Parameters,
    w: float,
    digital: bool,
    series: Floats,
) -> float:
    """Fill `series[row, real or imaginary]` with Legendre coefficients on one panel.

    Returns a bound on the integral beyond the panel.
    """
    series[:] = 0
    rest, count, gain = 0.0, model.intensity * tau, jump_gain(complex(1, 0), model).real
    for node in range(ORDER):
        u = frequency(low, width, node)
        s, a = complex(0.5, u), u * u + 0.25
        c, d, g = exponent(s, tau, v, model)
        bates, normal = cmath.exp(-a * (model.beta * c + v * d)), complex(math.exp(-a * w / 2), 0)
        rest = (abs(bates.real) + abs(bates.imag) + normal.real) / (1.0 if digital else u)
        per_jump = 0j
        if model.jump_mean or model.jump_sd:
            jump = jump_gain(s, model)
            bates *= cmath.exp(count * (jump - gain / 2))
            normal *= cmath.exp(complex(0, u * count * gain))
            per_jump = (s * gain - jump) * (tau / a)
        leg = 1 - s if digital else complex(1, 0)
        excess, slope = (bates - normal) * leg * (1 / a), -bates * leg
        integrands = (excess, excess * (1 - s), slope * g, slope * c, slope * d, slope * per_jump)
        for row in range(series.shape[0]):
            add_node(series, row, node, integrands[row])
    return rest


@kernel
def invert(
    x: Floats, tau: float, v: float, model: Parameters, digital: bool, tolerance: float, rows: int
) -> Floats:
    """E min(e^(x+X), 1), or P(x + X > 0) if `digital`; NaN where the quadrature fails.

    The result has the first `rows` of the rows named above, and a column for each x.
    """
    b, big_b = loadings(model.kappa, tau)
    count, square = model.intensity * tau, model.jump_mean**2 + model.jump_sd**2
    w = max(b * v + big_b * model.beta + count * square, _NO_VARIANCE)
    sd, drift = math.sqrt(w), count * jump_gain(complex(1, 0), model).real
    out = np.zeros((rows, x.size))
    series, turned = np.empty((rows, 2, ORDER)), x - drift

    low, width, converged = 0.0, 1.5 / math.sqrt(w + square), w == _NO_VARIANCE
    for _ in range(0 if converged else _MAX_PANELS):
        rest = _expand(low, width, tau, v, model, w, digital, series)
        error = last_terms(series, width)
        if error > 30 * tolerance:
            width /= 2
            continue
        add_panel(series, low, width, turned, out)
        low += width
        if rest < tolerance:
            converged = True
            break
        width *= 2 if error < tolerance else 1

    for i in range(x.size):
        for row in range(rows):
            out[row, i] *= math.exp(x[i] / 2) / math.pi if converged else math.nan
        d2 = x[i] / sd - sd / 2
        exercised = math.erfc(-d2 / math.sqrt(2)) / 2
        if digital:
            value, less_dx = exercised, exercised - math.exp(-d2 * d2 / 2) / math.sqrt(math.tau * w)
        else:
            value = exercised + math.exp(x[i]) * math.erfc((d2 + sd) / math.sqrt(2)) / 2
            less_dx = exercised
        out[VALUE, i] += value
        if rows > LESS_DX:
            out[LESS_DX, i] += less_dx
    return out


@kernel
def capped_means(
    x: Floats, tau: Floats, v: Floats, model: Parameters, tolerance: float, rows: int
) -> Floats:
    """`invert` over a chain. Neighbours with one maturity and variance share their panels."""
    out = np.empty((rows, x.size))
    start = 0
    for end in range(1, x.size + 1):
        if end == x.size or tau[end] != tau[start] or v[end] != v[start]:
            part = invert(x[start:end], tau[start], v[start], model, False, tolerance, rows)
            for row in range(rows):
                for i in range(start, end):
                    out[row, i] = part[row, i - start]
            start = end
    return out
