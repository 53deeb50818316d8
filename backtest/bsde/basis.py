"""A bound as the Heston price at fixed *anchor* parameters plus a correction.

The correction is the time left times a linear combination of the anchor's Greeks around each
strike. They have the right tails, so a fit stays sensible where few paths have been.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from backtest.arrays import Floats, Ints
from backtest.bsde.basis_kernels import PER_GROUP, evaluate
from backtest.bsde.table import GreekTable
from backtest.models.legs import Legs

_MAX_GROUPS = 6
_MAX_STRIKES = 24  # beyond this, neighbours are merged
_NO_BASIS = np.empty((0, 0))


class Gradient(NamedTuple):
    """At each of some points: u_x - u and u_v of the anchor's price and of the whole bound."""

    anchor_rate: Floats
    anchor_v: Floats
    rate: Floats
    v: Floats
    correction_x: Floats
    correction_v: Floats


@dataclass(frozen=True)
class Basis:
    table: GreekTable
    cash: float
    convexity: int
    legs: Floats
    groups: Ints

    @classmethod
    def for_payoff(cls, table: GreekTable, legs: Legs) -> "Basis":
        rows = np.c_[np.log(legs.strikes), legs.calls * legs.strikes, legs.digitals]
        size = np.abs(rows[:, 1:]).sum(axis=1)
        groups = np.arange(len(rows))
        if len(rows) > _MAX_GROUPS:
            groups = groups * _MAX_GROUPS // len(rows)
        return cls(table, legs.cash, legs.convexity, np.c_[rows, size], groups)

    @property
    def size(self) -> int:
        return PER_GROUP * (int(self.groups[-1]) + 1) + 1  # the last function is constant

    def gradient(
        self, tau: float, fit: Floats, x: Floats, v: Floats, functions: Floats = _NO_BASIS
    ) -> Gradient:
        """The gradient under the coefficients `fit`. Fills `functions[function, point]` if given."""
        if functions.size:
            functions[:-1], functions[-1] = 0, 1
        rate, vega, c, c_x, c_v = evaluate(
            *self.table.at(tau), self.legs, self.groups, tau * fit, x, v, functions
        )
        rate -= self.cash
        u_v = vega + c_v
        if self.convexity:  # the sign of u_v is known, and noise in the fit must not flip it
            sign = self.convexity
            u_v = sign * np.maximum(sign * u_v, 0.1 * np.abs(vega))
        return Gradient(rate, vega, rate + c_x - c - tau * fit[-1], u_v, c_x, c_v)
