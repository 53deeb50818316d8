"""The control equation, stepped by the modified Craig-Sneyd scheme (in 't Hout and Foulon, 2010).

    u_tau = A0 u + A1 u + A2 u
    A0 = rho sigma v S d_Sv + l (E u(S e^xi) - (1 + k) u)
    A1 = v/2 S^2 d_SS + (dr - l k) (S d_S - 1)
    A2 = sigma^2 v/2 d_vv + (beta + dbeta - (kappa + dkappa) v) d_v

where l is the shifted intensity and k = E e^xi - 1. The jumps are explicit, with the mixed term
(in 't Hout and Toivanen, 2018). Their dense product is taken once a step, at the predictor, and
also serves the start of the next.

Differences are taken in S = e^x, so they are exact where the payoff is linear. The shifts are held
over a step, which lets them be treated implicitly, and costs only in second order as they are at an
optimum. They are the best for the solution at the step's start. For a convex or concave payoff,
whose shifts cannot flip, that solution is first extrapolated to the middle of the step.

Where the drift of v outruns its diffusion, central differences oscillate, and the control amplifies
that until it blows up. There they are replaced by upwind differences, also of second order. At v =
0 that is the whole equation, so no boundary condition is needed, whether or not Feller's condition
holds.

Arrays are indexed [v, x], and stencils [offset, node].
"""

import math
from typing import NamedTuple

import numpy as np

from backtest.arrays import Floats, Singles
from backtest.compiled import inlined, kernel
from backtest.engines.pde.differences import Differences
from backtest.models.control_kernels import control, drift_control
from backtest.models.parameters import Parameters
from backtest.models.uncertainty import Ellipsoid

Stencil = tuple[float, float, float, float]

THETA = 1 / 3


class Known(NamedTuple):
    """A part of the bound that solves the equation with its own drift of v, and no other shift.

    `march` then solves for the rest. Both arrays are empty if no part is known.
    """

    exposure: Singles  # [step, v, entry of n, x], in the middle of each step
    drift: Floats


@inlined
def clamp(j: int, count: int) -> int:
    """A row's index. Rows beyond the grid have the weight 0, so any row can stand for them."""
    return min(max(j, 0), count - 1)


@kernel
def slopes(u: Floats, first_x: Floats, out: Floats) -> None:
    """Fill `out` with S u_S."""
    n = u.shape[1]
    below, above = first_x[0], first_x[2]
    for j in range(u.shape[0]):
        line, result = u[j], out[j]
        result[0] = above[0] * (line[1] - line[0])
        result[n - 1] = below[n - 1] * (line[n - 2] - line[n - 1])
        for i in range(n - 2):
            here = line[i + 1]
            result[i + 1] = below[i + 1] * (line[i] - here) + above[i + 1] * (line[i + 2] - here)


@inlined
def _signed(value: float, sign: int) -> float:
    """Rounding must not flip a sign that is known."""
    return sign * abs(value) if sign else value


@kernel
def _add_product(scale: float, a: Floats, b: Floats, out: Floats) -> None:
    for j in range(out.shape[0]):
        for i in range(out.shape[1]):
            out[j, i] += scale * a[j, i] * b[j, i]


@kernel
def expose(
    u: Floats, u_x: Floats, jumped: Floats, d: Differences, model: Parameters, n: Floats
) -> None:
    """Fill `n[v, entry, x]` with u_x - u, u_v and, if there are jumps, the jump term."""
    rows, k = d.v.size, math.expm1(model.jump_mean + model.jump_sd**2 / 2)
    for j in range(rows):
        below, above = d.first_v[0, j], d.first_v[2, j]
        under, line, over = u[clamp(j - 1, rows)], u[j], u[clamp(j + 1, rows)]
        slope, n_rate, u_v = u_x[j], n[j, 0], n[j, 1]
        for i in range(line.size):
            n_rate[i] = slope[i] - line[i]
            u_v[i] = below * (under[i] - line[i]) + above * (over[i] - line[i])
        for i in range(line.size if jumped.size else 0):
            n[j, 2, i] = jumped[j, i] - k * n_rate[i]


@kernel
def choose(
    side: float,
    convexity: int,
    n: Floats,
    d: Differences,
    model: Parameters,
    ellipsoid: Ellipsoid,
    rate: Floats,
    drift: Floats,
    intensity: Floats,
) -> None:
    """Fill in the worst case: dr - l k, the central and upwind parts of v's drift, and l."""
    rows, k = d.v.size, math.expm1(model.jump_mean + model.jump_sd**2 / 2)
    for j in range(rows):
        v, below, above = d.v[j], d.first_v[0, j], d.first_v[2, j]
        n_rate, u_v, rates, central, upwind = n[j, 0], n[j, 1], rate[j], drift[0, j], drift[1, j]
        if intensity.size:
            for i in range(rates.size):
                vega, n_jump = _signed(u_v[i], convexity), _signed(n[j, 2, i], convexity)
                dr, dkappa, dbeta, dl = control(side, n_rate[i], vega, n_jump, v, ellipsoid)
                intensity[j, i] = model.intensity + dl
                rates[i] = dr - (model.intensity + dl) * k
                central[i] = model.beta + dbeta - (model.kappa + dkappa) * v
        else:
            for i in range(rates.size):
                vega = _signed(u_v[i], convexity)
                dr, dkappa, dbeta = drift_control(side, n_rate[i], vega, v, ellipsoid)
                rates[i], central[i] = dr, model.beta + dbeta - (model.kappa + dkappa) * v
        # The drift at which the cell's Peclet number is 4.
        balance = model.sigma**2 * v * (above - below) * 2 * (j < rows - 1)
        most = 1 / 3 if convexity and 0 < j < rows - 1 else 1.0  # a third is the most accurate
        for i in range(rates.size):
            whole = central[i] if j < rows - 1 else min(central[i], 0.0)  # nothing flows in there
            upwind[i] = most * whole**3 / (whole**2 + balance**2 + 1e-300)
            central[i] = whole - upwind[i]


