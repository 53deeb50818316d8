"""From the correction's transform at a few dozen frequencies to its value at any strike.

By Lewis's formula, the correction of a call or a put with x = log(F / K) is

    K e^(-rT) e^(x/2) / pi  int_0^inf Re[e^(iwx) c(w)] dw.

Divided by the anchor's characteristic function, c is smooth in asinh(w). So a spline carries it to
a grid that is fine enough for Filon's rule.
"""

from functools import cache

import numpy as np

from backtest.arrays import Complexes, Floats, Ints
from backtest.engines.bsde.quintic_spline import spline_weights
from backtest.engines.bsde.transform_kernels import affine_terms, filon_weights
from backtest.models.parameters import Parameters

_UNIT, _SPACING = 1.5, 0.2
_REFINEMENT = 8  # the fine grid's points in one spacing
FREQUENCIES = _UNIT * np.sinh(_SPACING * np.arange(57))
_FEWEST = 12
_NEGLIGIBLE = 1e-6  # of the characteristic function over w
_FLOOR = 0.05  # dividing by a characteristic function that is smaller would amplify the noise


def frequency_counts(anchor: Parameters, maturity: Floats, variance: float) -> Ints:
    """How many of the `FREQUENCIES` each maturity needs."""
    size = np.exp(_log_characteristic(anchor, maturity, variance, FREQUENCIES).real)
    needed = np.count_nonzero(size > _NEGLIGIBLE * FREQUENCIES, axis=1) + 1
    return np.asarray(needed.clip(_FEWEST, FREQUENCIES.size))


def inversion_weights(
    anchor: Parameters, maturity: float, variance: float, count: int, x: Floats
) -> Floats:
    """[value or x-derivative, option, real or imaginary part of c, frequency].

    These weights turn c into the correction, in discounted strikes.
    """
    w, even, odd = _interpolation(count)
    (log,) = _log_characteristic(anchor, np.array([maturity]), variance, w)
    envelope = np.exp(1j * log.imag) * (np.exp(log.real - log.real[0]) + _FLOOR)

    # The drift that compensates the jumps only turns the phase, so it is counted with x.
    s, jumps = 0.5 + 1j * w, anchor.intensity * maturity
    x = x - jumps * anchor.jump_return
    of_jumps = np.exp(jumps * np.expm1(s * (anchor.jump_mean + s * anchor.jump_sd**2 / 2)))
    rule = filon_weights(w, x) * (envelope * of_jumps) * (np.exp(x / 2) / np.pi)[:, None]
    rule = np.array([rule, rule * s])

    # c / envelope has an even real part and an odd imaginary part.
    on_real, on_imag = rule.real.copy() @ even, -rule.imag @ odd
    weights = (on_real + 1j * on_imag) / envelope[::_REFINEMENT].conj()
    return np.stack([weights.real, weights.imag], axis=2)


def _log_characteristic(anchor: Parameters, tau: Floats, v: float, w: Floats) -> Complexes:
    terms = affine_terms(anchor, tau, w)
    return terms[..., 0] + terms[..., 1] * v


@cache
def _interpolation(count: int) -> tuple[Floats, Floats, Floats]:
    """The fine grid, and the matrices that carry an even and an odd function to it."""
    nodes, fine = (
        np.arange(1 - count, count),
        np.arange((count - 1) * _REFINEMENT + 1) / _REFINEMENT,
    )
    splines = spline_weights(nodes, fine)
    right, left = splines[:, count - 1 :], splines[:, count - 1 :: -1]
    even = right + left
    even[:, 0] /= 2
    return _UNIT * np.sinh(_SPACING * fine), even, right - left
