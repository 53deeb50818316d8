"""Heston's parameters from noisy time averages of the variance, by martingale estimating equations.

An observation y[t] is the variance's mean over a step h, plus noise of any distribution that has
the mean 0 given the past (Barndorff-Nielsen and Shephard, 2002). With phi = e^(-kappa h) and
b = (1 - phi) / (kappa h), the residual

    e[t] = y[t] - phi y[t - 1] - beta b h

has the mean 0 given all that is known two steps before. With the step's log return r[t],

    E e[t] (phi e[t - 1] + e[t] + e[t + 1] / phi) = sigma^2 v h b^3 (1 + phi) / (2 phi)
    E r[t] (e[t] + e[t + 1] / phi)                = rho sigma v h b^2 / phi

where v is the variance then. The noise cancels in both. Weights depend on earlier observations
alone, but for their overall scale and smoothness, so a poor weight costs only precision.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy
from scipy.special import exprel

from backtest.arrays import Floats
from backtest.errors import NoEstimate
from backtest.estimation.likelihood import Errors
from backtest.estimation.linear_filters import (
    covariance_of_sums,
    future_sum,
    lag,
    lead,
    past_mean,
    past_sum,
)

_FLOOR = 0.25  # of the mean variance; added to a forecast, so that no weight is vast
_LONGEST_MEMORY = 0.25  # of the forecast, in years
_LEAST_PERSISTENCE = 0.05  # of phi
_KAPPA_BIAS = 4.0  # over T years, an estimate of kappa is about this / T too high
_SCORE_DECAY = 0.3  # prewhitened scores have little autocorrelation left
_FEWEST_STEPS = 26


def fit_integrated(
    variance: Floats, close: Floats, step: Floats, errors: Errors
) -> tuple[Floats, Floats, float]:
    """kappa, beta and sigma, their covariance, and rho, from a `sampled` series' columns."""
    unit = variance.mean()
    equations = _Equations(variance / unit, step)
    drift = equations.drift()
    corrected = equations.without_bias(drift)
    sigma, sd_sigma = equations.sigma(corrected)
    rho = equations.rho(corrected, sigma, np.diff(np.log(close), prepend=np.nan))

    covariance = np.diag([0, 0, sd_sigma**2])
    covariance[:2, :2] = equations.drift_covariance(drift, corrected, sigma, errors)
    units = np.array([1, unit, math.sqrt(unit)])
    point = np.array([corrected.kappa, corrected.beta, sigma])
    return point * units, covariance * np.outer(units, units), rho


class _Drift(NamedTuple):
    kappa: float
    beta: float
    h: float

    @property
    def phi(self) -> float:
        return math.exp(-self.kappa * self.h)

    @property
    def b(self) -> float:
        return float(exprel(-self.kappa * self.h))


