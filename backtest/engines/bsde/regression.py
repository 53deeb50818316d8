"""Backward regression for the correction c = bound - anchor's price, along forward paths.

    -dc = [max_d d.n(bound) - d_anchor.n(anchor's price)] dt - Z dW,    c(T) = 0

with min for the lower bound. The target is the multi-step sum of the driver (Bender and Denk, 2007)
less its martingale part, and Z is the derivative of the fit.
"""

from dataclasses import dataclass

import numpy as np

from backtest.arrays import Floats
from backtest.engines.bsde.basis import Basis, Gradient
from backtest.engines.bsde.forward import Paths
from backtest.models.control_kernels import controls
from backtest.models.moment_kernels import loadings
from backtest.models.parameters import Parameters
from backtest.models.uncertainty import Ellipsoid

_RIDGE = 0.01


@dataclass(frozen=True)
class AnchoredPolicy:
    """A fitted bound, which gives the worst-case parameters and the hedge at any time and state."""

    side: float
    model: Parameters
    ellipsoid: Ellipsoid
    basis: Basis
    maturity: float
    fits: Floats  # [step, function]

    def gradient(self, tau: float, x: Floats, v: Floats) -> Gradient:
        last = len(self.fits) - 1
        position = min((1 - tau / self.maturity) * (last + 1), last)
        before, after = self.fits[int(position)], self.fits[min(int(position) + 1, last)]
        return self.basis.gradient(tau, before + position % 1 * (after - before), x, v)

    def shift(self, at: Gradient, v: Floats) -> Floats:
        return controls(self.side, at.rate, at.v, at.jump, v, self.ellipsoid)

    def steer(self, tau: float, x: Floats, v: Floats) -> Floats:
        """The shift that steers forward paths. It omits the rate, which hardly moves them."""
        shift = self.shift(self.gradient(tau, x, v), v)
        shift[0] = 0
        return shift

    def gain(self, shift: Floats, at: Gradient, v: Floats) -> Floats:
        """(d - d_anchor).n(anchor's price): the rate at which the shift d adds to that price."""
        anchor = self.basis.anchor
        kappa, beta = self.model.kappa - anchor.kappa, self.model.beta - anchor.beta
        drift = beta + shift[2] - (kappa + shift[1]) * v
        gain = shift[0] * at.anchor_rate + drift * at.anchor_v
        if anchor.has_jumps:
            gain += (self.model.intensity - anchor.intensity + shift[3]) * at.jump
        return gain


def fit_policy(
    side: float, model: Parameters, ellipsoid: Ellipsoid, basis: Basis, paths: Paths
) -> AnchoredPolicy:
    """Fit one bound by backward regression along `paths`.

    The paths may have been simulated with shifted kappa and beta. The driver corrects for that.
    """
    (steps, _, count), h, maturity = paths.noise.shape, paths.time[1], paths.time[-1]
    policy = AnchoredPolicy(side, model, ellipsoid, basis, maturity, np.zeros((steps, basis.size)))

    # The weight of a step's end in a two-point quadrature that is exact for 1 and exp(-kappa t). It
    # tends to h/2 for short steps. Using h/2 for long steps would be unstable.
    b, big_b = loadings(model.kappa, h)
    late = big_b / b

    fit, functions = np.zeros(basis.size), np.empty((basis.size, count))
    target, later_driver = np.zeros(count), None
    for k in reversed(range(steps)):
        tau, v, (x_noise, v_noise) = maturity - paths.time[k], paths.v[k], paths.noise[k]
        at = basis.gradient(tau, fit, paths.x[k], v, functions)
        shift = policy.shift(at, v)
        driver = policy.gain(shift, at, v) + at.correction_gain(shift - paths.shift[k], v)
        target += (h - late) * driver + late * (driver if later_driver is None else later_driver)
        target -= (1 - h / tau) * (at.hedge_x * x_noise + at.hedge_v * v_noise)
        policy.fits[k] = fit = regress(functions, target / tau, fit)
        later_driver = driver
    return policy


def regress(functions: Floats, target: Floats, prior: Floats) -> Floats:
    """Ridge regression, regularised toward `prior` where the paths do not determine the fit."""
    gram = functions @ functions.T
    ridge = _RIDGE * gram.diagonal() + 1e-9 * gram.diagonal().max()
    return prior + np.linalg.solve(gram + np.diag(ridge), functions @ (target - prior @ functions))
