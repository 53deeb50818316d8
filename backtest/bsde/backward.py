"""Backward regression for the correction c = bound - anchor price, on the stored paths.

    -dc = [max_d d.n(bound) - d_anchor.n(anchor price)] dt - Z dW,    c(T) = 0

with min for the lower bound. The target is the multi-step sum of the driver (Bender and Denk, 2007)
less its martingale part, and Z is the derivative of the fit.
"""

import math
from dataclasses import dataclass

import numpy as np

from backtest.arrays import Floats
from backtest.bsde.basis import Basis, Gradient
from backtest.bsde.forward import Paths
from backtest.models.heston import Parameters
from backtest.models.kernels import controls, loadings
from backtest.models.uncertainty import Ellipsoid

_RIDGE = 1e-3


@dataclass(frozen=True)
class Policy:
    """A fitted bound, which gives the worst-case parameters and the hedge at any time and state."""

    side: float
    model: Parameters
    ellipsoid: Ellipsoid
    basis: Basis
    fits: Floats  # [step, function]

    def gradient(self, tau: float, x: Floats, v: Floats) -> Gradient:
        place = (1 - tau / self.basis.table.maturity) * len(self.fits)
        k = min(int(place), len(self.fits) - 1)
        fit = self.fits[k] + (place - k) * (self.fits[min(k + 1, len(self.fits) - 1)] - self.fits[k])
        return self.basis.gradient(tau, fit, x, v)

    def shift(self, at: Gradient, v: Floats) -> Floats:
        return controls(self.side, at.rate, at.v, v, self.ellipsoid)

    def anchor_drift(self, v: Floats) -> Floats:
        """How much the anchor's parameters add to the drift of the variance."""
        anchor = self.basis.table.model
        return anchor.beta - self.model.beta - (anchor.kappa - self.model.kappa) * v


def fit_policy(
    side: float, model: Parameters, ellipsoid: Ellipsoid, basis: Basis, paths: Paths
) -> Policy:
    steps, h = paths.time.size - 1, paths.time[1]
    policy = Policy(side, model, ellipsoid, basis, np.zeros((steps, basis.size)))
    b, big_b = loadings(model.kappa, h)
    decay = math.exp(-model.kappa * h)
    early = _early_weight(model.kappa, h)

    fit, functions = np.zeros(basis.size), np.empty((basis.size, paths.x.shape[1]))
    target, later_driver = np.zeros(paths.x.shape[1]), None
    for k in reversed(range(steps)):
        tau, x, v = paths.time[-1] - paths.time[k], paths.x[k], paths.v[k]
        at = basis.gradient(tau, fit, x, v, functions)
        rate, kappa, beta = policy.shift(at, v)
        driver = rate * at.rate + (beta - kappa * v) * at.v - policy.anchor_drift(v) * at.anchor_v
        target += early * driver + (h - early) * (driver if later_driver is None else later_driver)
        later_driver = driver

        x_noise = paths.x[k + 1] - x + (b * v + big_b * model.beta) / 2
        v_noise = paths.v[k + 1] - decay * v - b * model.beta
        target -= (at.correction_x * x_noise + at.correction_v * v_noise) * (1 - h / tau)
        policy.fits[k] = fit = _regress(functions, target / tau, fit)
    return policy


def _early_weight(kappa: float, h: float) -> float:
    """The weight of a step's start in a two-point rule that is exact for 1 and exp(-kappa t).

    It is h/2 for short steps. Long ones would be unstable with that.
    """
    return h - loadings(kappa, h)[1] / loadings(kappa, h)[0]


def _regress(functions: Floats, target: Floats, prior: Floats) -> Floats:
    """Least squares, leaning on `prior` in the directions that the paths leave open."""
    gram = functions @ functions.T
    ridge = _RIDGE * gram.diagonal() + 1e-9 * gram.diagonal().max()
    return prior + np.linalg.solve(gram + np.diag(ridge), functions @ (target - prior @ functions))
