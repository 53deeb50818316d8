"""Black and Scholes's time value and its inverse, in loops that are vectorised.

A time value is given as a share of its upper limit. With x = |log(F / K)|, the standard deviation
s of the log price and d = s / 2 - x / s, that share is

    Phi(d) - e^x Phi(d - s) = phi(d) (R(-d) - R(s - d)) = 1 - phi(d) (R(d) + R(s - d)),

where R(z) = Phi(-z) / phi(z) is Mills's ratio. Its derivative in s is phi(d).
"""

import math

import numpy as np

from backtest.arrays import Floats
from backtest.compiled import inlined, kernel
from backtest.formula.elementary_kernels import exp, expm1, log, log1p, polynomial

# Chebyshev's interpolant of (z + 5) R(z) for z from 0 to 95, in powers of (z - 5) / (z + 5).
_MILLS = (
    1.9280810471531575, -1.6678665951889544, 1.2415470615738964,
    -0.7859110755470358, 0.4136447157312016, -0.1732547340744426,
    0.052125502441093145, -0.007503282971294555, -0.0019999622645692538,
    0.001365860138976746, -0.00014883134306645387, -0.00012473945626207758,
    4.1808256319743984e-05, 9.983943909947765e-06, -6.929871809568547e-06,
    -8.497976985808306e-07, 1.0700952490214909e-06, 1.0883694764136774e-07,
    -1.5324813525698523e-07, -2.2780977792061e-08, 1.4767214945772929e-08,
    3.6098820996988903e-09,
)  # fmt: skip
_WINITZKI = 0.147
_HALLEY_STEPS = 3


@inlined
def _mills_ratio(z: float) -> float:
    """R(z) for z >= 0."""
    scale = 1 / (z + 5)
    return scale * polynomial(1 - 10 * scale, _MILLS)


@inlined
def _density(d: float) -> float:
    return exp(-d * d / 2) * (1 / math.sqrt(math.tau))


@inlined
def normal_cdf(d: float) -> float:
    tail = _density(d) * _mills_ratio(abs(d))
    return 1 - tail if d > 0 else tail


@inlined
def _share(d: float, sd: float, density: float, complement: bool) -> float:
    """The share, or 1 less the share. Neither loses digits in its own tail."""
    small = density * (math.copysign(_mills_ratio(abs(d)), d) + _mills_ratio(sd - d))
    share, rest = (1 - small, small) if math.copysign(1, d) > 0 else (-small, 1 + small)
    return rest if complement else share


@kernel
def time_values(distance: Floats, sd: Floats) -> Floats:
    """The share at each x = `distance` and s = `sd`."""
    share = np.empty(sd.size)
    for i in range(sd.size):
        d = sd[i] / 2 - distance[i] / sd[i]
        share[i] = 0.0 if sd[i] == 0 else _share(d, sd[i], _density(d), False)
    return share


@inlined
def _first_guess(x: float, share: float) -> float:
    """The s at which Phi(d) is p = share (share + e^x) / (2 share + e^x - 1).

    This is the lower bound L3 of Choi, Huh and Su (2023), which is exact at the money. Winitzki's
    (2008) approximation inverts Phi, from -log(4 p (1 - p)).
    """
    gap = expm1(x)
    excess = 2 * share * share - (1 - 2 * share) * gap  # has the sign of p - 1/2
    odds = excess / (share + gap) * (excess / (share + gap + 1)) / (4 * share * (1 - share))
    depth = log1p(odds)
    middle = 2 / (math.pi * _WINITZKI) - depth / 2
    square = 2 * depth / (_WINITZKI * (math.sqrt(middle * middle + depth / _WINITZKI) + middle))
    larger = math.sqrt(square) + math.sqrt(square + 2 * x)
    return larger if excess > 0 else 2 * x / larger


@kernel
def implied_sds(distance: Floats, share: Floats) -> Floats:
    """The inverse of `time_values`, for shares strictly between 0 and 1.

    Halley's method runs on the log of the share or of its complement, whichever is smaller. Both
    logs are concave in s. Each loop is short, so that the processor overlaps its iterations.
    """
    sd, value, density = np.empty(share.size), np.empty(share.size), np.empty(share.size)
    for i in range(sd.size):
        sd[i] = _first_guess(distance[i], share[i])
    for _ in range(_HALLEY_STEPS):
        for i in range(sd.size):
            density[i] = _density(sd[i] / 2 - distance[i] / sd[i])
        for i in range(sd.size):
            value[i] = _share(sd[i] / 2 - distance[i] / sd[i], sd[i], density[i], share[i] > 0.5)
        for i in range(sd.size):
            target, sign = (1 - share[i], -1.0) if share[i] > 0.5 else (share[i], 1.0)
            miss, slope = log(value[i] / target), sign * density[i] / value[i]
            ratio = distance[i] / sd[i]
            bend = ratio * ratio / sd[i] - sd[i] / 4 - slope  # the second derivative over the first
            sd[i] -= miss / (slope - miss * bend / 2)
    return sd
