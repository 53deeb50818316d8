"""Bates's characteristic function, and its inversion by adaptive Filon quadrature.

With X the log of the final price over the forward, Lewis (2001) gives

    E min(e^(x+X), 1) = e^(x/2) / pi  int_0^inf Re[e^(iux) E e^((1/2+iu) X)] / (u^2 + 1/4) du.

The same expression for Black-Scholes is subtracted, which removes the poles at u = +-i/2. The
panels do not depend on the strike, so a one-day option far from the money is no harder than any
other. The drift that compensates the jumps only turns the phase, so it is counted with x.
"""

import math

import numpy as np

from backtest.arrays import Complexes, Floats
from backtest.compiled import inlined, kernel
from backtest.formula.black_scholes_kernels import normal_cdf
from backtest.formula.complex_kernels import (
    complex_exp,
    complex_expm1,
    complex_sqrt,
    log1p_ratio,
    reciprocal,
    scaled,
)
from backtest.formula.elementary_kernels import exp
from backtest.formula.filon_kernels import (
    LANES,
    ORDER,
    add_panel,
    fill_series,
    frequency,
    last_terms,
)
from backtest.models.moment_kernels import loadings
from backtest.models.parameters import Parameters

# Rows of the result of `invert`: the value, the value less its x-derivative, and the derivatives
# in kappa, beta, today's variance and the intensity.
VALUE, LESS_DX, D_KAPPA, D_BETA, D_VARIANCE, D_INTENSITY = range(6)
ALL_ROWS = 6
# A calibration also asks for the derivatives in the parameters that no control moves.
D_LOG_SIGMA, D_RHO, D_JUMP_MEAN, D_JUMP_SD = range(6, 10)
# Further rows of a panel's table hold the characteristic functions and their ingredients.
_BATES, _NORMAL, _ROOT, _DECAY = range(10, 14)

_MAX_PANELS = 2000
_NO_VARIANCE = 1e-24
_ROUGH = 1e-8  # a tolerance that panels of four times the last one's width usually meet


@inlined
def jump_gain(s: complex, model: Parameters) -> complex:
    """E e^(s xi) - 1."""
    return complex_expm1(s * (model.jump_mean + scaled(s, model.jump_sd**2 / 2)))


@inlined
def _reversion(s: complex, tau: float, model: Parameters) -> complex:
    """kappa - rho sigma s. If kappa and sigma were both 0, `_root` would be too."""
    kappa = max(model.kappa, 1e-7 / tau) if model.sigma * tau < 1e-7 else model.kappa
    return kappa - scaled(s, model.rho * model.sigma)


@inlined
def _root(s: complex, tau: float, model: Parameters) -> complex:
    """The root of the discriminant of Riccati's equation."""
    xi = _reversion(s, tau, model)
    return complex_sqrt(xi * xi + scaled(s * (1 - s), model.sigma**2))


@inlined
def _solution(
    s: complex, tau: float, v: float, model: Parameters, root: complex, decay: complex
) -> tuple[complex, complex, complex]:
    """`exponent`, from the root and `decay` = e^(-root tau) - 1."""
    xi = _reversion(s, tau, model)
    over_root, over_sum = reciprocal(root), reciprocal(xi + root)
    e, y_over_e = -decay * over_root, scaled(s * (1 - s), -(model.sigma**2) / 2) * over_sum
    y = y_over_e * e
    damping = reciprocal(1 + y)
    c, d = over_sum * (tau - e * log1p_ratio(y)), scaled(e * damping, 0.5)

    de = (scaled(1 + decay, tau) - e) * xi * over_root * over_root
    damped = (de - e * over_root) * damping
    dc = -over_sum * (scaled(over_root, tau) + damped)
    dd = scaled((de - y * damped) * damping, 0.5)
    return c, d, scaled(dc, model.beta) + scaled(dd, v)


