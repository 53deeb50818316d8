"""The one form in which engines see a payoff: a piecewise linear function of the final price.

g(S) = cash + slope S + sum_j calls_j (S - K_j)^+ + digitals_j 1{S > K_j}
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from backtest.arrays import Floats, Ints

_FEW_STRIKES = 16
_MERGE_WIDTH = 0.2
_MAX_GROUPS = 6


class Legs(NamedTuple):
    cash: float
    slope: float
    strikes: Floats  # increasing
    calls: Floats
    digitals: Floats

    @classmethod
    def single(
        cls,
        strike: float,
        *,
        cash: float = 0,
        slope: float = 0,
        call: float = 0,
        digital: float = 0,
    ) -> "Legs":
        strikes, calls, digitals = np.array([[strike], [call], [digital]], dtype=float)
        return cls(float(cash), float(slope), strikes, calls, digitals)

    @classmethod
    def vanilla(cls, strike: float, put: bool) -> "Legs":
        """A call, or by put-call parity a put."""
        return cls.single(strike, cash=strike if put else 0, slope=-float(put), call=1)

    @classmethod
    def sum(cls, terms: Sequence[tuple[float, "Legs"]]) -> "Legs":
        strikes, position = np.unique(
            np.concatenate([legs.strikes for _, legs in terms]), return_inverse=True
        )
        cash, slope = np.sum([(w * legs.cash, w * legs.slope) for w, legs in terms], axis=0)
        weights = np.hstack([(w * legs.calls, w * legs.digitals) for w, legs in terms])
        calls, digitals = (np.bincount(position, row).astype(float) for row in weights)
        return cls(float(cash), float(slope), strikes, calls, digitals)

    def per(self, unit: float) -> "Legs":
        """The payoff g(unit S) / unit: prices and strikes both in multiples of `unit`."""
        return Legs(
            self.cash / unit, self.slope, self.strikes / unit, self.calls, self.digitals / unit
        )

    def merged(self, sd: float) -> "Legs":
        """Nearly the same payoff with a few dozen strikes at most, for a log price near 0 +- `sd`.

        Legs of one kind and sign that lie close together are merged at their weighted mean strike.
        """
        if self.strikes.size <= _FEW_STRIKES:
            return self
        cell = np.round(np.arcsinh(np.log(self.strikes) / sd) / _MERGE_WIDTH)
        terms = [(1.0, Legs.single(1.0, cash=self.cash, slope=self.slope))]
        for kind, weights in (("call", self.calls), ("digital", self.digitals)):
            for at, sign in np.unique(np.c_[cell, np.sign(weights)][weights != 0], axis=0):
                near = (cell == at) & (np.sign(weights) == sign)
                strike = np.average(self.strikes[near], weights=weights[near])
                terms.append((weights[near].sum(), Legs.single(strike, **{kind: 1})))
        return Legs.sum(terms)

    def grouped(self) -> tuple[Floats, Ints]:
        """For a regression: rows (log strike, calls times strike, digitals), and each row's group.

        Neighbouring strikes share their coefficients when there are many.
        """
        rows = np.c_[np.log(self.strikes), self.calls * self.strikes, self.digitals]
        return rows, np.arange(len(rows)) * min(_MAX_GROUPS, len(rows)) // len(rows)

    def pieces(self) -> tuple[Floats, Floats]:
        """Intercepts and slopes of the lines before, between and after the strikes."""
        jumps = self.digitals - self.calls * self.strikes
        return np.cumsum([self.cash, *jumps]), np.cumsum([self.slope, *self.calls])

    def at(self, price: Floats) -> Floats:
        intercepts, slopes = self.pieces()
        piece = np.searchsorted(self.strikes, price)
        return intercepts[piece] + slopes[piece] * price

    @property
    def is_vanilla(self) -> bool:
        """Whether this is one call or one put."""
        if self.strikes.size != 1 or self.calls[0] != 1 or self.digitals[0]:
            return False
        return (self.cash, self.slope) in ((0, 0), (self.strikes[0], -1))

    @property
    def convexity(self) -> int:
        """1 for a convex payoff, -1 for a concave one, otherwise 0."""
        if self.digitals.any():
            return 0
        if (self.calls >= 0).all():
            return 1
        return -1 if (self.calls <= 0).all() else 0

    @property
    def is_non_negative(self) -> bool:
        after = self.at(self.strikes) + self.digitals
        corners = np.array([self.cash, *self.at(self.strikes), *after])
        rounding = 1e-12 * (np.abs(self.calls) @ self.strikes + np.abs(self.digitals).sum())
        final_slope = self.slope + self.calls.sum()
        return bool(corners.min() >= -rounding and final_slope * self.strikes[-1] >= -rounding)
