"""The driver of the backward equation, and the control at which it is highest or lowest.

    f = dr (sum_i S_i u_i - u) + sum_i [u_vi drift_i + intensity_i (E u(jump) - u - k_i S_i u_i)]

Where f is linear in the control, the optimum is the point of the uncertainty set that is furthest
along f's gradient. Otherwise the Frank-Wolfe method steps toward that point from the last control.
"""

from typing import NamedTuple

import numpy as np

from backtest.arrays import Floats
from backtest.engines.general.fitted_price import FittedPrice
from backtest.engines.general.system import System
from backtest.models.protocol import Control

_BUMP = 1e-5


class Choice(NamedTuple):
    control: Floats
    gain: Floats  # the change in the driver from the previous control


class DriverOptimiser:
    def __init__(self, system: System, fitted: FittedPrice) -> None:
        self._system, self._fitted = system, fitted
        self._by_rate = fitted.by_price.sum(axis=0) - fitted.value

    def best(self, side: float, held: Floats, rounds: int) -> Choice:
        system, control = self._system, held
        if system.is_linear:
            gradient = self._gradient(held)[1]
            control = system.best(side * gradient)
            return Choice(control, (gradient * (control - held)).sum(axis=0))

        gain = np.zeros(held.shape[1])
        for _ in range(rounds):
            value, gradient = self._gradient(control)
            way = system.best(side * gradient) - control
            slope = np.maximum(side * (gradient * way).sum(axis=0), 0)
            bend = side * (self._value(control + way) - value) - slope
            share = slope / np.maximum(-2 * bend, slope + 1e-300)  # to the top of the parabola
            control = control + share * way
            gain += side * share * (slope + share * bend)
        return Choice(control, gain)

    def _value(self, control: Floats) -> Floats:
        system = self._system
        value = (
            0.0 if system.rate_axis is None else system.semi_axes[0] * control[0] * self._by_rate
        )
        terms = (
            self._term(i, system.parameters(a, control))
            for i, a in enumerate(system.assets)
            if a.axes
        )
        return sum(terms, value + 0 * self._by_rate)

    def _gradient(self, control: Floats) -> tuple[Floats, Floats]:
        """The driver's value, and its gradient in the control."""
        system, gradient, value = self._system, np.empty_like(control), np.zeros(control.shape[1])
        if system.rate_axis is not None:
            gradient[0] = system.semi_axes[0] * self._by_rate
            value += gradient[0] * control[0]
        for i, asset in enumerate(system.assets):
            if asset.axes:
                now = system.parameters(asset, control)
                term = self._term(i, now)
                value += term
                for name, axis in asset.axes.items():
                    bumped = now | {name: now[name] + _BUMP * system.semi_axes[axis]}
                    gradient[axis] = (self._term(i, bumped) - term) / _BUMP
        return value, gradient

    def _term(self, i: int, parameters: Control) -> Floats:
        asset, fitted = self._system.assets[i], self._fitted
        term = fitted.by_variance[i] * asset.model.drift(fitted.variance[i], parameters)
        if asset.jumps:
            intensity, mean, sd = asset.jump_terms(fitted.variance[i], parameters)
            term += intensity * fitted.jump(i, mean, sd).earns
        return term
