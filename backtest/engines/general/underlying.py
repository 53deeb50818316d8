"""Approximate any payoff as one on a single log-normal variable, for the regression to use.

The payoff is `unit` times a function of one level. With the assets' remaining variances w, that
level has about the log forward x and the variance W. Arrays are [path], or [asset, path].
"""

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from backtest.arrays import Floats

_SOFTNESS = 0.576  # of the gaps' sd: makes the soft maximum of two equals their expected maximum


class Reduced(NamedTuple):
    unit: Floats
    x: Floats
    variance: Floats
    share: Floats  # dx / d log price; where it is negative, the asset is part of the unit
    variance_by_price: Floats  # dW / d log price
    variance_by_w: Floats
    x_by_w: Floats | float


@dataclass(frozen=True)
class LongShortRatio:
    """A basket's long side divided by its short side, as in Kirk's (1995) approximation."""

    weights: Floats
    cash: float

    def size(self, spots: Floats) -> float:
        """The basket's gross value, which takes the place of the spot in a tolerance."""
        return float(np.abs(self.weights) @ spots)

    def at_maturity(self, price: Floats) -> tuple[Floats, Floats]:
        """The unit and the level."""
        long, short = (
            (sign * self.weights).clip(min=0) @ price + max(sign * self.cash, 0) for sign in (1, -1)
        )
        return short, long / short

    def reduced(self, price: Floats, w: Floats, jumps: Floats, correlation: Floats) -> Reduced:
        unit, level = self.at_maturity(price)
        long = self.weights[:, None] > 0
        share = self.weights[:, None] * price / np.where(long, unit * level, unit)
        parts, by_w = _variance_parts(share, w, jumps, correlation)
        variance, of_long = parts.sum(axis=0), long[:, 0] @ parts
        by_price = 2 * (parts - share * np.where(long, of_long, of_long - variance))
        return Reduced(unit, np.log(level), variance, share, by_price, by_w, 0.0)


@dataclass(frozen=True)
class Highest:
    """The highest price divided by `scale`.

    Before the maturity it is a soft maximum, softer the more the prices can still move apart.
    """

    scale: float

    def size(self, spots: Floats) -> float:
        return float(spots.max())

    def at_maturity(self, price: Floats) -> tuple[Floats, Floats]:
        return np.full(price.shape[1], self.scale), price.max(axis=0) / self.scale

    def reduced(self, price: Floats, w: Floats, jumps: Floats, correlation: Floats) -> Reduced:
        total, root, count = w + jumps, np.sqrt(w), len(price)
        gaps = count * total.sum(axis=0) - (root * (correlation @ root) + jumps).sum(axis=0)
        soft = _SOFTNESS * np.sqrt(2 * gaps.clip(min=0) / max(count * (count - 1), 1)) + 1e-4
        logs = np.log(price / self.scale) - total / 2
        top = logs.max(axis=0)
        share = np.exp((logs - top) / soft)
        weight = share.sum(axis=0)
        share /= weight

        parts, by_w = _variance_parts(share, w, jumps, correlation)
        # The winner's own variance counts for more than that of an average would.
        variance = (parts + share * total).sum(axis=0) / 2
        variance_by_w = (by_w + share) / 2
        # By the heat equation, half the second derivative along the covariance.
        x_by_w = (share - by_w) / (2 * soft) + (variance_by_w - share) / 2
        x = top + soft * np.log(weight) + variance / 2
        return Reduced(
            np.full(x.size, self.scale), x, variance, share, 0 * share, variance_by_w, x_by_w
        )


ProxyUnderlying: TypeAlias = LongShortRatio | Highest


def _variance_parts(
    share: Floats, w: Floats, jumps: Floats, correlation: Floats
) -> tuple[Floats, Floats]:
    """Each asset's part of the variance of share.(log price), and that variance's slopes in w."""
    root = np.sqrt(w)
    with_all = share * (correlation @ (share * root))
    return with_all * root + share**2 * jumps, with_all / root
