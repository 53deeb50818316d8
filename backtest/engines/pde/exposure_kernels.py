"""The reduced bound's exposure n to the parameters, on a whole grid, by Lewis's integral."""

import math

import numpy as np

from backtest.arrays import Floats, Singles
from backtest.compiled import kernel
from backtest.engines.pde.reduced_kernels import (
    COUNT,
    ROUGH_POINTS,
    Correction,
    between,
    read,
    weigh,
)
from backtest.formula.complex_kernels import complex_exp, scaled
from backtest.formula.filon_kernels import ORDER, add_panel, fill_series, frequency, last_terms
from backtest.formula.fourier_kernels import exponent, jump_gain
from backtest.models.parameters import Parameters

_QUADRATURE = 1e-6
_MAX_PANELS = 200


@kernel
def _expand(
    low: float,
    width: float,
    tau: float,
    v: Floats,
    affine: Parameters,
    lines: Floats,
    blur: float,
    series: Floats,
) -> int:
    """Fill `series[variance, entry of n]` on one panel. Count the variances that need another."""
    count, gain = affine.intensity * tau, jump_gain(complex(1, 0), affine).real
    weights, first = np.empty((ORDER, ROUGH_POINTS)), np.empty(ORDER, np.int64)
    level, loading, per_rate, per_jump = np.empty((4, ORDER), np.complex128)
    for node in range(ORDER):
        w = frequency(low, width, node)
        s, a = complex(0.5, w), w * w + 0.25
        jump = jump_gain(s, affine)
        c, d, _ = exponent(s, tau, 0.0, affine)
        level[node] = count * (jump - gain / 2) - a * affine.beta * c - (blur * w) ** 2 / 2
        loading[node], per_rate[node], per_jump[node] = a * d, (1 - s) / a, (s * gain - jump) / a
        first[node] = weigh(w, weights[node])

    leading, values, unfinished = np.empty(ORDER, np.complex128), np.empty((3, 2, ORDER)), 0
    for j in range(v.size):
        for node in range(ORDER):
            leading[node] = complex_exp(level[node] - scaled(loading[node], v[j]))
        excess, slope = lines[j, 0], lines[j, 1]
        for node in range(ORDER):
            psi = 1 + between(excess, first[node], weights[node])
            vega = psi * loading[node] - between(slope, first[node], weights[node])
            vega = scaled(vega, 1 / (frequency(low, width, node) ** 2 + 0.25))
            for row, factor in enumerate((psi * per_rate[node], vega, psi * per_jump[node])):
                value = leading[node] * factor
                values[row, 0, node], values[row, 1, node] = value.real, value.imag
        fill_series(series[j], values)
        if not abs(leading[-1]) < _QUADRATURE:
            unfinished = j + 1
    return unfinished


@kernel
def exposures(
    x: Floats, v: Floats, tau: Floats, affine: Parameters, table: Correction, blur: float
) -> Singles:
    """[tau, v, entry, x] of a call's u_x - u, its u_v and, with jumps, its jump term.

    They are blurred over the distance `blur` in x, which ends the integral where v is near 0.
    """
    entries = 3 if affine.jump_mean or affine.jump_sd else 2
    out = np.empty((tau.size, v.size, entries, x.size), np.float32)
    series, lines = np.empty((v.size, entries, 2, ORDER)), np.empty((v.size, 2, 2 * COUNT))
    rows, scale = series.reshape(-1, 2, ORDER), np.exp(x / 2) / math.pi
    for k in range(tau.size):
        for j in range(v.size):
            read(table, tau[k], v[j], lines[j])
        turned = x - affine.intensity * tau[k] * jump_gain(complex(1, 0), affine).real
        sums = np.zeros((len(rows), x.size))
        low, width, live = 0.0, 1.5, v.size
        for _ in range(_MAX_PANELS):
            left = _expand(low, width, tau[k], v[:live], affine, lines, blur, series[:live])
            error = 0.0
            for j in range(live):
                error = max(error, last_terms(series[j], width))
            if error > 30 * _QUADRATURE:
                width /= 2
                continue
            add_panel(rows[: live * entries], low, width, turned, sums)
            low, live = low + width, left
            if not live:
                break
            width *= 3 if error < 3 * _QUADRATURE else 1.5
        for row in range(len(rows)):
            for i in range(x.size):
                value = math.nan if live else sums[row, i] * scale[i]
                out[k, row // entries, row % entries, i] = value
    return out
