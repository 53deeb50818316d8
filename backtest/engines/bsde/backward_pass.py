"""The backward regression that all strikes and expiries share.

At each frequency, the correction c(tau, v) of `shared_control` solves a linear backward SDE in the
variance alone. It does not depend on the expiry, so one pass in the time left serves all. At each
step, what a path earns over the step plus the next fit, less its martingale part, is regressed on
the anchor's vega times functions of v.
"""

from typing import NamedTuple

import numpy as np

from backtest.arrays import Complexes, Floats
from backtest.engines.bsde.inversion import FREQUENCIES, frequency_counts
from backtest.engines.bsde.shared_control import SharedControl
from backtest.engines.bsde.transform_kernels import FUNCTIONS, Weights, add_increments, affine_terms

_RIDGE = 1e-5
_SPREAD = 0.3  # of the log variance, so that the slope in v is determined even if sigma is 0


class FittedTransform(NamedTuple):
    tau: Floats
    coefficients: Complexes  # [time left, frequency, function]

    def at(self, tau: Floats, count: int) -> Complexes:
        """The coefficients at the first `count` frequencies."""
        k = np.searchsorted(self.tau, tau).clip(1, self.tau.size - 1)
        share = (tau - self.tau[k - 1]) / (self.tau[k] - self.tau[k - 1])
        before, after = self.coefficients[k - 1, :count], self.coefficients[k, :count]
        return np.asarray(before + share[:, None, None] * (after - before))


def regression_states(
    control: SharedControl, stored: list[Floats], size: int, random: np.random.Generator
) -> Floats:
    """`size` variances, spread like those of the `stored` paths and of a year under the control.

    The worst case leads away from the model's own paths, so most are of the second kind. These
    also keep the fit much the same whichever expiries are stored.
    """
    followed = control.paths(np.full(size, control.variance), np.linspace(0, 1, 41), random).v
    own = _quantiles(np.concatenate(stored, axis=None), size // 4)
    states = np.r_[own, _quantiles(followed, size - own.size)] + 1e-12
    return np.asarray(states * np.exp(_SPREAD * random.standard_normal(size)))


def fit_backward(
    control: SharedControl, states: Floats, tau: Floats, random: np.random.Generator
) -> FittedTransform:
    """Fit c at the times left `tau`, on steps that start from the variances `states`."""
    model, pivot = control.model, control.pivot
    counts = frequency_counts(control.anchor, tau, control.variance)
    functions = _functions(states, pivot)
    products = (functions[:, :, None] * functions[:, None]).reshape(states.size, -1)
    fits = np.zeros((tau.size, FREQUENCIES.size, FUNCTIONS), complex)
    terms = affine_terms(control.anchor, tau, FREQUENCIES)
    constant = np.zeros_like(fits[0])
    constant[:, 0] = 1  # the fit whose value is the anchor's vega

    for k, h in enumerate(np.diff(tau), start=1):
        w, prior = FREQUENCIES[: counts[k - 1]], fits[k - 1]
        paths = control.paths(states, np.array([0, h]), random)
        vega, residual = np.zeros((2, 2, w.size, states.size))
        add_increments(paths, 0, Weights(value=1.0), w, terms[k], constant, pivot, model, vega)
        start, end = Weights(gap=h / 2, value=-1.0, hedge=1.0), Weights(gap=h / 2, value=1.0)
        add_increments(paths, 0, start, w, terms[k], prior, pivot, model, residual)
        add_increments(paths, 1, end, w, terms[k - 1], prior, pivot, model, residual)
        fits[k, : w.size] = prior[: w.size] + _regress(vega, residual, functions, products)
    return FittedTransform(tau, fits)


def _quantiles(values: Floats, count: int) -> Floats:
    return np.asarray(np.quantile(values, (np.arange(count) + 0.5) / count))


def _functions(v: Floats, pivot: float) -> Floats:
    y = v / (v + pivot)
    return np.stack([np.ones(v.size), v / pivot, y, y**2, y**3], axis=1)


def _regress(vega: Floats, target: Floats, functions: Floats, products: Floats) -> Complexes:
    """Ridge regression of the target on vega times the functions, at each frequency."""
    (a, b), (real, imag) = vega, target
    gram = ((a * a + b * b) @ products).reshape(-1, FUNCTIONS, FUNCTIONS)
    gram += _RIDGE * gram[:, :1, :1] * np.eye(FUNCTIONS)
    moments = np.stack([(a * real + b * imag) @ functions, (a * imag - b * real) @ functions], -1)
    return np.asarray(np.linalg.solve(gram, moments) @ [1, 1j])