@kernel
def _add_gain(
    h: float,
    known: Singles,
    known_drift: Floats,
    model: Parameters,
    rate: Floats,
    drift: Floats,
    intensity: Floats,
    out: Floats,
) -> None:
    """Add h (d - d_known).n(known): what the worst case gains on the known part over its own."""
    k = math.expm1(model.jump_mean + model.jump_sd**2 / 2)
    for j in range(len(out) - 1):  # the last row's drift is not the worst case's
        for i in range(out.shape[1]):
            shift = drift[0, j, i] + drift[1, j, i] - known_drift[j]
            out[j, i] += h * (rate[j, i] * known[j, 0, i] + shift * known[j, 1, i])
        for i in range(intensity.shape[1]):
            level = intensity[j, i]
            out[j, i] += h * (
                level * k * known[j, 0, i] + (level - model.intensity) * known[j, 2, i]
            )


@inlined
def stencil_of(d: Differences, offset: int, j: int, sigma: float, scale: float) -> Stencil:
    """What links row j to row j + offset: by diffusion, and per unit of each kind of drift."""
    near, k = scale * (abs(offset) < 2), clamp(1 + offset, 3)
    return (
        near * sigma**2 * d.v[j] / 2 * d.second_v[k, j],
        near * d.first_v[k, j],
        scale * d.forward_v[2 + offset, j],
        scale * d.backward_v[2 + offset, j],
    )


@inlined
def entry_of(stencil: Stencil, central: float, upwind: float) -> float:
    """An entry of A2."""
    return stencil[0] + stencil[1] * central + (stencil[2] if upwind > 0 else stencil[3]) * upwind


@kernel
def _add_operator(
    mixed: float,
    axial: float,
    u: Floats,
    u_x: Floats,
    d: Differences,
    model: Parameters,
    rate: Floats,
    drift: Floats,
    out: Floats,
) -> None:
    """Add (mixed A0 + axial (A1 + A2)) u to `out`, but for the jumps."""
    rows, n = u.shape
    for j in range(rows):
        line, slope, rates, result = u[j], u_x[j], rate[j], out[j]
        under, over = u_x[clamp(j - 1, rows)], u_x[clamp(j + 1, rows)]
        xv = mixed * model.rho * model.sigma * d.v[j] * (j < rows - 1)
        below, above = xv * d.first_v[0, j], xv * d.first_v[2, j]
        for i in range(n):
            result[i] += below * (under[i] - slope[i]) + above * (over[i] - slope[i])
            result[i] += axial * rates[i] * (slope[i] - line[i])

        xx, left, right = axial * d.v[j] / 2, d.second_x[0], d.second_x[2]
        for i in range(n - 2):
            here = line[i + 1]
            result[i + 1] += xx * (
                left[i + 1] * (line[i] - here) + right[i + 1] * (line[i + 2] - here)
            )

        central, upwind = drift[0, j], drift[1, j]
        for offset in (-2, -1, 1, 2):
            other, stencil = (
                u[clamp(j + offset, rows)],
                stencil_of(d, offset, j, model.sigma, axial),
            )
            for i in range(n):
                result[i] += entry_of(stencil, central[i], upwind[i]) * (other[i] - line[i])


@kernel
def factor_x(h: float, d: Differences, rate: Floats, lu: Floats) -> None:
    """Factor 1 - h A1 into `lu`: the entries below, 1 / pivot and above, each indexed [x, v]."""
    v = d.v
    for i in range(rate.shape[0]):
        below, pivot, above = lu[0, i], lu[1, i], lu[2, i]
        previous, rates = lu[2, max(i - 1, 0)], rate[i]
        f0, f1, f2 = -h * d.first_x[0, i], -h * (d.first_x[1, i] - 1), -h * d.first_x[2, i]
        s0, s1, s2 = -h / 2 * d.second_x[0, i], -h / 2 * d.second_x[1, i], -h / 2 * d.second_x[2, i]
        for j in range(v.size):
            below[j] = s0 * v[j] + f0 * rates[j]
            pivot[j] = 1 / (1 + s1 * v[j] + f1 * rates[j] - below[j] * previous[j])
        for j in range(v.size):
            above[j] = (s2 * v[j] + f2 * rates[j]) * pivot[j]