@kernel
def exponent(
    s: complex, tau: float, v: float, model: Parameters
) -> tuple[complex, complex, complex]:
    """(C, D, G) with log E e^(sX) = s (s - 1) (beta C + v D), and G = d(beta C + v D)/d kappa.

    It leaves out the jumps. This is the form with a continuous logarithm (Albrecher et al., 2007),
    arranged so that nothing is divided by sigma or kappa.
    """
    root = _root(s, tau, model)
    return _solution(s, tau, v, model, root, complex_expm1(scaled(root, -tau)))


@kernel
def characteristic(u: Floats, tau: float, v: float, model: Parameters) -> Complexes:
    """Rows of E e^(iuX), the `D` of `exponent`, and what an intensity of 1 adds to it a year."""
    out, gain = np.zeros((3, u.size), np.complex128), jump_gain(complex(1, 0), model).real
    for j in range(u.size):
        s = complex(0, u[j])
        c, d, _ = exponent(s, tau, v, model)
        if model.jump_mean or model.jump_sd:
            out[2, j] = (jump_gain(s, model) - s * gain) * reciprocal(s * (s - 1))
        total = model.beta * c + v * d + model.intensity * tau * out[2, j]
        out[0, j], out[1, j] = complex_exp(s * (s - 1) * total), d
    return out


@inlined
def _get(f: Floats, row: int, node: int) -> complex:
    return complex(f[row, 0, node], f[row, 1, node])


@inlined
def _set(f: Floats, row: int, node: int, value: complex) -> None:
    f[row, 0, node], f[row, 1, node] = value.real, value.imag


@inlined
def _node(low: float, width: float, node: int) -> tuple[complex, float]:
    """s = 1/2 + iu, and a = s (1 - s)."""
    u = frequency(low, width, node)
    return complex(0.5, u), u * u + 0.25


@inlined
def _set_diffusion(
    f: Floats, low: float, width: float, tau: float, v: float, model: Parameters, w: float
) -> None:
    """Set Heston's and the normal characteristic function, and the derivatives of -log / a.

    This is `exponent` in several short loops, whose iterations the processor can overlap.
    """
    for j in range(ORDER):
        _set(f, _ROOT, j, _root(_node(low, width, j)[0], tau, model))
    for j in range(ORDER):
        _set(f, _DECAY, j, complex_expm1(scaled(_get(f, _ROOT, j), -tau)))
    for j in range(ORDER):
        s, _ = _node(low, width, j)
        c, d, g = _solution(s, tau, v, model, _get(f, _ROOT, j), _get(f, _DECAY, j))
        _set(f, D_BETA, j, c)
        _set(f, D_VARIANCE, j, d)
        _set(f, D_KAPPA, j, g)
    for j in range(ORDER):
        _, a = _node(low, width, j)
        total = scaled(_get(f, D_BETA, j), model.beta) + scaled(_get(f, D_VARIANCE, j), v)
        _set(f, _BATES, j, complex_exp(scaled(total, -a)))
        _set(f, _NORMAL, j, complex(exp(-a * w / 2), 0))


@inlined
def _set_sigma_and_rho(
    f: Floats, low: float, width: float, tau: float, v: float, model: Parameters
) -> None:
    """Set their derivatives of beta C + v D. Both follow from that in kappa.

    rho enters only through kappa - rho sigma s. And a change of the unit of time, which multiplies
    tau by l and divides kappa and sigma by l, multiplies D by l and C by l^2. Euler's identity for
    that scaling gives the derivative in log sigma, with dC/dtau = D and Riccati's dD/dtau.
    """
    for j in range(ORDER):
        s, a = _node(low, width, j)
        c, d, g = _get(f, D_BETA, j), _get(f, D_VARIANCE, j), _get(f, D_KAPPA, j)
        d_tau = 0.5 - d * (_reversion(s, tau, model) + scaled(d, model.sigma**2 * a / 2))
        _set(
            f,
            D_LOG_SIGMA,
            j,
            model.beta * (tau * d - 2 * c) + v * (tau * d_tau - d) - model.kappa * g,
        )
        _set(f, D_RHO, j, scaled(s * g, -model.sigma))


