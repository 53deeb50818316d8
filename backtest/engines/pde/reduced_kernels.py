"""The correction psi of the reduced problem, and the Fourier integral that turns it into prices.

With s = 1/2 + iw, and exp(C + D v) the transform E e^(sX) under the affine drift a(v),

    psi_tau = sigma^2 v/2 psi_vv + (b(v) + (rho sigma s + sigma^2 D) v) psi_v + (b(v) - a(v)) D psi

from psi = 1. It is stepped by the implicit midpoint rule, for all frequencies side by side. Complex
arrays hold their real parts and then their imaginary parts in the last axis, so that those loops
are vectorised.
"""

import math
from typing import NamedTuple

import numpy as np

from backtest.arrays import Floats, Singles
from backtest.compiled import inlined, kernel
from backtest.engines.pde.lagrange_kernels import POINTS, lagrange, section
from backtest.formula.complex_kernels import complex_exp, reciprocal, scaled
from backtest.formula.filon_kernels import ORDER, add_panel, fill_series, frequency, last_terms
from backtest.formula.fourier_kernels import exponent, jump_gain
from backtest.models.moment_kernels import loadings
from backtest.models.parameters import Parameters

COUNT, _SPACING = 48, 0.23  # of the frequencies, which are even in asinh(w)
_FREQUENCIES = np.sinh(_SPACING * (np.arange(COUNT) + 0.5))
_FINE_POINTS, ROUGH_POINTS = 8, 6  # in interpolation between frequencies
_QUADRATURE = 3e-9
_MAX_PANELS = 200


class Correction(NamedTuple):
    """psi - 1, indexed [tau, v, frequency]."""

    root_tau: Floats
    v: Floats
    values: Singles


@inlined
def _get(array: Floats, i: int) -> complex:
    return complex(array[i], array[COUNT + i])


@inlined
def _put(array: Floats, i: int, z: complex) -> None:
    array[i], array[COUNT + i] = z.real, z.imag


