"""No-arbitrage limits on a price and its slopes, for Bouchard and Touzi's truncation."""

import numpy as np

from backtest.arrays import Floats
from backtest.models.legs import Legs


def limited_value(y: Floats, legs: Legs, shares: Floats, discounts: Floats) -> Floats:
    """`y` held between the prices of lines below and above the payoff.

    `shares` is today's price of a share at maturity, and `discounts` the extremes of a bond's.
    """
    _, slopes = legs.pieces()
    prices = np.r_[0, legs.strikes, legs.strikes]
    corners = legs.at(prices) + np.r_[np.zeros(1 + legs.strikes.size), legs.digitals]
    for slope in (0.0, slopes[0], slopes[-1]):
        cash = np.outer(corners - slope * prices, discounts)
        if slope <= slopes[-1]:
            y = np.maximum(y, slope * shares + cash.min())
        if slope >= slopes[-1]:
            y = np.minimum(y, slope * shares + cash.max())
    return y


def limited_slopes(slopes: Floats, legs: Legs, shares: Floats) -> Floats:
    """The delta within the payoff's own slopes, and the vega of the sign of its convexity."""
    delta, vega = slopes
    if not legs.digitals.any():
        _, own = legs.pieces()
        delta = delta.clip(own.min() * shares, own.max() * shares)
    if sign := legs.convexity:
        vega = sign * np.maximum(sign * vega, 0)
    return np.array([delta, vega])
