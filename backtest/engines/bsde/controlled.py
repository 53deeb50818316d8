"""The value of a policy, from fresh paths under it.

By Itô's formula for the anchor's price P, a control d is worth

    P(0) + E int_0^T discount (d - d_anchor).n(P) dt.

The integrand is a fraction of the band, however large the price, and the fitted correction's hedge
is a control variate for it. An error in the policy costs only in second order, as d is an optimum.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from backtest.arrays import Floats
from backtest.engines.bsde.forward import draws, move
from backtest.engines.bsde.regression import AnchoredPolicy
from backtest.models.heston import mean_variance
from backtest.models.moment_kernels import loadings
from backtest.models.parameters import Parameters
from backtest.models.state import State
from backtest.models.uncertainty import Ellipsoid

HEDGE_PERIODS = 4  # each has its own weights for the hedges in x and in v
MAX_STEPS = 2000
_MAX_BATCHES = 40


def pace(
    model: Parameters, anchor: Parameters, e: Ellipsoid, state: State, direction: float
) -> float:
    """Enough steps a year that v moves little within one, since the control is held over a step."""
    b, _ = loadings(anchor.kappa, state.maturity)
    level = mean_variance(anchor, state) + anchor.sigma**2 * b / 10
    if e.kappa > 0:  # the control turns from beta to kappa around this variance
        level = np.clip(1.5 * e.beta / e.kappa, level / 10, level)
    lingers_near_zero = direction < 0  # where the scheme is roughest
    noise = (4 if lingers_near_zero else 2) * anchor.sigma**2 / (level + 1e-12)
    return max(4 * (model.kappa + e.kappa), noise)


def step_count(policy: AnchoredPolicy, state: State, least: int) -> int:
    anchor, direction = policy.basis.anchor, policy.side * policy.basis.convexity
    yearly = max(
        pace(policy.model, anchor, policy.ellipsoid, state, direction), 2 * anchor.intensity
    )
    return max(least, min(math.ceil(yearly * state.maturity), MAX_STEPS))


class HedgedMean(ABC):
    """A running Monte Carlo estimate `mean`, and its standard error `error`.

    Paths start from `state`. Its maturity and the `anchor` set the bumps of `slopes`.
    """

    def __init__(self, anchor: Parameters, state: State) -> None:
        self._anchor, self._state = anchor, state
        self._terms = np.empty((1 + 2 * HEDGE_PERIODS, 0))
        self.mean = self.error = math.nan

    def add(self, paths: int) -> None:
        more = self._sample(np.array([[0.0], [self._state.variance]]), paths)[:, 0]
        self._terms = np.hstack([self._terms, more])
        # Each half of the paths uses the weights that are best for the other, so that the mean is
        # unbiased and its standard error valid.
        even, odd = self._terms[:, ::2], self._terms[:, 1::2]
        values = np.r_[_hedge_weights(odd) @ even, _hedge_weights(even) @ odd]
        self.mean, self.error = values.mean(), values.std(ddof=1) / math.sqrt(values.size)

    def refine(self, paths: int, enough: float) -> None:
        """Add batches of `paths` after the first, until the standard error is small enough."""
        for _ in range(1, _MAX_BATCHES):
            if self.error <= enough:
                break
            self.add(paths)

    def slopes(self, paths: int) -> Floats:
        """The derivatives in x and v, by differences under common random numbers."""
        v = self._state.variance
        level = mean_variance(self._anchor, self._state) + 1e-8
        dx, dv = 0.1 * math.sqrt(level * self._state.maturity), 0.2 * max(level, v)
        starts = np.array([[-dx, dx, 0, 0], [v, v, max(v - dv, 0), v + dv]])
        values = _hedge_weights(self._terms) @ self._sample(starts, paths).mean(axis=2)
        return np.asarray((values[1::2] - values[::2]) / np.ptp(starts, axis=1))

    @abstractmethod
    def _sample(self, starts: Floats, paths: int) -> Floats:
        """[term, start, path]: the integral, then the hedges. `starts` has rows x and v."""


class PolicyValue(HedgedMean):
    """A policy's value minus its anchor's price, in units of the discounted forward."""

    def __init__(
        self, policy: AnchoredPolicy, state: State, steps: int, random: np.random.Generator
    ) -> None:
        super().__init__(policy.basis.anchor, state)
        self.policy, self._random = policy, random
        self._steps = step_count(policy, state, steps if policy.basis.convexity else 4 * steps)

    def _sample(self, starts: Floats, paths: int) -> Floats:
        policy, steps, maturity = self.policy, self._steps, self._state.maturity
        x, v = np.repeat(starts, paths, axis=1)
        h, discount = maturity / steps, np.ones(x.size)
        at = policy.gradient(maturity, x, v)
        shift = policy.shift(at, v)
        total, hedges = h / 2 * policy.gain(shift, at, v), np.zeros((HEDGE_PERIODS, 2, x.size))
        for k in range(1, steps + 1):
            z = np.tile(draws(policy.model, self._random, paths), starts.shape[1])
            x, v, x_noise, v_noise = move(policy.model, x, v, shift, z, h)
            hedge = hedges[(k - 1) * HEDGE_PERIODS // steps]
            hedge[0] += discount * at.hedge_x * x_noise
            hedge[1] += discount * at.hedge_v * v_noise
            discount *= np.exp(-h * shift[0])

            at = policy.gradient(max(maturity - k * h, h / 8), x, v)  # at 0 a jump has no Greeks
            held, shift = shift, policy.shift(at, v)
            # The trapezoid rule. Holding the control over a step loses in first order, so what
            # following it would have added is put back. Where the control can flip with the sign of
            # a fitted u_v, that would count noise as gain; there the steps are shorter instead.
            gain = (2 if k < steps else 1) * policy.gain(shift, at, v)
            if policy.basis.convexity:
                gain += at.correction_gain(shift - held, v)
            total += discount * h / 2 * gain
        return np.vstack([total, *hedges]).reshape(-1, starts.shape[1], paths)


def _hedge_weights(terms: Floats) -> Floats:
    """The control-variate weights that minimise the variance of the sum of `terms[term, path]`.

    The first term is the quantity to estimate, and has the weight 1.
    """
    covariance = np.cov(terms)
    hedges, with_total = covariance[1:, 1:], covariance[1:, 0]
    ridge = np.diag(0.02 * hedges.diagonal() + 1e-4 * covariance[0, 0] + 1e-300)
    return np.asarray(np.r_[1, -np.linalg.solve(hedges + ridge, with_total).clip(0, 1.5)])
