"""Elementary functions in plain arithmetic, so that a loop that calls them can be vectorised.

numba compiles `math.exp` and its kin to calls of the C library, one number at a time. These reduce
the argument to a short interval and sum Taylor's series there. Their error is a few units in the
last place, and NaN gives NaN.
"""

import math

import numpy as np

from backtest.compiled import inlined

_EXPM1 = tuple(1 / math.factorial(n + 1) for n in range(14))
_SIN = tuple((-1) ** n * math.pi ** (2 * n + 1) / math.factorial(2 * n + 1) for n in range(12))
_COS = tuple((-1) ** n * math.pi ** (2 * n) / math.factorial(2 * n) for n in range(12))
_ATANH = tuple(1 / (2 * n + 1) for n in range(10))
_ATAN = tuple((-1) ** n / (2 * n + 1) for n in range(20))

_LOG_2 = math.log(2)
_LOG_2_HEAD, _LOG_2_TAIL = 0.6931471803691238, 1.9082149292705877e-10  # the head has 32 bits
_TAN_EIGHTH = math.tan(math.pi / 8)

# A double has 52 bits of fraction, below its exponent plus 1023. Adding this to a whole number
# leaves that number plus 1023 in the lowest bits.
_FRACTION_BITS = 52
_TO_LOW_BITS = 2.0**_FRACTION_BITS + 1023
_HIGH_BITS = int(np.float64(2.0**_FRACTION_BITS).view(np.int64))


@inlined
def polynomial(x: float, terms: tuple[float, ...]) -> float:
    """The sum of terms[n] x^n, for an even number of terms.

    Horner's rule runs on the even and the odd powers side by side, which halves its latency.
    """
    even, odd, square = terms[-2], terms[-1], x * x
    for pair in range(len(terms) // 2 - 2, -1, -1):
        even, odd = even * square + terms[2 * pair], odd * square + terms[2 * pair + 1]
    return even + x * odd


@inlined
def _clip(x: float, low: float, high: float) -> float:
    x = low if x < low else x
    return high if x > high else x


@inlined
def _exp_parts(x: float) -> tuple[float, float]:
    """(2^k, e^r - 1) with x = k log 2 + r. The power is 0 below -708.7 and infinite above 709.4."""
    x = _clip(x, -709.0, 710.0)
    k = np.rint(x * (1 / _LOG_2))
    r = x - k * _LOG_2_HEAD - k * _LOG_2_TAIL
    bits = np.float64(k + _TO_LOW_BITS).view(np.int64) << _FRACTION_BITS
    return np.int64(bits).view(np.float64), r * polynomial(r, _EXPM1)


@inlined
def exp(x: float) -> float:
    power, excess = _exp_parts(x)
    return power * (1 + excess)


@inlined
def expm1(x: float) -> float:
    """e^x - 1, for x below 709."""
    power, excess = _exp_parts(x)
    return power * excess + (power - 1)


@inlined
def _log_of_sum(offset: float, x: float) -> float:
    """log(offset + x) = k log 2 + 2 atanh((offset + x - 2^k) / (offset + x + 2^k))."""
    total = offset + x
    exponent = np.float64(total * math.sqrt(2)).view(np.int64) >> _FRACTION_BITS
    power = np.int64(exponent << _FRACTION_BITS).view(np.float64)
    k = np.int64(exponent | _HIGH_BITS).view(np.float64) - _TO_LOW_BITS
    s = (x + (offset - power)) / (total + power)
    return k * _LOG_2 + 2 * s * polynomial(s * s, _ATANH) if total > 0 else math.nan


@inlined
def log(x: float) -> float:
    """The logarithm, from 1e-307 to 1e307. It is NaN at 0, below it, and at infinity."""
    return _log_of_sum(0.0, x)


@inlined
def log1p(x: float) -> float:
    """log(1 + x), on the range of `log`."""
    return _log_of_sum(1.0, x)


@inlined
def sin_cos(x: float) -> tuple[float, float]:
    """The sine and the cosine, of an angle that differs from x by x's own rounding."""
    half_turns = x * (1 / math.pi)
    k = np.rint(half_turns)
    r = _clip(half_turns - k, -0.5, 0.5)
    sign = 1.0 if k == 2 * np.rint(k / 2) else -1.0
    return sign * r * polynomial(r * r, _SIN), sign * polynomial(r * r, _COS)


@inlined
def atan2(y: float, x: float) -> float:
    """The angle of the point (x, y), which must not be the origin."""
    steep = abs(y) > abs(x)
    short, long = (abs(x), abs(y)) if steep else (abs(y), abs(x))
    turned = 1.0 if short > _TAN_EIGHTH * long else 0.0  # back by 45 degrees
    t = (short - turned * long) / (long + turned * short)
    angle = turned * (math.pi / 4) + t * polynomial(t * t, _ATAN)
    angle = math.pi / 2 - angle if steep else angle
    return math.copysign(math.pi - angle if x < 0 else angle, y)
