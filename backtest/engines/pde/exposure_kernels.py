"""The reduced bound's exposure n to the parameters, on a whole grid, by Lewis's integral."""

import cmath
import math

import numpy as np

from backtest.arrays import Floats, Singles
from backtest.compiled import kernel
from backtest.engines.pde.reduced_kernels import COUNT, ROUGH_POINTS, Table, between, read, weigh
from backtest.formula.filon_kernels import ORDER, add_node, add_panel, frequency, last_terms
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
    series[:] = 0
    count, gain = affine.intensity * tau, jump_gain(complex(1, 0), affine).real
    weights, unfinished = np.empty(ROUGH_POINTS), 0
    for node in range(ORDER):
        w = frequency(low, width, node)
        s, a, first = complex(0.5, w), w * w + 0.25, weigh(w, weights)
        jump = jump_gain(s, affine) if series.shape[1] > 2 else 0j
        c, d, _ = exponent(s, tau, 0.0, affine)
        level = count * (jump - gain / 2) - a * affine.beta * c - (blur * w) ** 2 / 2
        for j in range(v.size):
            leading = cmath.exp(level - a * v[j] * d) * (1 / a)
            transform = leading * (1 + between(lines[j, 0], first, weights))
            vega = transform * a * d - leading * between(lines[j, 1], first, weights)
            add_node(series[j], 0, node, transform * (1 - s))
            add_node(series[j], 1, node, vega)
            if series.shape[1] > 2:
                add_node(series[j], 2, node, transform * (s * gain - jump))
            if node == ORDER - 1 and not abs(leading) * a < _QUADRATURE:
                unfinished = j + 1
    return unfinished


@kernel
def exposures(
    x: Floats, v: Floats, tau: Floats, affine: Parameters, table: Table, blur: float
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
