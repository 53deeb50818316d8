"""The regression's basis functions and the fitted value's gradient, read off a `GreekTable`."""

import math

import numpy as np

from backtest.arrays import Floats, Ints
from backtest.bsde.table import Scales
from backtest.jit import kernel

# Per group of strikes: Q, and the vega A times 1, y, y^2, y^3, s, s y, s^2.
PER_GROUP = 8


@kernel
def evaluate(
    greeks: Floats,
    scales: Scales,
    legs: Floats,
    groups: Ints,
    fit: Floats,
    x: Floats,
    v: Floats,
    basis: Floats,
) -> Floats:
    """Rows of u_x - u and u_v of the anchor's price, then the fit with its x- and v-derivative.

    `legs` has a row (log strike, calls times strike, digitals, size) for each strike. Unless `basis`
    is empty, the basis functions are added to its rows.
    """
    out = np.zeros((5, x.size))
    top_s, top_y = greeks.shape[0] - 1, greeks.shape[1] - 1
    for leg in range(legs.shape[0]):
        strike, calls, digitals, size = legs[leg, 0], legs[leg, 1], legs[leg, 2], legs[leg, 3]
        first = groups[leg] * PER_GROUP
        c = fit[first : first + PER_GROUP]
        c0, c1, c2, c3, c4, c5, c6, c7 = c[0], c[1], c[2], c[3], c[4], c[5], c[6], c[7]
        for i in range(x.size):
            w = scales.b * v[i] + scales.drift
            per_x = 1 / math.sqrt(w + scales.floor)
            z = (x[i] - strike - w / 2) * per_x
            squeeze, per_v = 1 / (2 + abs(z)), 1 / (v[i] + scales.pivot)
            y, s = z * squeeze, v[i] * per_v

            row, column = math.sqrt(s) * top_s, (y + 1) * (top_y / 2)
            j, k = np.uint64(min(max(int(row), 0), top_s - 1)), np.uint64(min(max(int(column), 0), top_y - 1))
            j1, k1 = j + np.uint64(1), k + np.uint64(1)
            up, right = row - j, column - k
            w00, w01, w10, w11 = (1 - up) * (1 - right), (1 - up) * right, up * (1 - right), up * right

            def read(n: int) -> float:
                return (
                    w00 * greeks[j, k, n] + w01 * greeks[j, k1, n]
                    + w10 * greeks[j1, k, n] + w11 * greeks[j1, k1, n]
                )

            unit = scales.b * per_x
            q, q_x, a = read(0), read(1) * per_x, read(2) * unit
            a_x, a_v = read(3) * unit * per_x, read(4) * unit * unit * per_x
            out[0, i] += calls * q + digitals * (q_x - q)
            out[1, i] += calls * a + digitals * (a_x - a)

            p = c1 + y * (c2 + y * (c3 + y * c4)) + s * (c5 + c6 * y + c7 * s)
            p_z = (c2 + y * (2 * c3 + 3 * y * c4) + c6 * s) * 2 * squeeze * squeeze
            p_v = (c5 + c6 * y + 2 * c7 * s) * (1 - s) * per_v - p_z * unit * (1 + z * per_x) / 2
            out[2, i] += size * (c0 * q + a * p)
            out[3, i] += size * (c0 * q_x + a_x * p + a * p_z * per_x)
            out[4, i] += size * (c0 * (a_x - a) + a_v * p + a * p_v)
            if basis.size:
                terms = (q, a, a * y, a * y * y, a * y * y * y, a * s, a * s * y, a * s * s)
                for n in range(PER_GROUP):
                    basis[first + n, i] += size * terms[n]
    return out
