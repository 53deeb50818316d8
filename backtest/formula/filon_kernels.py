"""Filon's quadrature of Re[e^(iux) f(u)] on one panel, for many x at once.

f is expanded in Legendre polynomials, and each is integrated exactly:
int P_n(t) e^(iwt) dt = 2 i^n j_n(w). So the panels need to resolve f alone, whatever x is.

A `series` is indexed [integrand, real or imaginary part, degree].
"""

import numpy as np

from backtest.arrays import Floats
from backtest.compiled import inlined, kernel
from backtest.formula.elementary_kernels import sin_cos

ORDER = 16
LANES = 4  # doubles in a vector register
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(ORDER)
_TO_LEGENDRE = np.ascontiguousarray(
    np.polynomial.legendre.legvander(_NODES, ORDER - 1)
    * _WEIGHTS[:, None]
    * (np.arange(ORDER) + 0.5)
)
_MILLER = 1 / ((2 * np.arange(ORDER + 9) + 1.0) * (2 * np.arange(ORDER + 9) + 3.0))
_FAR = 3.0  # from this w on, the upward recurrence is stable enough

# `add_panel` keeps a table with a column for each x, and rows of j_0, j_1, ..., a sine and a
# cosine. Its fixed shape shows the compiler that the rows do not overlap.
_BATCH = 32
_SIN, _COS = ORDER, ORDER + 1


@inlined
def frequency(low: float, width: float, node: int) -> float:
    return float(low + width * (1 + _NODES[node]) / 2)


@kernel
def fill_series(series: Floats, values: Floats) -> None:
    """Set each series from its values at the nodes. `values` is indexed like `series`, by node."""
    for row in range(series.shape[0]):
        for n in range(series.shape[2]):  # as a constant it would be unrolled, not vectorised
            real, imag = 0.0, 0.0
            for node in range(ORDER):
                real += _TO_LEGENDRE[node, n] * values[row, 0, node]
                imag += _TO_LEGENDRE[node, n] * values[row, 1, node]
            series[row, 0, n], series[row, 1, n] = real, imag


@inlined
def last_terms(series: Floats, width: float) -> float:
    """The size of the first integrand's last two terms. Those left out are far smaller."""
    size = 0.0
    for n in range(ORDER - 2, ORDER):
        size += width * (abs(series[0, 0, n]) + abs(series[0, 1, n]))
    return size


@inlined
def _set_near_bessel(w: float, table: Floats, i: int) -> None:
    """Set j_n(w) by Miller's downward recurrence on j_n (2n + 1)!! / w^n, or 0 if w is far."""
    first = 0.0 if abs(w) >= _FAR else 1.0 if w == 0 else table[_SIN, i] / w
    w = 0.0 if abs(w) >= _FAR else w
    above, here = 1.0, 1.0
    for n in range(_MILLER.size - 1, ORDER, -1):
        above, here = here, here - w * w * _MILLER[n] * above
    for n in range(ORDER, 0, -1):
        above, here = here, here - w * w * _MILLER[n] * above
        table[n - 1, i] = here
    scale = first / here
    for n in range(ORDER):
        table[n, i] *= scale
        scale *= w * (1 / (2 * n + 3))


@inlined
def _add_far_bessel(w: float, table: Floats, i: int) -> None:
    """Add j_n(w) by the upward recurrence if w is far. Its rounding meets only tiny terms."""
    over = 1 / w if abs(w) >= _FAR else 0.0
    below, here = table[_COS, i] * over, table[_SIN, i] * over
    for n in range(ORDER):
        table[n, i] += here
        below, here = here, (2 * n + 1) * over * here - below


@kernel
def add_panel(series: Floats, low: float, width: float, x: Floats, out: Floats) -> None:
    """Add the integrals from `low` to `low + width` to `out[integrand, x]`.

    The loops over x are vectorised, so they are fastest for a multiple of `LANES`.
    """
    table = np.empty((ORDER + 2, _BATCH))
    for start in range(0, x.size, _BATCH):
        batch = x[start : start + _BATCH]
        for i in range(batch.size):
            table[_SIN, i], table[_COS, i] = sin_cos(batch[i] * width / 2)
        for i in range(batch.size):
            _set_near_bessel(batch[i] * width / 2, table, i)
        for i in range(batch.size):
            _add_far_bessel(batch[i] * width / 2, table, i)
        for i in range(batch.size):
            table[_SIN, i], table[_COS, i] = sin_cos(batch[i] * (low + width / 2))
        for row in range(series.shape[0]):
            sums = out[row, start:]
            for i in range(batch.size):
                real, imag = 0.0, 0.0
                for n in range(0, ORDER, 2):  # i^n is 1, i, -1, -i, ...
                    sign = 1.0 - (n & 2)
                    even, odd = sign * table[n, i], sign * table[n + 1, i]
                    real += series[row, 0, n] * even - series[row, 1, n + 1] * odd
                    imag += series[row, 1, n] * even + series[row, 0, n + 1] * odd
                sums[i] += width * (real * table[_COS, i] - imag * table[_SIN, i])
