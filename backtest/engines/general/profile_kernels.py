"""A price as a function of the log forward x and the variance W: Black and Scholes's, plus a fit.

Around each strike the basis has that price, its digital, and Hermite functions of two widths: an
Edgeworth series for the skew, and a wider one for fat tails and jumps. All keep their form when x
takes a normal step, so the expectation after a jump is one more evaluation.

`legs` has a row (log strike, calls times strike, digitals) for each strike.
"""

import math

import numpy as np

from backtest.arrays import Floats, Ints
from backtest.compiled import inlined, kernel

SHARED = 2  # a constant, and the forward
_ORDERS = (5, 3)  # of the narrow and of the wide series; each comes plain and times s
PER_GROUP = 2 + 2 * sum(_ORDERS)
VALUE, D_X, D_XX, D_W, PLAIN_D_W = range(5)
_DENSITY = 1 / math.sqrt(math.tau)


@inlined
def _normal(z: float) -> float:
    return math.erfc(-z / math.sqrt(2)) / 2


@kernel
def _add_series(
    orders: int,
    strike: float,
    size: float,
    fit: Floats,
    x: Floats,
    w: Floats,
    blur: Floats,
    growth: float,
    s: Floats,
    s_w: Floats,
    out: Floats,
    functions: Floats,
) -> None:
    """Terms sqrt(w) He_k(z) phi(z) (a_k + b_k s), where dw/dW is `growth`."""
    for i in range(x.size):
        per_sd = 1 / math.sqrt(w[i] + blur[i])
        z, kept = (x[i] - strike - w[i] / 2) * per_sd, math.sqrt(w[i]) * per_sd
        scale = size * w[i] * per_sd * _DENSITY * math.exp(-z * z / 2)
        here, above = 1.0, z
        value = slope = bend = by_s = 0.0
        for k in range(orders):
            beyond = z * above - (k + 1) * here
            weight = scale * (fit[2 * k] + fit[2 * k + 1] * s[i])
            value += weight * here
            slope -= weight * above
            bend += weight * beyond
            by_s += scale * fit[2 * k + 1] * here
            if functions.size:
                functions[2 * k, i] += scale * here
                functions[2 * k + 1, i] += scale * here * s[i]
            here, above, scale = above, beyond, scale * kept
        out[VALUE, i] += value
        out[D_X, i] += slope * per_sd
        out[D_XX, i] += bend * per_sd**2
        out[D_W, i] += growth * per_sd / 2 * ((value - slope * z) * per_sd - slope) + by_s * s_w[i]


@kernel
def profile(
    x: Floats,
    w: Floats,
    blur: Floats,
    usual: float,
    wide: float,
    line: tuple[float, float],
    legs: Floats,
    groups: Ints,
    fit: Floats,
    functions: Floats,
) -> Floats:
    """The rows named above, after a normal step of x with the variance `blur`.

    `usual` is a typical W, `wide` widens the second series, and `line` is the payoff's cash and
    shares. Adds the basis to `functions`, if any. The derivatives in W hold without blur alone.
    """
    out, forward = np.zeros((5, x.size)), np.exp(x + blur / 2)
    out[D_X] = out[D_XX] = (line[1] + fit[1]) * forward
    out[VALUE] = line[0] + fit[0] + out[D_X]
    if functions.size:
        functions[0], functions[1] = 1.0, forward
    s, s_w, wider = w / (w + usual), usual / (w + usual) ** 2, 2 * w + wide

    for leg in range(len(legs)):
        strike, first = legs[leg, 0], SHARED + groups[leg] * PER_GROUP
        size, per_strike = abs(legs[leg, 1]) + abs(legs[leg, 2]), math.exp(-strike)
        calls, digitals = legs[leg, 1] + size * fit[first], legs[leg, 2] + size * fit[first + 1]
        for i in range(x.size):
            sd = math.sqrt(w[i] + blur[i])
            z = (x[i] - strike - w[i] / 2) / sd
            shares, exercised = forward[i] * per_strike * _normal(z + sd), _normal(z)
            density = _DENSITY * math.exp(-z * z / 2) / sd
            out[VALUE, i] += calls * (shares - exercised) + digitals * exercised
            out[D_X, i] += calls * shares + digitals * density
            out[D_XX, i] += calls * (shares + density) - digitals * density * z / sd
            out[D_W, i] += density / 2 * (calls - digitals * (1 + z / sd))
            out[PLAIN_D_W, i] += density / 2 * legs[leg, 1]
            if functions.size:
                functions[first, i] += size * (shares - exercised)
                functions[first + 1, i] += size * exercised
        a, b = first + 2, first + 2 + 2 * _ORDERS[0]
        _add_series(_ORDERS[0], strike, size, fit[a:], x, w, blur, 1.0, s, s_w, out, functions[a:])
        _add_series(
            _ORDERS[1], strike, size, fit[b:], x, wider, blur, 2.0, s, s_w, out, functions[b:]
        )
    return out
