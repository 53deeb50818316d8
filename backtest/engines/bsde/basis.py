"""A bound as the model's price at fixed *anchor* parameters, plus a correction.

The correction is the time left times a linear combination of the anchor's Greeks around each
strike. These have the right tails, so a fit stays sensible where few paths have been.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from backtest.arrays import Floats, Ints
from backtest.engines.bsde.basis_kernels import PER_GROUP, anchor_exposure, correction
from backtest.engines.bsde.greek_table import GreekTable
from backtest.models.legs import Legs
from backtest.models.parameters import Parameters

_NOT_WANTED = np.empty((0, 0))


class Gradient(NamedTuple):
    """u_x - u and u_v, of the bound and of the anchor's price; and the correction's hedge.

    The anchor's jump term stands for the bound's, since the control needs it only roughly.
    """

    rate: Floats
    v: Floats
    anchor_rate: Floats
    anchor_v: Floats
    jump: Floats
    hedge_x: Floats
    hedge_v: Floats

    def correction_gain(self, shift: Floats, v: Floats) -> Floats:
        """d.n(correction): how fast the shift d moves the correction."""
        rate, kappa, beta, _ = shift
        return np.asarray(
            rate * (self.rate - self.anchor_rate) + (beta - kappa * v) * (self.v - self.anchor_v)
        )


@dataclass(frozen=True)
class Basis:
    tables: list[GreekTable]  # the first is the anchor's
    cash: float
    convexity: int
    legs: Floats
    groups: Ints

    @classmethod
    def for_payoff(cls, tables: list[GreekTable], legs: Legs) -> "Basis":
        return cls(tables, legs.cash, legs.convexity, *legs.grouped())

    @property
    def anchor(self) -> Parameters:
        return self.tables[0].model

    @property
    def size(self) -> int:
        """The number of functions. The last is constant."""
        return len(self.tables) * PER_GROUP * (int(self.groups[-1]) + 1) + 1

    def gradient(
        self, tau: float, fit: Floats, x: Floats, v: Floats, functions: Floats = _NOT_WANTED
    ) -> Gradient:
        """The gradient for the coefficients `fit`. Fills `functions[function, point]` if given."""
        slices = [table.at(tau) for table in self.tables]
        rate, vega, jump = anchor_exposure(*slices[0], self.legs, x, v)
        rate -= self.cash

        if functions.size:
            functions[:-1], functions[-1] = 0, 1
        fitted, block = np.zeros((3, x.size)), (self.size - 1) // len(slices)
        for n, (greeks, scales) in enumerate(slices):
            # Where beta is small the Greeks are singular at v = 0, and a regression on them
            # explodes. The correction is smoother, so its basis is read at a raised variance.
            raised = v + max(0.3 * self.anchor.sigma**2 * scales.b - scales.drift / scales.b, 0)
            rows = slice(n * block, (n + 1) * block)
            fitted += correction(
                greeks, scales, self.legs, self.groups, tau * fit[rows], x, raised, functions[rows]
            )
        c, c_x, c_v = fitted

        u_v = vega + c_v
        if sign := self.convexity:  # the sign of u_v is known, and noise must not flip it
            u_v = sign * np.maximum(sign * u_v, 0.1 * np.abs(vega))
        return Gradient(rate + c_x - c - tau * fit[-1], u_v, rate, vega, jump, c_x, c_v)
