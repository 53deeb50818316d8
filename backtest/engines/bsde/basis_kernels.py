"""The anchor's Greeks and the regression's basis functions, read off a `GreekTable`.

`legs` has a row (log strike, calls times strike, digitals) for each strike.
"""

import math

import numpy as np

from backtest.arrays import Bools, Floats, Ints
from backtest.compiled import inlined, kernel
from backtest.engines.bsde.greek_table import TOP_S, Scales
from backtest.models.control_kernels import drift_control
from backtest.models.uncertainty import Ellipsoid

# Per group of strikes: Q, and the vega A times 1, y, y^2, y^3, s, s y, s^2.
PER_GROUP = 8
_ROWS = 8  # of `_look_up`, without the jumps


@kernel
def _look_up(
    greeks: Floats, scales: Scales, strike: float, x: Floats, v: Floats, out: Floats
) -> None:
    """Fill the rows of `out` with Q, Q_x, A, A_x, A_v, then z, s, 1 / scale, and maybe J, J_x."""
    q, q_x, a, a_x, a_v = out[0], out[1], out[2], out[3], out[4]
    z, s, per_x = out[5], out[6], out[7]
    top_s, top_y = greeks.shape[0] - 1, greeks.shape[1] - 1
    row, column = a_x, a_v  # borrowed until the last loop has read them
    for i in range(x.size):
        w = scales.b * v[i] + scales.drift
        per_x[i] = 1 / math.sqrt(w + scales.floor)
        z[i] = (x[i] - strike - scales.offset - w / 2) * per_x[i]
    for i in range(x.size):
        s[i] = v[i] / (v[i] + scales.pivot)
        root = math.sqrt(v[i] / scales.pivot)
        row[i] = min(root / (root + 1) / TOP_S, 1.0) * top_s
        column[i] = (z[i] / (2 + abs(z[i])) + 1) * (top_y / 2)
    for i in range(x.size if len(out) > _ROWS else 0):
        j, k = min(max(int(row[i]), 0), top_s - 1), min(max(int(column[i]), 0), top_y - 1)
        up, right, per_width = row[i] - j, column[i] - k, per_x[i] / (1 + scales.jump * per_x[i])
        out[8, i] = _bilinear(greeks, j, k, up, right, 5) * scales.jump**2 * per_width
        out[9, i] = _bilinear(greeks, j, k, up, right, 6) * (scales.jump * per_width) ** 2
    for i in range(x.size):
        j, k = min(max(int(row[i]), 0), top_s - 1), min(max(int(column[i]), 0), top_y - 1)
        up, right, unit = row[i] - j, column[i] - k, scales.b * per_x[i]
        q[i] = _bilinear(greeks, j, k, up, right, 0)
        q_x[i] = _bilinear(greeks, j, k, up, right, 1) * per_x[i]
        a[i] = _bilinear(greeks, j, k, up, right, 2) * unit
        a_x[i] = _bilinear(greeks, j, k, up, right, 3) * unit * per_x[i]
        a_v[i] = _bilinear(greeks, j, k, up, right, 4) * unit * unit * per_x[i]


@inlined
def _bilinear(greeks: Floats, j: int, k: int, up: float, right: float, n: int) -> float:
    j0, j1, k0, k1 = np.uint64(j), np.uint64(j + 1), np.uint64(k), np.uint64(k + 1)
    low = (1 - right) * greeks[j0, k0, n] + right * greeks[j0, k1, n]
    high = (1 - right) * greeks[j1, k0, n] + right * greeks[j1, k1, n]
    return float((1 - up) * low + up * high)


@kernel
def anchor_exposure(greeks: Floats, scales: Scales, legs: Floats, x: Floats, v: Floats) -> Floats:
    """Rows of u_x - u, u_v and the jump term of the anchor's price."""
    out, found = np.zeros((3, x.size)), np.empty((_ROWS + 2 * (scales.jump > 0), x.size))
    q, q_x, a, a_x = found[0], found[1], found[2], found[3]
    for leg in range(legs.shape[0]):
        calls, digitals = legs[leg, 1], legs[leg, 2]
        _look_up(greeks, scales, legs[leg, 0], x, v, found)
        for i in range(x.size):  # a digital is the Q of a call
            out[0, i] += calls * q[i] + digitals * (q_x[i] - q[i])
            out[1, i] += calls * a[i] + digitals * (a_x[i] - a[i])
        for i in range(x.size if scales.jump else 0):
            out[2, i] += calls * found[8, i] + digitals * (found[9, i] - found[8, i])
    return out


