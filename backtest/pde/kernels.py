"""The control equation, stepped by the modified Craig-Sneyd scheme (in 't Hout and Foulon, 2010).

    u_tau = A0 u + A1 u + A2 u
    A0 = rho sigma v S d_Sv
    A1 = v/2 S^2 d_SS + dr (S d_S - 1)
    A2 = sigma^2 v/2 d_vv + (beta + dbeta - (kappa + dkappa) v) d_v

Differences are taken in S = e^x, so they are exact where the payoff is linear. The shifts (dr,
dkappa, dbeta) are the best for the solution at the start of a step. They are at an optimum, so
holding them over the step costs only in second order, and it lets them be treated implicitly.

At v = 0 the equation itself is the boundary condition, whether or not Feller's condition holds.
Arrays are indexed [v, x], and stencils [below, here, above].
"""

import numpy as np

from backtest.arrays import Floats
from backtest.jit import inlined, kernel
from backtest.models.heston import Parameters
from backtest.models.kernels import control
from backtest.models.uncertainty import Ellipsoid

_THETA = 1 / 3
_POINTS = 6  # per axis, in interpolation


@kernel
def _stencils(z: Floats) -> Floats:
    """First and second differences. At the ends the solution is taken to be linear."""
    both = np.zeros((2, 3, z.size))
    first, second = both[0], both[1]
    for i in range(1, z.size - 1):
        a, b = z[i] - z[i - 1], z[i + 1] - z[i]
        first[0, i], first[2, i] = -b / (a * (a + b)), a / (b * (a + b))
        second[0, i], second[2, i] = 2 / (a * (a + b)), 2 / (b * (a + b))
    first[2, 0], first[0, -1] = 1 / (z[1] - z[0]), -1 / (z[-1] - z[-2])
    for i in range(z.size):
        first[1, i], second[1, i] = -first[0, i] - first[2, i], -second[0, i] - second[2, i]
    return both


@inlined
def _rows(j: int, count: int) -> tuple[int, int]:
    """The rows that the stencil of row j reaches. At v = 0, "below" stands for the third row."""
    return (j - 1 if j > 0 else 2), min(j + 1, count - 1)


@kernel
def _differentiate(u: Floats, sx: Floats, sv: Floats, out: Floats) -> None:
    """Fill `out` with S u_S, S^2 u_SS, u_v, u_vv and S u_Sv. `sx` and `sv` hold both stencils."""
    rows, n = u.shape
    for order in range(2):
        below, above = sx[order, 0], sx[order, 2]
        for j in range(rows):
            line, result = u[j], out[order, j]
            result[0] = above[0] * (line[1] - line[0])
            result[n - 1] = below[n - 1] * (line[n - 2] - line[n - 1])
            for i in range(n - 2):
                here = line[i + 1]
                result[i + 1] = below[i + 1] * (line[i] - here) + above[i + 1] * (line[i + 2] - here)
    for k in range(3):
        source, stencil = (u if k < 2 else out[0]), sv[k % 2]
        for j in range(rows):
            down, up = _rows(j, rows)
            a, b = stencil[0, j], stencil[2, j]
            under, line, over, result = source[down], source[j], source[up], out[2 + k, j]
            for i in range(n):
                result[i] = a * (under[i] - line[i]) + b * (over[i] - line[i])


@kernel
def _choose(
    side: float,
    u: Floats,
    du: Floats,
    v: Floats,
    model: Parameters,
    ellipsoid: Ellipsoid,
    rate: Floats,
    drift: Floats,
) -> None:
    """Fill in the worst-case shift of the rate, and the drift of the variance."""
    for j in range(v.size):
        line, u_x, u_v, rates, drifts = u[j], du[0, j], du[2, j], rate[j], drift[j]
        for i in range(line.size):
            dr, dkappa, dbeta = control(side, u_x[i] - line[i], u_v[i], v[j], ellipsoid)
            rates[i], drifts[i] = dr, model.beta + dbeta - (model.kappa + dkappa) * v[j]
    for i in range(u.shape[1]):
        drift[-1, i] = min(drift[-1, i], 0.0)  # nothing is known beyond the top row


