"""Hansen, Lunde and Nason's (2011) model confidence set, with their range statistic.

While the largest t statistic between two of the remaining models is significant, its loser is
eliminated. A model's p-value is the largest of the steps up to its own elimination.

They take the statistic's null distribution from a block bootstrap, which eliminates the best model
far too often when losses persist. Here each t statistic is the paired test's. Their joint law is
simulated from the losses' cosine projections, so it allows for the variances being estimates. With
two models the p-value is the paired test's, within the error of the simulation.
"""

import numpy as np
from scipy.special import stdtrit

from backtest.analysis.paired_test import SIGNIFICANCE, degrees_of_freedom, paired_test, waves
from backtest.arrays import Floats

_DRAWS = 5000


def confidence_set_p(losses: Floats, quotes: Floats) -> Floats:
    """From each date's sum of losses [date, model] and its quotes. NaN with too few dates.

    The set at the confidence 1 - a holds the models whose p-value is at least a.
    """
    losses, quotes = losses[quotes > 0], quotes[quotes > 0]
    count = losses.shape[1]
    if count == 1:
        return np.ones(1)
    one, other = np.triu_indices(count, 1)
    tests = [
        paired_test(losses[:, i] - losses[:, j], quotes) for i, j in zip(one, other, strict=True)
    ]
    difference, _, high, pair_p = np.transpose(tests)
    if np.isnan(pair_p).any():
        return np.full(count, np.nan)
    error = (high - difference) / stdtrit(degrees_of_freedom(quotes), 1 - SIGNIFICANCE / 2)
    observed = np.abs(difference) / np.maximum(
        error, np.finfo(float).eps * np.abs(difference) + 1e-300
    )
    simulated = _null_statistics(losses, quotes)

    found, remains, p = np.ones(count), np.full(count, True), 0.0
    for _ in range(count - 1):
        pairs = np.flatnonzero(remains[one] & remains[other])
        widest = pairs[observed[pairs].argmax()]
        step = np.mean(simulated[pairs].max(axis=0) >= observed[widest])
        p = max(p, step, pair_p[widest])  # testing many pairs cannot make one more significant
        loser = one[widest] if difference[widest] > 0 else other[widest]
        found[loser], remains[loser] = p, False
    return found


def _null_statistics(losses: Floats, quotes: Floats) -> np.ndarray:
    """[pair, draw] of |t| if all models are equally good, in the order of `np.triu_indices`.

    The mean loss and its projections are then independent normal vectors with one covariance.
    """
    cosines = degrees_of_freedom(quotes)
    residuals = losses - np.outer(quotes, losses.sum(axis=0) / quotes.sum())
    projections = waves(quotes, cosines) @ residuals  # [cosine, model]
    normals = np.random.default_rng(0).standard_normal((cosines, (1 + cosines) * _DRAWS))
    drawn = (projections.T @ normals).reshape(-1, 1 + cosines, _DRAWS)
    rows = []
    for model in range(len(drawn) - 1):
        differences = drawn[model] - drawn[model + 1 :]
        error = np.sqrt(np.mean(differences[:, 1:] ** 2, axis=1))
        rows.append((np.abs(differences[:, 0]) / np.maximum(error, 1e-300)).astype(np.float32))
    return np.concatenate(rows)
