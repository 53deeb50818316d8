"""Backward regression for a book's correction c = bound - the model's price.

A book's vega changes sign in too many places for a basis of Greeks, so c is a spline. Each step
starts afresh from points spread over all its knots (stratified regression), so the fit has data
wherever the worst case leads, and one pass is enough. From each point the step is simulated under
the control, and what it earns plus the next fit is regressed on the splines.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from backtest.arrays import Floats
from backtest.engines.bsde.book_periods import Period
from backtest.engines.bsde.forward import diffuse
from backtest.models.control_kernels import controls
from backtest.models.parameters import Parameters
from backtest.models.uncertainty import Ellipsoid

_LEAST_VEGA = 0.01  # of a convex book's bound, as a share of its price's
_RAISE = 0.3  # of the variance axis's scale: a little over half of its first interval


class Local(NamedTuple):
    """What a policy gives at some points. An exposure has the rows of `Period.exposure`."""

    shift: Floats
    bound_exposure: Floats
    price_exposure: Floats
    hedge: Floats  # c_x and c_v


def gain(shift: Floats, exposure: Floats, v: Floats) -> Floats:
    """d.n: the rate at which the shift d adds to a value with that exposure."""
    total = shift[0] * exposure[0] + (shift[2] - shift[1] * v) * exposure[1]
    if len(exposure) > 2:
        total += shift[3] * exposure[2]
    return np.asarray(total)


@dataclass(frozen=True)
class BookControl:
    """One side's control problem. `convexity` is the book's."""

    side: float
    model: Parameters
    ellipsoid: Ellipsoid
    convexity: int

    def at(self, period: Period, k: int, fit: Floats, x: Floats, v: Floats) -> Local:
        """The control at the period's time k, if the correction has the coefficients `fit`."""
        # Near v = 0 one step moves the variance by many times its size, and u_v is a small
        # difference of large terms. Read there, its noise would keep lifting the variance off 0.
        raised = np.maximum(v, _RAISE * period.basis.v.scale)
        price, is_low = period.exposure(k, x, v), raised > v
        bound = price.copy()
        bound[:, is_low] = period.exposure(k, x[is_low], raised[is_low])

        c, c_x, c_v = gradient = period.basis.gradient(fit[0], x, raised)
        bound[0] += c_x - c
        if sign := self.convexity:  # the sign of u_v is known, and noise must not flip it
            bound[1] = sign * np.maximum(sign * (bound[1] + c_v), _LEAST_VEGA * np.abs(bound[1]))
        else:
            bound[1] += c_v
        jump = np.zeros(x.size)
        if self.ellipsoid.intensity:
            bound[2] += period.basis.values(fit[1:], x, raised)[0] - self.model.jump_return * c_x
            jump = bound[2]
        shift = controls(self.side, bound[0], bound[1], jump, v, self.ellipsoid)
        return Local(shift, bound, price, gradient[1:])


class BookPolicy(NamedTuple):
    """A fitted bound. Each period's `fits` are coefficients [time, function, x, v].

    The functions are c and, if the model has jumps, E c(x + xi) - c.
    """

    control: BookControl
    periods: Sequence[Period]
    fits: Sequence[Floats]

    def at(self, n: int, k: int, x: Floats, v: Floats) -> Local:
        """The control at the time k of period n."""
        return self.control.at(self.periods[n], k, self.fits[n][k], x, v)

    def correction(self, variances: Floats) -> Floats:
        """The fitted c today, at today's forward."""
        x = np.zeros(variances.size)
        return np.asarray(self.periods[0].basis.values(self.fits[0][0], x, variances)[0])


def fit_book(
    control: BookControl, periods: Sequence[Period], random: np.random.Generator
) -> BookPolicy:
    """Fit the periods from last to first. Legs that expire change the price, but not c."""
    fits = [_fit_period(control, periods[-1], np.zeros(periods[-1].basis.points()[0].size), random)]
    for n in reversed(range(len(periods) - 1)):
        final = periods[n + 1].basis.values(fits[0][0], *periods[n].basis.points())[0]
        fits.insert(0, _fit_period(control, periods[n], final, random))
    return BookPolicy(control, periods, fits)


def _fit_period(
    control: BookControl, period: Period, final: Floats, random: np.random.Generator
) -> Floats:
    """The fits of one period, at whose end c has the values `final` at the basis's points."""
    basis, model = period.basis, control.model
    x, v = basis.points()
    jump_change = basis.x.jump_change(model) if model.has_jumps else None

    def regress(target: Floats) -> Floats:
        fit = basis.regress(target)
        return np.array([fit] if jump_change is None else [fit, jump_change @ fit])

    fits = [regress(final)]
    for k in reversed(range(period.time.size - 1)):
        z = random.standard_normal((2, x.size))
        fits.append(regress(_step_value(control, period, k, fits[-1], x, v, z)))
    return np.array(fits[::-1])


def _step_value(
    control: BookControl, period: Period, k: int, later: Floats, x: Floats, v: Floats, z: Floats
) -> Floats:
    """What step k earns from (x, v), plus the `later` fit: the mean of two antithetic paths.

    A jump is too rare for so few paths, so its expected effect on the fit is added in its place.
    """
    model, h = control.model, period.time[k + 1] - period.time[k]
    shift, _, exposure, _ = control.at(period, k, later, x, v)
    jumps = h * (model.intensity + shift[3])
    compensated, ends = x - jumps * model.jump_return, np.zeros(x.size)
    for normals in (z, -z):
        next_x, next_v, _, _ = diffuse(model, compensated, v, shift, normals, h)
        fitted = period.basis.values(later, next_x, next_v)
        ends += fitted[0] + h / 2 * gain(shift, period.exposure(k + 1, next_x, next_v), next_v)
        if model.has_jumps:
            ends += jumps * fitted[1]
    return np.asarray(h / 2 * gain(shift, exposure, v) + np.exp(-h * shift[0]) * ends / 2)