@kernel
def _add_operator(
    mixed: float,
    axial: float,
    u: Floats,
    du: Floats,
    v: Floats,
    model: Parameters,
    rate: Floats,
    drift: Floats,
    out: Floats,
) -> None:
    """Add (mixed A0 + axial (A1 + A2)) u to `out`."""
    for j in range(v.size):
        xx, vv = v[j] / 2, model.sigma**2 * v[j] / 2
        xv = mixed * model.rho * model.sigma * v[j] * (j < v.size - 1)
        u_x, u_xx, u_v, u_vv, u_xv = du[0, j], du[1, j], du[2, j], du[3, j], du[4, j]
        line, rates, drifts, result = u[j], rate[j], drift[j], out[j]
        for i in range(line.size):
            along = xx * u_xx[i] + rates[i] * (u_x[i] - line[i]) + vv * u_vv[i] + drifts[i] * u_v[i]
            result[i] += xv * u_xv[i] + axial * along


@kernel
def _factor_x(h: float, v: Floats, sx: Floats, rate: Floats, lu: Floats) -> None:
    """Factor 1 - h A1 into `lu[below, 1 / pivot, above]`, which is indexed [x, v]."""
    for i in range(rate.shape[1]):
        below, pivot, above, previous = lu[0, i], lu[1, i], lu[2, i], lu[2, max(i - 1, 0)]
        f0, f1, f2 = -h * sx[0, 0, i], -h * (sx[0, 1, i] - 1), -h * sx[0, 2, i]
        s0, s1, s2 = -h / 2 * sx[1, 0, i], -h / 2 * sx[1, 1, i], -h / 2 * sx[1, 2, i]
        for j in range(v.size):
            below[j] = s0 * v[j] + f0 * rate[j, i]
            pivot[j] = 1 / (1 + s1 * v[j] + f1 * rate[j, i] - below[j] * previous[j])
            above[j] = (s2 * v[j] + f2 * rate[j, i]) * pivot[j]


@kernel
def _factor_v(h: float, v: Floats, sigma: float, sv: Floats, drift: Floats, lu: Floats) -> None:
    """Factor 1 - h A2 likewise, indexed [v, x]. In row 0, "below" keeps the entry of column 2."""
    for j in range(v.size):
        below, pivot, above, drifts = lu[0, j], lu[1, j], lu[2, j], drift[j]
        previous, corner = lu[2, max(j - 1, 0)], lu[0, 0]
        diffusion = -h * sigma**2 * v[j] / 2
        f0, f1, f2 = -h * sv[0, 0, j], -h * sv[0, 1, j], -h * sv[0, 2, j]
        s0, s1, s2 = diffusion * sv[1, 0, j], diffusion * sv[1, 1, j], diffusion * sv[1, 2, j]
        if j == 0:
            for i in range(drifts.size):
                pivot[i] = 1 / (1 + f1 * drifts[i])
                below[i], above[i] = f0 * drifts[i] * pivot[i], f2 * drifts[i] * pivot[i]
            continue
        for i in range(drifts.size):
            below[i] = s0 + f0 * drifts[i]
            pivot[i] = 1 / (1 + s1 + f1 * drifts[i] - below[i] * previous[i])
        for i in range(drifts.size):
            above[i] = (s2 + f2 * drifts[i] - (j == 1) * below[i] * corner[i]) * pivot[i]


@kernel
def _sweep(lu: Floats, b: Floats) -> None:
    """Solve, in place, the factored system down each column of `b`."""
    rows, n = b.shape
    for i in range(n):
        b[0, i] *= lu[1, 0, i]
    for j in range(1, rows):
        line, previous, below, pivot = b[j], b[j - 1], lu[0, j], lu[1, j]
        for i in range(n):
            line[i] = (line[i] - below[i] * previous[i]) * pivot[i]
    for j in range(rows - 2, -1, -1):
        line, following, above = b[j], b[j + 1], lu[2, j]
        for i in range(n):
            line[i] -= above[i] * following[i]
    for i in range(n):
        b[0, i] -= lu[0, 0, i] * b[2, i]


@kernel
def _transpose(source: Floats, out: Floats) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = source[j, i]


