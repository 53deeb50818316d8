"""Regression by the mean over a point and its k nearest neighbours."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from backtest.arrays import Floats


class Means(NamedTuple):
    values: Floats


class NearestNeighbours:
    """For `points[predictor, path]`, under the plain Euclidean distance."""

    def __init__(self, points: Floats, neighbours: int) -> None:
        from scipy.spatial import KDTree

        tree, count = KDTree(points.T, balanced_tree=False), points.shape[1]
        k = min(neighbours + 1, count)
        nearest = np.empty((count, k), np.int32)
        for block in np.array_split(tree.indices, 1 + count // 8192):  # close points, for the cache
            nearest[block] = tree.query(tree.data[block], k)[1]
        rows = np.arange(count + 1, dtype=np.int32) * k
        self._mean = csr_array((np.full(count * k, 1 / k), nearest.ravel(), rows), (count, count))

    def fit(self, target: Floats) -> Means:
        return Means(self._mean @ target)