class _Equations:
    """The estimating equations for observations `y` whose mean is 1.

    The variance runs on trading time, so every step has the mean length. One after a gap is unused.
    """

    def __init__(self, y: Floats, step: Floats) -> None:
        self.y, self.before = y, lag(y)
        self.usable = np.r_[0.0, ~np.isnan(step[1:])]
        self.inner = lag(self.usable) * self.usable * lead(self.usable)
        if self.inner.sum() < _FEWEST_STEPS:
            raise NoEstimate(
                'The index has too many gaps: the likelihood "integrated" needs runs of four '
                'observations in a row. Fill the gaps, or use the likelihood "euler".',
                reason="the index has too many gaps",
            )
        self.years = float(np.nansum(step[1:]))
        self.h = self.years / self.usable.sum()
        self.decay = _best_decay(y, self.h)
        level = 1 + past_mean(y - 1, self.decay)
        self.weight = 1 / (level + _FLOOR)
        self.slow_weight = lag(past_mean(self.weight, self.decay), 3) * self.inner
        # Smoothed again, instruments change slowly, and the noise of adjacent residuals cancels.
        instruments = past_mean(np.array([self.weight, self.weight * level]), self.decay)
        self.instruments = lag(instruments, 2) * self.usable
        self.design = self.instruments @ np.array([self.usable, self.before]).T

    def drift(self) -> _Drift:
        """Instrumental variables for the intercept and phi, held to beta >= 0 and kappa >= 0."""
        design, target = self.design, self.instruments @ self.y
        if np.linalg.det(design) <= 1e-12 * design[0, 0] * design[1, 1]:
            raise _only_noise()
        intercept, phi = np.linalg.solve(design, target)
        if phi > 1:
            intercept, phi = (target[0] - design[0, 1]) / design[0, 0], 1
        if intercept < 0:
            intercept, phi = 0, min(target[1] / design[1, 1], 1)
        if phi < _LEAST_PERSISTENCE:
            raise _only_noise()
        kappa = math.log(1 / phi) / self.h
        return _Drift(kappa, intercept / (self.h * exprel(-kappa * self.h)), self.h)

    def without_bias(self, drift: _Drift) -> _Drift:
        """Remove kappa's first-order bias, but leave it positive. beta follows by its equation."""
        bias = drift.kappa * _KAPPA_BIAS / (drift.kappa * self.years + _KAPPA_BIAS)
        typical = self.design[0, 1] / self.design[0, 0]
        return _Drift(drift.kappa - bias, max(drift.beta - bias * typical, 0), self.h)

    def drift_covariance(
        self, drift: _Drift, corrected: _Drift, sigma: float, errors: Errors
    ) -> Floats:
        """The covariance of kappa and beta: by the model's moments, or by the residuals."""
        residuals, now, later = self._residuals(corrected), self.instruments, lead(self.instruments)
        if errors == "sandwich":
            scores = (now - self.decay * later) * past_sum(residuals, self.decay)
            moments = covariance_of_sums(scores, _SCORE_DECAY)
        else:
            # A step's shock and its noise each enter two residuals. The noise's variance is a
            # multiple of y^2, which the residuals' first autocovariance gives.
            shock = sigma**2 * self.h * corrected.b**2 * self.y
            excess = corrected.b * shock / 6 - residuals * lead(residuals) / corrected.phi
            weight = self.slow_weight**2
            noise = max(weight @ excess / (weight @ self.y**2), 0) * self.y**2
            mean, change = (now + later) / 2, now - corrected.phi * later
            moments = mean * shock @ mean.T + change * (shock / 12 + noise) @ change.T
        # The slopes of kappa and beta in the intercept and phi, to first order in kappa h.
        slopes = [[0, -1 / self.h], [drift.phi / (self.h * drift.b), -drift.beta / 2]]
        influence = np.divide(slopes, drift.phi) @ np.linalg.inv(self.design)
        return influence @ moments @ influence.T

    def sigma(self, drift: _Drift) -> tuple[float, float]:
        """sigma and its standard error, which includes the effect of kappa's error."""
        products, expected = self._sigma_terms(drift)
        square = products.sum() / expected.sum()
        if square <= 0:
            raise _only_noise()
        shift = 1e-3
        moved = self._sigma_terms(_Drift(drift.kappa + shift, drift.beta + shift, self.h))
        slope = (moved[0].sum() / moved[1].sum() - square) / shift
        phi_terms = np.linalg.inv(self.design)[1] @ self.instruments * self._residuals(drift)
        terms = (products - square * expected) / expected.sum()
        terms -= slope * phi_terms / (drift.phi * self.h)
        spread = covariance_of_sums(terms[None], 1 - (1 - self.decay) / 3)[0, 0]
        return math.sqrt(square), math.sqrt(spread / square) / 2

    def rho(self, drift: _Drift, sigma: float, returns: Floats) -> float:
        """A correlation, so it holds where realised variance leaves out a share of the day."""
        weight = lag(self.weight) * self.usable * lead(self.usable) * ~np.isnan(returns)
        returns = np.nan_to_num(returns)
        if not weight.any() or np.ptp(returns[weight > 0]) < 1e-12:
            raise NoEstimate(
                "rho needs the index's closes, and in these weeks they are missing or never "
                "change. Fill them in.",
                reason="rho needs closes that change",
            )
        returns = returns - np.average(returns, weights=weight)
        residuals = self._residuals(drift)
        # The residuals further off are uncorrelated with the return, and cancel much of the noise.
        around = (
            past_sum(residuals, self.decay) + lead(future_sum(residuals, self.decay)) / drift.phi
        )
        covariation = weight @ (returns * around) * drift.phi / drift.b**2
        return covariation / (sigma * math.sqrt(self.h * (weight @ self.y) * (weight @ returns**2)))

    def _residuals(self, drift: _Drift) -> Floats:
        return (self.y - drift.phi * self.before - drift.beta * drift.b * self.h) * self.usable

    def _sigma_terms(self, drift: _Drift) -> tuple[Floats, Floats]:
        """The weighted products of residuals, and their expectations if sigma is 1."""
        e, phi, decay = self._residuals(drift), drift.phi, self.decay
        # Products at lags of 2 and more have the mean 0. As in a flat-top realised kernel, they
        # cancel much of the noise.
        once = future_sum(e, decay)
        further = lead(decay * once + (1 - decay) * future_sum(once, decay) - e)
        products = e * (phi * lag(e) + e + lead(e) / phi + 2 * further)
        expected = (self.y + self.before) / 2 * self.h * drift.b**3 * (1 + phi) / (2 * phi)
        return self.slow_weight * products, self.slow_weight * expected


def _best_decay(y: Floats, h: float) -> float:
    """The decay of the moving average that best forecasts `y`. It is near 1 if `y` is noisy."""
    slow = lag(past_mean(y - 1, 1 - h / _LONGEST_MEMORY))
    weight = 1 / (1 + slow + _FLOOR) ** 2

    def loss(log_gain: float) -> float:
        """Minus the sum of squares that a regression on the average explains."""
        gap = lag(past_mean(y - 1, -math.expm1(log_gain)))
        return -(max(float(weight @ (gap * (y - 1))), 0) ** 2) / float(weight @ gap**2)

    limits = (math.log(h / _LONGEST_MEMORY), 0)
    found = scipy.optimize.minimize_scalar(loss, bounds=limits, options={"xatol": 0.02})
    return -math.expm1(found.x)


def _only_noise() -> NoEstimate:
    return NoEstimate(
        "The variance's changes cannot be told from the noise in its measurement. Check the index "
        'for wild values, or give a longer window, or use the likelihood "euler".',
        reason="the variance's changes cannot be told from noise",
    )