@kernel
def march(
    side: float,
    payoff: Floats,
    x: Floats,
    v: Floats,
    tau: Floats,
    model: Parameters,
    ellipsoid: Ellipsoid,
    stride: int,
) -> Floats:
    """The solution [tau, v, x] at every `stride`-th node of each axis."""
    price, rows, n = np.exp(x), v.size, x.size
    sx, sv = _stencils(price), _stencils(v)
    for i in range(n):
        for k in range(3):
            sx[0, k, i] *= price[i]
            sx[1, k, i] *= price[i] ** 2
    a, b = v[1], v[2]  # a one-sided difference of second order at v = 0
    sv[0, 0, 0], sv[0, 1, 0], sv[0, 2, 0] = -a / (b * (b - a)), -(a + b) / (a * b), b / (a * (b - a))

    u, du = np.empty((rows, n)), np.empty((5, rows, n))
    rate, drift = np.empty((rows, n)), np.empty((rows, n))
    explicit, change, turned = np.empty((rows, n)), np.empty((rows, n)), np.empty((n, rows))
    lu_x, lu_v = np.zeros((3, n, rows)), np.zeros((3, rows, n))
    out = np.empty(((tau.size - 1) // stride + 1, (rows - 1) // stride + 1, (n - 1) // stride + 1))

    for k in range(tau.size):
        if k == 0:
            for j in range(rows):
                for i in range(n):
                    u[j, i] = payoff[i]
        else:
            h = tau[k] - tau[k - 1]
            _differentiate(u, sx, sv, du)
            _choose(side, u, du, v, model, ellipsoid, rate, drift)
            _factor_x(_THETA * h, v, sx, rate, lu_x)
            _factor_v(_THETA * h, v, model.sigma, sv, drift, lu_v)
            explicit[:] = 0
            _add_operator(h, h, u, du, v, model, rate, drift, explicit)
            for corrector in range(2):
                if corrector:
                    _differentiate(change, sx, sv, du)
                    _add_operator(h / 2, h * (0.5 - _THETA), change, du, v, model, rate, drift, explicit)
                _transpose(explicit, turned)
                _sweep(lu_x, turned)
                _transpose(turned, change)
                _sweep(lu_v, change)
            for j in range(rows):
                for i in range(n):
                    u[j, i] += change[j, i]
        if k % stride == 0:
            for j in range(out.shape[1]):
                for i in range(out.shape[2]):
                    out[k // stride, j, i] = u[j * stride, i * stride]
    return out


@inlined
def _lagrange(nodes: Floats, z: float, weights: Floats) -> int:
    """Fill in the weights of the value and of the derivative at z; return the first node used."""
    first = min(max(int(np.searchsorted(nodes, z)) - _POINTS // 2, 0), nodes.size - _POINTS)
    for a in range(_POINTS):
        value, slope, scale = 1.0, 0.0, 1.0
        for b in range(_POINTS):
            if a != b:
                slope = slope * (z - nodes[first + b]) + value
                value *= z - nodes[first + b]
                scale *= nodes[first + a] - nodes[first + b]
        weights[0, a], weights[1, a] = value / scale, slope / scale
    return first


@kernel
def interpolate(
    values: Floats, x_nodes: Floats, v_nodes: Floats, t_nodes: Floats, x: Floats, v: Floats, t: Floats
) -> Floats:
    """Rows of the value and its derivatives in x and v, by piecewise quintics."""
    out = np.zeros((3, x.size))
    wx, wv, wt = np.empty((2, _POINTS)), np.empty((2, _POINTS)), np.empty((2, _POINTS))
    for p in range(x.size):
        i, j = _lagrange(x_nodes, x[p], wx), _lagrange(v_nodes, v[p], wv)
        k = _lagrange(t_nodes, t[p], wt)
        for c in range(_POINTS):
            for b in range(_POINTS):
                value, slope = 0.0, 0.0
                for a in range(_POINTS):
                    value += wx[0, a] * values[k + c, j + b, i + a]
                    slope += wx[1, a] * values[k + c, j + b, i + a]
                out[0, p] += wt[0, c] * wv[0, b] * value
                out[1, p] += wt[0, c] * wv[0, b] * slope
                out[2, p] += wt[0, c] * wv[1, b] * value
    return out