@kernel
def march_correction(
    tau: Floats,
    v: Floats,
    first: Floats,
    second: Floats,
    drift: Floats,
    affine: Parameters,
    stride: int,
) -> Singles:
    """psi - 1 at every `stride`-th node of tau and v. `drift` is b(v)."""
    sigma = affine.sigma
    shape = ((tau.size - 1) // stride + 1, (v.size - 1) // stride + 1, 2 * COUNT)
    out = np.zeros(shape, np.float32)
    excess = np.zeros((v.size, 2 * COUNT))
    loading, tilt = np.empty(2 * COUNT), np.empty(2 * COUNT)
    ratios, middle = np.zeros((v.size + 2, 2 * COUNT)), np.zeros((v.size + 2, 2 * COUNT))

    for k in range(1, tau.size):
        h = (tau[k] - tau[k - 1]) / 2
        for i in range(COUNT):
            s = complex(0.5, _FREQUENCIES[i])
            d = s * (s - 1) * exponent(s, tau[k] - h, 0.0, affine)[1]
            _put(loading, i, d)
            _put(tilt, i, affine.rho * sigma * s + sigma * sigma * d)

        for j in range(v.size):  # Thomas's algorithm; row j is kept at j + 1
            gap = h * (drift[j] - affine.beta + affine.kappa * v[j])
            spread, down, up = h * sigma * sigma * v[j] / 2, h * first[0, j], h * first[2, j]
            under = spread * second[0, j] + down * drift[j]
            over = spread * second[2, j] + up * drift[j]
            down, up = down * v[j], up * v[j]
            now, last_ratio, last = excess[j], ratios[j], middle[j]
            ratio, solved = ratios[j + 1], middle[j + 1]
            for i in range(COUNT):
                below, above = scaled(_get(tilt, i), down) + under, scaled(_get(tilt, i), up) + over
                source = scaled(_get(loading, i), gap)
                pivot = 1 + below + above - source - below * _get(last_ratio, i)
                inverse = reciprocal(pivot)
                _put(solved, i, (_get(now, i) + source + below * _get(last, i)) * inverse)
                _put(ratio, i, above * inverse)
        for j in range(v.size - 1, -1, -1):
            now, ratio, solved, after = excess[j], ratios[j + 1], middle[j + 1], middle[j + 2]
            for i in range(COUNT):
                _put(solved, i, _get(solved, i) + _get(ratio, i) * _get(after, i))
            for i in range(2 * COUNT):
                now[i] = 2 * solved[i] - now[i]

        if k % stride == 0:
            for j in range(out.shape[1]):
                for i in range(2 * COUNT):
                    out[k // stride, j, i] = excess[j * stride, i]
    return out


@kernel
def read(table: Correction, tau: float, v: float, line: Floats) -> Floats:
    """Fill the rows of `line` with psi - 1 and its derivative in v, at each frequency."""
    wv, wt = np.empty((2, POINTS)), np.empty((2, POINTS))
    j, k = lagrange(table.v, v, wv), lagrange(table.root_tau, math.sqrt(tau), wt)
    section(table.values[k:, j:], wt, wv, line)
    return line


@inlined
def weigh(w: float, weights: Floats) -> int:
    """Fill in the barycentric weights that interpolate at w; return the first frequency used.

    Past the last frequency psi is taken to be constant.
    """
    points = weights.size
    position = min(math.asinh(w) / _SPACING - 0.5, COUNT - points / 2 - 0.5)
    first, binomial, total = math.floor(position) + 1 - points // 2, 1.0, 0.0
    for n in range(points):
        weights[n] = binomial / (position - (first + n) + 1e-100)
        total += weights[n]
        binomial *= (n + 1 - points) / (n + 1)
    for n in range(points):
        weights[n] /= total
    return first


@inlined
def between(line: Floats, first: int, weights: Floats) -> complex:
    """At a negative frequency psi is the conjugate of that at the positive one."""
    total = 0j
    for n in range(weights.size):
        i = first + n
        total += scaled(_get(line, i) if i >= 0 else _get(line, -1 - i).conjugate(), weights[n])
    return total


@kernel
def _expand(
    low: float,
    width: float,
    tau: float,
    v: float,
    model: Parameters,
    affine: Parameters,
    fine: Floats,
    rough: Floats,
    series: Floats,
) -> float:
    """Fill `series` with the integrands of `_invert` on one panel; bound the integral beyond it."""
    values, many, few = np.empty_like(series), np.empty(_FINE_POINTS), np.empty(ROUGH_POINTS)
    rest, count, gain = 0.0, model.intensity * tau, jump_gain(complex(1, 0), model).real
    is_random = v > 0 or model.beta > 0 or count > 0  # otherwise the formula has no vega
    for node in range(ORDER):
        w = frequency(low, width, node)
        s, a = complex(0.5, w), w * w + 0.25
        jumps = count * (jump_gain(s, model) - gain / 2) if count else 0j
        c, d, _ = exponent(s, tau, v, model)
        plain = complex_exp(jumps - a * (model.beta * c + v * d))
        c, affine_d, _ = exponent(s, tau, v, affine)
        leading = complex_exp(jumps - a * (affine.beta * c + v * affine_d))

        excess, first = between(fine[0], weigh(w, many), many), weigh(w, few)
        bound = leading * (1 + excess)
        premium = (plain - bound) * (1 / a)
        d_v = bound * affine_d - (plain * d if is_random else 0j)
        d_v -= leading * between(fine[1], first, few) * (1 / a)
        error = leading * (excess - between(rough[0], first, few)) * (1 / a)
        for row, value in enumerate((premium, premium * s, d_v, error, error * 1j)):
            values[row, 0, node], values[row, 1, node] = value.real, value.imag
        rest = (abs(plain.real) + abs(plain.imag) + abs(leading.real) + abs(leading.imag)) / w
    fill_series(series, values)
    return rest


@kernel
def _invert(
    x: Floats,
    tau: float,
    v: float,
    model: Parameters,
    affine: Parameters,
    fine: Correction,
    rough: Correction,
) -> Floats:
    """`premiums` for one maturity and variance."""
    lines = np.empty((2, 2, 2 * COUNT))
    fine_line, rough_line = read(fine, tau, v, lines[0]), read(rough, tau, v, lines[1])
    b, big_b = loadings(model.kappa, tau)
    square = model.jump_mean**2 + model.jump_sd**2
    variance = b * v + big_b * max(model.beta, affine.beta) + (model.intensity * tau + 1) * square
    turned = x - model.intensity * tau * jump_gain(complex(1, 0), model).real

    sums, series = np.zeros((5, x.size)), np.empty((5, 2, ORDER))
    low, width, rest = 0.0, 2 / math.sqrt(variance + 1e-12), math.inf
    for _ in range(_MAX_PANELS):
        beyond = _expand(low, width, tau, v, model, affine, fine_line, rough_line, series)
        error = last_terms(series, width)
        if not error <= 30 * _QUADRATURE:
            width /= 2
            continue
        add_panel(series, low, width, turned, sums)
        low, rest = low + width, beyond
        if rest < _QUADRATURE:
            break
        width *= 3 if error < _QUADRATURE else 1.5

    for i in range(x.size):
        sums[3, i] = math.hypot(sums[3, i], sums[4, i]) + rest + 10 * _QUADRATURE
        for row in range(4):
            sums[row, i] *= math.exp(x[i] / 2) / math.pi
    return sums


@kernel
def premiums(
    x: Floats,
    tau: Floats,
    v: Floats,
    model: Parameters,
    affine: Parameters,
    fine: Correction,
    rough: Correction,
) -> Floats:
    """Rows of the bound less the model's price, its derivatives in x and v, and its error.

    Neighbours with one maturity and variance share their panels. The error is the modulus of the
    complex integral over fine - rough. The real part alone passes through 0 at some strikes, where
    the true error need not.
    """
    out, start = np.empty((4, x.size)), 0
    for end in range(1, x.size + 1):
        if end == x.size or tau[end] != tau[start] or v[end] != v[start]:
            part = _invert(x[start:end], tau[start], v[start], model, affine, fine, rough)
            for row in range(4):
                for i in range(start, end):
                    out[row, i] = part[row, i - start]
            start = end
    return out
