"""Tensor products of cubic B-splines on the knots 0, 1, 2, ..., at scattered points (p, q).

The points lie within the knots. An axis with n intervals has n + 3 coefficients.
"""

import numpy as np

from backtest.arrays import Floats
from backtest.compiled import inlined, kernel

Four = tuple[float, float, float, float]


@inlined
def _interval(p: float, size: int) -> int:
    return min(max(int(p), 0), size - 4)


@inlined
def _weights(t: float) -> Four:
    s = 1 - t
    return s * s * s / 6, 2 / 3 - t * t * (1 - t / 2), 2 / 3 - s * s * (1 - s / 2), t * t * t / 6


@inlined
def _slopes(t: float) -> Four:
    s = 1 - t
    return -s * s / 2, t * (1.5 * t - 2), s * (2 - 1.5 * s), t * t / 2


@inlined
def _row(c: Floats, first: int, w: Four) -> float:
    k0, k1, k2, k3 = (
        np.uint64(first),
        np.uint64(first + 1),
        np.uint64(first + 2),
        np.uint64(first + 3),
    )
    return float(w[0] * c[k0] + w[1] * c[k1] + (w[2] * c[k2] + w[3] * c[k3]))


@inlined
def _rows(c: Floats, first: int, stride: int, w: Four) -> Four:
    return (
        _row(c, first, w),
        _row(c, first + stride, w),
        _row(c, first + 2 * stride, w),
        _row(c, first + 3 * stride, w),
    )


@inlined
def _dot(a: Four, b: Four) -> float:
    return a[0] * b[0] + a[1] * b[1] + (a[2] * b[2] + a[3] * b[3])


@kernel
def spline_values(coefficients: Floats, p: Floats, q: Floats) -> Floats:
    """[function, point], for `coefficients[function, p, q]`."""
    functions, rows, columns = coefficients.shape
    out, flat = np.empty((functions, p.size)), coefficients.ravel()
    for i in range(p.size):
        j, k = _interval(p[i], rows), _interval(q[i], columns)
        along_p, along_q = _weights(p[i] - j), _weights(q[i] - k)
        for n in range(functions):
            out[n, i] = _dot(along_p, _rows(flat, (n * rows + j) * columns + k, columns, along_q))
    return out


@kernel
def spline_gradient(coefficients: Floats, p: Floats, q: Floats) -> Floats:
    """Rows of one function and of its derivatives in p and q, for `coefficients[p, q]`."""
    rows, columns = coefficients.shape
    out, flat = np.empty((3, p.size)), coefficients.ravel()
    for i in range(p.size):
        j, k = _interval(p[i], rows), _interval(q[i], columns)
        along_p, first = _weights(p[i] - j), j * columns + k
        values = _rows(flat, first, columns, _weights(q[i] - k))
        out[0, i], out[1, i] = _dot(along_p, values), _dot(_slopes(p[i] - j), values)
        out[2, i] = _dot(along_p, _rows(flat, first, columns, _slopes(q[i] - k)))
    return out