@kernel
def grid_exposure(greeks: Floats, scales: Scales, legs: Floats, x: Floats, v: Floats) -> Floats:
    """`anchor_exposure` at every pair of an x and a v: [row, x, v].

    All points at one variance read the same line of the table, which makes it several times faster.
    """
    top_s, top_y = greeks.shape[0] - 1, greeks.shape[1] - 1
    out, column = np.zeros((3, v.size, x.size)), np.empty(x.size)
    for n in range(v.size):
        w = scales.b * v[n] + scales.drift
        per_x, root = 1 / math.sqrt(w + scales.floor), math.sqrt(v[n] / scales.pivot)
        row = min(root / (root + 1) / TOP_S, 1.0) * top_s
        j, per_width = min(int(row), top_s - 1), per_x / (1 + scales.jump * per_x)
        line = (j + 1 - row) * greeks[j] + (row - j) * greeks[j + 1]
        for m in range(3 if scales.jump else 2):
            value, slope = line[:, (0, 2, 5)[m]], line[:, (1, 3, 6)[m]]
            unit = (1.0, scales.b * per_x, scales.jump**2 * per_width)[m]
            call = unit * value
            digital = unit * (per_x, per_x, per_width)[m] * slope - call
            total = out[m, n]
            for leg in range(legs.shape[0]):
                both = legs[leg, 1] * call + legs[leg, 2] * digital
                centre = legs[leg, 0] + scales.offset + w / 2
                for i in range(x.size):
                    z = (x[i] - centre) * per_x
                    column[i] = (z / (2 + abs(z)) + 1) * (top_y / 2)
                for i in range(x.size):
                    k = min(max(int(column[i]), 0), top_y - 1)
                    left, right = both[np.uint64(k)], both[np.uint64(k + 1)]
                    total[i] += left + (column[i] - k) * (right - left)
    return out.transpose(0, 2, 1).copy()


@kernel
def add_rate_gains(
    greeks: Floats,
    scales: Scales,
    side: float,
    e: Ellipsoid,
    x: Floats,
    put: Bools,
    move: Floats,
    v: Floats,
    weight: float,
    out: Floats,
) -> None:
    """Add one time's terms to `out`, for `RatePart.sample`. The paths have moved x by `move`."""
    found, shared = np.empty((_ROWS, v.size)), np.empty(v.size)
    for i in range(v.size):
        _, kappa, beta = drift_control(side, 0.0, 1.0, v[i], e)
        shared[i] = beta - kappa * v[i]
    for n in range(x.size):
        _look_up(greeks, scales, -x[n], move, v, found)
        for i in range(v.size):
            n_rate, vega = found[0, i] - put[n], max(found[2, i], 0.0)
            rate, kappa, beta = drift_control(side, n_rate, vega, v[i], e)
            forgone = shared[i] - (beta - kappa * v[i])
            steepest = 10 * vega * found[7, i]  # where vega is lost in noise, so is its slope
            vega_x = min(max(found[3, i], -steepest), steepest)
            out[0, n, i] += weight * (rate * n_rate - forgone * vega)
            out[1, n, i] += weight * (rate * found[1, i] - forgone * vega_x)
            out[2, n, i] += weight * forgone * vega


@kernel
def correction(
    greeks: Floats,
    scales: Scales,
    legs: Floats,
    groups: Ints,
    fit: Floats,
    x: Floats,
    v: Floats,
    functions: Floats,
) -> Floats:
    """Rows of the fit and its x- and v-derivative. Adds the basis to `functions`, if any."""
    out, found = np.zeros((3, x.size)), np.empty((_ROWS, x.size))
    for leg in range(legs.shape[0]):
        _look_up(greeks, scales, legs[leg, 0], x, v, found)
        size, first = abs(legs[leg, 1]) + abs(legs[leg, 2]), groups[leg] * PER_GROUP
        c0, c1, c2, c3, c4, c5, c6, c7 = size * fit[first : first + PER_GROUP]
        for i in range(x.size):
            q, q_x, a, a_x, a_v = found[0, i], found[1, i], found[2, i], found[3, i], found[4, i]
            z, s, per_x = found[5, i], found[6, i], found[7, i]
            squeeze = 1 / (2 + abs(z))
            y = z * squeeze
            p = c1 + y * (c2 + y * (c3 + y * c4)) + s * (c5 + c6 * y + c7 * s)
            p_x = (c2 + y * (2 * c3 + 3 * y * c4) + c6 * s) * 2 * squeeze**2 * per_x
            p_v = (c5 + c6 * y + 2 * c7 * s) * (1 - s) ** 2 / scales.pivot
            p_v -= p_x * scales.b * (1 + z * per_x) / 2
            out[0, i] += c0 * q + a * p
            out[1, i] += c0 * q_x + a_x * p + a * p_x
            out[2, i] += c0 * (a_x - a) + a_v * p + a * p_v
            if functions.size:
                terms = (q, a, a * y, a * y * y, a * y * y * y, a * s, a * s * y, a * s * s)
                for n in range(PER_GROUP):
                    functions[first + n, i] += size * terms[n]
    return out
