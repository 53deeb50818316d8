"""A grid of candidate knots, which stands in for the sample in a spline regression.

A product of hinges in different predictors, with its knots on the grid, is multilinear in each
cell. So its values f at the nodes give its values A f at the sample exactly, and every sum over the
sample becomes one over the nodes: <f, g> = f' M g with M = A' A, and <f, y> = f' A' y.
"""

import itertools

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtr

from backtest.arrays import Floats, Ints

_KNOTS = 64
_MAX_SCORE = 3.6  # in normal scores; the knots are even in them, so that the tails get their share
_LEAST_GAP = 0.05  # in standard deviations; where paths pile up, closer knots give wild slopes


class KnotGrid:
    """For `points[predictor, path]`. Only the nodes of cells that hold a point are kept."""

    def __init__(self, points: Floats) -> None:
        dimension, count = points.shape
        self.knots = [_knots(x) for x in points]
        shape = [knots.size for knots in self.knots]

        cell, shares = np.zeros(count, int), np.ones((1, count))
        for x, knots in zip(points, self.knots, strict=True):
            left = np.minimum(np.searchsorted(knots, x, side="right") - 1, knots.size - 2)
            right_share = (x - knots[left]) / np.diff(knots)[left]
            cell = cell * knots.size + left
            shares = (shares[:, None] * [1 - right_share, right_share]).reshape(-1, count)
        offsets = np.transpose(list(itertools.product((0, 1), repeat=dimension)))
        corners = (cell[:, None] + np.ravel_multi_index(tuple(offsets), shape)).ravel()

        used = np.bincount(corners) > 0
        rows = np.arange(count + 1) * len(shares)
        self.spread = csr_array((shares.T.ravel(), (np.cumsum(used) - 1)[corners], rows))  # A
        self.mass = (self.spread.T @ self.spread).tocoo()  # M
        self.weight = self.spread.sum(axis=0)  # the sample's points, shared out among the nodes
        self.places: Ints = np.array(np.unravel_index(np.flatnonzero(used), shape))

    def hinge(self, predictor: int, knot: int, sign: int) -> Floats:
        """max(sign (x - knot), 0) at the nodes."""
        knots = self.knots[predictor]
        return np.maximum(sign * (knots - knots[knot]), 0)[self.places[predictor]]


def _knots(x: Floats) -> Floats:
    """From the least value to the greatest; at least two, even for a constant."""
    ranks = np.r_[0, ndtr(np.linspace(-_MAX_SCORE, _MAX_SCORE, _KNOTS)), 1] * (x.size - 1)
    candidates, gap = np.sort(x)[ranks.round().astype(int)], _LEAST_GAP * x.std()
    knots = [candidates[0]]
    for knot in candidates:
        if min(knot - knots[-1], candidates[-1] - knot) > gap:
            knots.append(knot)
    return np.r_[knots, candidates[-1] if candidates[-1] > knots[0] else knots[0] + 1]
