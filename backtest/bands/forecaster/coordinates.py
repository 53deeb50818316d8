"""Where a quote lies on the surface's grid of nodes, and piecewise linear functions on it."""

from typing import NamedTuple

import numpy as np

from backtest.arrays import Floats, Ints
from backtest.models.state import DAYS_PER_YEAR, Chain

_LOG_DAYS = np.log([3, 7, 15, 30, 60, 120, 240, 480, 960])
MATURITIES, STRIKES = _LOG_DAYS.size, 13
NODES = MATURITIES * STRIKES
_STEPS = np.linspace(0, 1, MATURITIES)
_CORNERS = np.array([[0], [1], [STRIKES], [STRIKES + 1]])


class Coordinates(NamedTuple):
    """Each quote's maturity and strike, both mapped to the range from 0 to 1."""

    maturity: Floats
    strike: Floats

    @classmethod
    def of(cls, chain: Chain, volatility: float) -> "Coordinates":
        """Strikes count in standard deviations, with the nodes closest at the money."""
        z = -chain.moneyness / (volatility * np.sqrt(chain.maturity))
        maturity = np.interp(np.log(chain.maturity * DAYS_PER_YEAR), _LOG_DAYS, _STEPS)
        return cls(maturity, (0.5 + z / (2 + np.abs(z)) / 1.7).clip(0, 1))

    def corners(self) -> tuple[Ints, Floats]:
        """[corner, quote]: the four nodes around each quote, and their bilinear weights."""
        row, down = segment(self.maturity, MATURITIES)
        column, right = segment(self.strike, STRIKES)
        up, left = 1 - down, 1 - right
        weights = np.array([up * left, up * right, down * left, down * right])
        return row * STRIKES + column + _CORNERS, weights


def segment(position: Floats, nodes: int) -> tuple[Ints, Floats]:
    """For evenly spaced nodes from 0 to 1: the node before, and the fraction of the way on."""
    scaled = position * (nodes - 1)
    before = np.minimum(scaled.astype(int), nodes - 2)
    return before, scaled - before


def hats(position: Floats, nodes: int) -> Floats:
    """[node, quote]: the weights of linear interpolation between evenly spaced nodes."""
    return np.maximum(1 - np.abs(position * (nodes - 1) - np.arange(nodes)[:, None]), 0)


def _squared_differences(size: int, order: int) -> Floats:
    differences = np.diff(np.eye(size), order, axis=0)
    return differences.T @ differences


def roughness(maturity_order: int, strike_order: int) -> Floats:
    """The quadratic form that sums a surface's squared differences of these orders."""
    by_maturity = _squared_differences(MATURITIES, maturity_order)
    return np.kron(by_maturity, _squared_differences(STRIKES, strike_order)).astype(float)