@kernel
def factor_v(h: float, d: Differences, sigma: float, drift: Floats, lu: Floats) -> None:
    """Factor 1 - h A2 likewise. It has two entries on either side, each indexed [v, x]."""
    for j in range(d.v.size):
        central, upwind = drift[0, j], drift[1, j]
        for offset in range(-2, 3):
            entry, stencil = lu[2 + offset, j], stencil_of(d, offset, j, sigma, h)
            for i in range(entry.size):
                entry[i] = (offset == 0) - entry_of(stencil, central[i], upwind[i])
        for back in range(min(j, 2), 0, -1):
            for ahead in range(1, 3):
                entry, left = lu[2 - back + ahead, j], lu[2 - back, j]
                upper = lu[2 + ahead, j - back]
                for i in range(entry.size):
                    entry[i] -= left[i] * upper[i]
        pivot, next_to, beyond = lu[2, j], lu[3, j], lu[4, j]
        for i in range(pivot.size):
            pivot[i] = 1 / pivot[i]
            next_to[i] *= pivot[i]
            beyond[i] *= pivot[i]


@kernel
def _sweep(lu: Floats, b: Floats) -> None:
    """Solve, in place, a factored banded system down each column of `b`."""
    (rows, n), band = b.shape, lu.shape[0] // 2
    for j in range(rows):
        line, pivot = b[j], lu[band, j]
        for back in range(1, min(j, band) + 1):
            entry, other = lu[band - back, j], b[j - back]
            for i in range(n):
                line[i] -= entry[i] * other[i]
        for i in range(n):
            line[i] *= pivot[i]
    for j in range(rows - 2, -1, -1):
        line = b[j]
        for ahead in range(1, min(rows - 1 - j, band) + 1):
            entry, other = lu[band + ahead, j], b[j + ahead]
            for i in range(n):
                line[i] -= entry[i] * other[i]


@kernel
def transpose(source: Floats, out: Floats) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = source[j, i]


@kernel
def march(
    side: float,
    convexity: int,
    u: Floats,
    tau: Floats,
    d: Differences,
    jump: Floats,
    model: Parameters,
    ellipsoid: Ellipsoid,
    known: Known,
    stride: int,
) -> Floats:
    """Step `u` in place from the payoff. Returns [tau, v, x] at every `stride`-th node of each.

    u @ `jump` is E u(S e^xi) - (1 + k) u. Without jumps the matrix is empty.
    """
    rows, n = u.shape
    u_x, rate, drift = np.empty((rows, n)), np.empty((rows, n)), np.empty((2, rows, n))
    explicit, change, turned = np.empty((rows, n)), np.zeros((rows, n)), np.empty((n, rows))
    guess, exposure = np.empty((rows, n)), np.empty((rows, 3 if jump.size else 2, n))
    jumped, intensity = u @ jump if jump.size else jump, np.empty((rows, len(jump)))
    lu_x, lu_v = np.zeros((3, n, rows)), np.zeros((5, rows, n))
    out = np.empty(((tau.size - 1) // stride + 1, (rows - 1) // stride + 1, (n - 1) // stride + 1))

    for k in range(tau.size):
        if k % stride == 0:
            for j in range(out.shape[1]):
                for i in range(out.shape[2]):
                    out[k // stride, j, i] = u[j * stride, i * stride]
        if k + 1 == tau.size:
            break
        h = tau[k + 1] - tau[k]
        ahead = h / 2 / (tau[k] - tau[k - 1]) if k and convexity else 0.0
        for j in range(rows):
            for i in range(n):
                guess[j, i] = u[j, i] + ahead * change[j, i]
        slopes(guess, d.first_x, u_x)
        expose(guess, u_x, jumped, d, model, exposure)
        if known.drift.size:
            exposure += known.exposure[k]
        choose(side, convexity, exposure, d, model, ellipsoid, rate, drift, intensity)
        slopes(u, d.first_x, u_x)
        transpose(rate, turned)
        factor_x(THETA * h, d, turned, lu_x)
        factor_v(THETA * h, d, model.sigma, drift, lu_v)
        explicit[:] = 0
        _add_operator(h, h, u, u_x, d, model, rate, drift, explicit)
        if known.drift.size:
            _add_gain(h, known.exposure[k], known.drift, model, rate, drift, intensity, explicit)
        if jump.size:
            _add_product(h, intensity, jumped, explicit)
        for corrector in range(2):
            if corrector and jump.size:
                _add_product(-h / 2, intensity, jumped, explicit)
                _add_product(h / 2, intensity, np.dot(u + change, jump, jumped), explicit)
            if corrector:
                slopes(change, d.first_x, u_x)
                _add_operator(
                    h / 2, h * (0.5 - THETA), change, u_x, d, model, rate, drift, explicit
                )
            transpose(explicit, turned)
            _sweep(lu_x, turned)
            transpose(turned, change)
            _sweep(lu_v, change)
        for j in range(rows):
            for i in range(n):
                u[j, i] += change[j, i]
    return out
