"""Gaussian likelihoods of the variance's steps (Cohen and Tegnér, 2018, section 3.1).

Over a step h from v, the next variance has the mean m and the variance sigma^2 s:

    euler   m = v + (beta - kappa v) h     s = v h
    exact   m = v + (beta - kappa v) b     s = b (v e^(-kappa h) + beta b / 2)

with b = (1 - e^(-kappa h)) / kappa. A point is (kappa, beta, sigma), with kappa and beta >= 0.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy

from backtest.arrays import Floats
from backtest.errors import NoEstimate

PointMoments = Literal["euler", "exact"]  # which take each observation for a value of the variance
Moments = Literal[PointMoments, "integrated"]
Errors = Literal["information", "sandwich"]

_MEMORYLESS = 5.0  # above this kappa h, a step's end is all but independent of its start


@dataclass(frozen=True)
class Likelihood:
    start: Floats
    end: Floats
    step: Floats
    moments: PointMoments

    def maximum(self) -> Floats:
        # Divided by sqrt(v h), the Euler step is a linear regression.
        weight = np.sqrt(self.step / self.start)
        design = np.c_[-self.start * weight, weight]
        drift, _ = scipy.optimize.nnls(design, (self.end - self.start) * weight / self.step)
        return self._with_sigma(self._climb(drift) if self.moments == "exact" else drift)

    def covariance(self, point: Floats, errors: Errors) -> Floats:
        """The inverse of the observed information, or the sandwich estimator.

        On a boundary the observed information need not be definite, so the expected one is used.
        At the maximum of the Euler likelihood the two are equal.
        """
        if self.moments == "exact" and point.all():
            differences = [
                self._scores(point + h) - self._scores(point - h) for h in np.diag(point / 1e5)
            ]
            information = -np.sum(differences, axis=2) / (2 * point / 1e5)[:, None]
        else:
            _, variance = self._mean_and_variance(point)
            mean, spread = _slopes(self._mean_and_variance, point).swapaxes(0, 1)
            information = mean / variance @ mean.T + spread / variance**2 @ spread.T / 2
        inverse = np.linalg.inv(information)
        if errors == "information":
            return inverse
        influence = inverse @ self._scores(point)
        return influence @ influence.T

    def _mean_and_variance(self, point: Floats) -> Floats:
        (kappa, beta, sigma), v, h = point, self.start, self.step
        if self.moments == "euler":
            return np.array([v + (beta - kappa * v) * h, sigma**2 * v * h])
        y = kappa * h
        b = h * (1 - y / 2 + y * y / 6) if kappa.real < 1e-3 else -np.expm1(-y) / kappa
        spread = b * (v * np.exp(-y) + beta * b / 2)
        return np.array([v + (beta - kappa * v) * b, sigma**2 * spread])

    def _terms(self, point: Floats) -> Floats:
        mean, variance = self._mean_and_variance(point)
        return -((self.end - mean) ** 2 / variance + np.log(variance)) / 2

    def _scores(self, point: Floats) -> Floats:
        return _slopes(self._terms, point)

    def _with_sigma(self, drift: Floats) -> Floats:
        mean, spread = self._mean_and_variance(np.r_[drift, 1])
        return np.r_[drift, np.sqrt(np.mean((self.end - mean) ** 2 / spread))]

    def _climb(self, start: Floats) -> Floats:
        unit = np.array([1, self.start.mean()])
        fastest = _MEMORYLESS / self.step.min()

        def loss(scaled: Floats) -> tuple[float, Floats]:
            point = self._with_sigma(scaled * unit)
            return -self._terms(point).mean(), -self._scores(point)[:2].mean(axis=1) * unit

        limits, options = [(0, fastest), (0, None)], {"ftol": 1e-15, "gtol": 1e-10}
        found = scipy.optimize.minimize(
            loss, start / unit, jac=True, bounds=limits, options=options
        )
        stalled = np.abs(np.where(found.x > 0, found.jac, found.jac.clip(max=0))).max() > 1e-6
        if stalled or found.x[0] > 0.9 * fastest:
            raise NoEstimate(
                "The exact likelihood has no maximum: the variance forgets its last value at once. "
                'Use the likelihood "euler", or weekly sampling.',
                reason="the exact likelihood has no maximum",
            )
        return found.x * unit


def _slopes(function: Callable[[Floats], Floats], point: Floats) -> Floats:
    """The derivatives [parameter, ...] by complex-step differentiation, exact to rounding."""
    return np.array([function(point + 1e-30j * unit).imag * 1e30 for unit in np.eye(point.size)])
