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
from backtest.engines.schemes.knots_kernels import cell_masses, locate

_KNOTS = 64
_MAX_SCORE = 3.6  # in normal scores; the knots are even in them, so that the tails get their share
_LEAST_GAP = 0.05  # in standard deviations; where paths pile up, closer knots give wild slopes


class KnotGrid:
    """For `points[predictor, path]`. Only the nodes of cells that hold a point are kept."""

    def __init__(self, points: Floats) -> None:
        self.knots = [_knots(x) for x in points]
        shape = [knots.size for knots in self.knots]
        intervals, along = zip(*map(locate, points, self.knots), strict=True)

        cells, cell = _distinct(np.ravel_multi_index(intervals, shape))
        offsets = np.transpose(list(itertools.product((0, 1), repeat=len(points))))
        nodes, corners = _distinct(cells[:, None] + np.ravel_multi_index(tuple(offsets), shape))
        self.places: Ints = np.array(np.unravel_index(nodes, shape))  # a node's knot, by predictor
        self.nodes = [knots[place] for knots, place in zip(self.knots, self.places, strict=True)]

        weights, masses = cell_masses(np.array(along), cell, cells.size)
        starts = np.arange(0, weights.size + 1, weights.shape[1], dtype=np.int32)
        columns = corners.astype(np.int32).take(cell, axis=0).ravel()
        self.spread = csr_array((weights.ravel(), columns, starts))  # A
        self.gather = self.spread.T  # A'

        pairs = np.broadcast_arrays(corners[:, :, None], corners[:, None, :])
        mass = csr_array((masses.ravel(), np.reshape(pairs, (2, -1))))
        self.mass = mass.indptr.astype(np.uint32), mass.indices.astype(np.uint32), mass.data  # M
        self.weight = mass.sum(axis=1)  # the sample's points, shared out among the nodes


def _knots(x: Floats) -> Floats:
    """From the least value to the greatest; at least two, even for a constant."""
    ranks = np.r_[0, ndtr(np.linspace(-_MAX_SCORE, _MAX_SCORE, _KNOTS)), 1] * (x.size - 1)
    candidates, gap = np.sort(x)[ranks.round().astype(int)], _LEAST_GAP * x.std()
    knots = [candidates[0]]
    for knot in candidates:
        if min(knot - knots[-1], candidates[-1] - knot) > gap:
            knots.append(knot)
    return np.r_[knots, candidates[-1] if candidates[-1] > knots[0] else knots[0] + 1]


def _distinct(labels: Ints) -> tuple[Ints, Ints]:
    """The distinct labels in order, and each label's index among them. This needs no sort."""
    occurs = np.bincount(labels.ravel()) > 0
    return np.flatnonzero(occurs), (np.cumsum(occurs) - 1)[labels]