@inlined
def _add_jumps(f: Floats, low: float, width: float, tau: float, model: Parameters) -> None:
    """Turn Heston's function into Bates's, and set the jumps' derivatives of -log / a."""
    count, gain = model.intensity * tau, jump_gain(complex(1, 0), model).real
    for j in range(ORDER):
        s, a = _node(low, width, j)
        jump = jump_gain(s, model)
        _set(f, _BATES, j, _get(f, _BATES, j) * complex_exp(scaled(jump - gain / 2, count)))
        _set(f, _NORMAL, j, _get(f, _NORMAL, j) * complex_exp(complex(0, s.imag * count * gain)))
        _set(f, D_INTENSITY, j, scaled(scaled(s, gain) - jump, tau / a))
        _set(f, D_JUMP_MEAN, j, scaled(s * (gain - jump), count / a))
        _set(f, D_JUMP_SD, j, scaled(s * (1 + gain - s * (1 + jump)), count * model.jump_sd / a))


@kernel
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
    f = np.zeros((_DECAY + 1, 2, ORDER))
    rows, _, nodes = series.shape  # a short loop to a constant would be unrolled, not vectorised
    _set_diffusion(f, low, width, tau, v, model, w)
    last = _get(f, _BATES, ORDER - 1)
    size = abs(last.real) + abs(last.imag) + _get(f, _NORMAL, ORDER - 1).real
    if rows > D_LOG_SIGMA:
        _set_sigma_and_rho(f, low, width, tau, v, model)
    if model.jump_mean or model.jump_sd:
        _add_jumps(f, low, width, tau, model)

    for j in range(nodes):
        s, a = _node(low, width, j)
        leg = 1 - s if digital else complex(1, 0)
        _set(f, VALUE, j, scaled((_get(f, _BATES, j) - _get(f, _NORMAL, j)) * leg, 1 / a))
        _set(f, LESS_DX, j, _get(f, VALUE, j) * (1 - s))
        _set(f, _BATES, j, _get(f, _BATES, j) * -leg)
    for row in range(D_KAPPA, rows):
        for j in range(nodes):
            _set(f, row, j, _get(f, row, j) * _get(f, _BATES, j))
    fill_series(series, f)
    return size if digital else size / frequency(low, width, ORDER - 1)


@inlined
def _normal_rows(x: float, sd: float, digital: bool) -> tuple[float, float]:
    """The rows `VALUE` and `LESS_DX` under Black and Scholes's model."""
    d2 = x / sd - sd / 2
    exercised = normal_cdf(d2)
    if digital:
        return exercised, exercised - exp(-d2 * d2 / 2) / (math.sqrt(math.tau) * sd)
    return exercised + exp(x) * normal_cdf(-d2 - sd), exercised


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
    drift = count * jump_gain(complex(1, 0), model).real
    turned = np.zeros(math.ceil(x.size / LANES) * LANES)
    for i in range(x.size):
        turned[i] = x[i] - drift
    series, integrals = np.empty((rows, 2, ORDER)), np.zeros((rows, turned.size))

    growth = 4 if tolerance >= _ROUGH else 2
    # With little variance the value needs only wide panels, but its derivatives still vary like D.
    width = min(1.5 / math.sqrt(w + square), 4 * (model.kappa + 1 / tau) / abs(model.sigma))
    low, converged = 0.0, w == _NO_VARIANCE
    for _ in range(0 if converged else _MAX_PANELS):
        rest = _expand(low, width, tau, v, model, w, digital, series)
        error = last_terms(series, width)
        if error > 30 * tolerance:
            width /= 2
            continue
        add_panel(series, low, width, turned, integrals)
        low += width
        if rest < tolerance:
            converged = True
            break
        width *= growth if error < tolerance else growth / 2

    out, scale = np.empty((max(rows, LESS_DX + 1), x.size)), np.empty(x.size)
    for i in range(x.size):
        scale[i] = exp(x[i] / 2) / math.pi if converged else math.nan
        out[VALUE, i], out[LESS_DX, i] = _normal_rows(x[i], math.sqrt(w), digital)
    for row in range(rows):
        for i in range(x.size):
            out[row, i] = scale[i] * integrals[row, i] + (out[row, i] if row <= LESS_DX else 0.0)
    return out[:rows]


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
