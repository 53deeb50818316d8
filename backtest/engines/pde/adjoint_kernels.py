"""The transpose of `adi_kernels.march`, which carries state prices from today to an expiry.

Once the worst case is known, each time step is linear in the solution. Weights on the nodes that
give today's value therefore pass, through the transposed steps, to weights that give it from the
payoff. One pass values every leg of a book under the book's worst case (Giles and Glasserman,
2006, use the same argument for Greeks).
"""

import numpy as np

from backtest.arrays import Floats, Singles
from backtest.compiled import kernel
from backtest.engines.pde.adi_kernels import (
    THETA,
    choose,
    clamp,
    entry_of,
    expose,
    factor_v,
    factor_x,
    slopes,
    stencil_of,
    transpose,
)
from backtest.engines.pde.differences import Differences
from backtest.models.parameters import Parameters
from backtest.models.uncertainty import Ellipsoid


@kernel
def _spread_x(weights: Floats, p: Floats, out: Floats) -> None:
    """Add to `out` the transpose of a difference in x, applied to the row `p`."""
    for i in range(p.size):
        out[i] += weights[1, i] * p[i]
    for i in range(p.size - 1):
        out[i] += weights[0, i + 1] * p[i + 1]
    for i in range(p.size - 1):
        out[i + 1] += weights[2, i] * p[i]


@kernel
def _add_transposed(
    mixed: float,
    axial: float,
    p: Floats,
    d: Differences,
    model: Parameters,
    rate: Floats,
    drift: Floats,
    out: Floats,
) -> None:
    """Add (mixed A0 + axial (A1 + A2))' p to `out`, but for the jumps."""
    rows, n = p.shape
    on_slope = axial * rate * p
    out -= on_slope
    for j in range(rows):
        line, own, central, upwind = p[j], out[j], drift[0, j], drift[1, j]
        xv = mixed * model.rho * model.sigma * d.v[j] * (j < rows - 1)
        for offset in range(-1, 2):
            other, weight = on_slope[clamp(j + offset, rows)], xv * d.first_v[1 + offset, j]
            for i in range(n):
                other[i] += weight * line[i]
        for offset in (-2, -1, 1, 2):
            other = out[clamp(j + offset, rows)]
            stencil = stencil_of(d, offset, j, model.sigma, axial)
            for i in range(n):
                flow = entry_of(stencil, central[i], upwind[i]) * line[i]
                other[i] += flow
                own[i] -= flow
    for j in range(rows):
        _spread_x(d.first_x, on_slope[j], out[j])
        _spread_x(d.second_x, axial * d.v[j] / 2 * p[j], out[j])


@kernel
def _sweep_transposed(lu: Floats, b: Floats) -> None:
    """Solve, in place, the transpose of a factored banded system down each column of `b`."""
    (rows, n), band = b.shape, lu.shape[0] // 2
    for j in range(rows):
        line = b[j]
        for back in range(1, min(j, band) + 1):
            entry, other = lu[band + back, j - back], b[j - back]
            for i in range(n):
                line[i] -= entry[i] * other[i]
    for j in range(rows - 1, -1, -1):
        line, pivot = b[j], lu[band, j]
        for ahead in range(1, min(rows - 1 - j, band) + 1):
            entry, other = lu[band - ahead, j + ahead], b[j + ahead]
            for i in range(n):
                line[i] -= entry[i] * other[i]
        for i in range(n):
            line[i] *= pivot[i]


@kernel
def _solve_transposed(lu_x: Floats, lu_v: Floats, b: Floats, turned: Floats) -> None:
    _sweep_transposed(lu_v, b)
    transpose(b, turned)
    _sweep_transposed(lu_x, turned)
    transpose(turned, b)


@kernel
def march_adjoint(
    side: float,
    convexity: int,
    p: Floats,
    solution: Singles,
    tau: Floats,
    d: Differences,
    jump: Floats,
    model: Parameters,
    ellipsoid: Ellipsoid,
) -> None:
    """Step the state prices `p` in place, from the last time left in `tau` to the first.

    `solution[tau, v, x]` is what `march` returned. It decides the worst case of each step.
    """
    rows, n = p.shape
    u, u_x, rate = np.empty((rows, n)), np.empty((rows, n)), np.empty((rows, n))
    drift, exposure = np.empty((2, rows, n)), np.empty((rows, 3 if jump.size else 2, n))
    intensity, turned = np.empty((rows, len(jump))), np.empty((n, rows))
    lu_x, lu_v, back = np.zeros((3, n, rows)), np.zeros((5, rows, n)), jump.T.copy()

    for k in range(tau.size - 2, -1, -1):
        h = tau[k + 1] - tau[k]
        for j in range(rows):
            for i in range(n):
                u[j, i] = (solution[k, j, i] + solution[k + 1, j, i]) / 2
        slopes(u, d.first_x, u_x)
        expose(u, u_x, u @ jump if jump.size else jump, d, model, exposure)
        choose(side, convexity, exposure, d, model, ellipsoid, rate, drift, intensity)
        transpose(rate, turned)
        factor_x(THETA * h, d, turned, lu_x)
        factor_v(THETA * h, d, model.sigma, drift, lu_v)

        corrector = p.copy()
        _solve_transposed(lu_x, lu_v, corrector, turned)
        predictor = h / 2 * (intensity * corrector) @ back if jump.size else np.zeros((rows, n))
        _add_transposed(h / 2, h * (0.5 - THETA), corrector, d, model, rate, drift, predictor)
        _solve_transposed(lu_x, lu_v, predictor, turned)
        predictor += corrector
        _add_transposed(h, h, predictor, d, model, rate, drift, p)
        if jump.size:
            p += h * (intensity * predictor) @ back
