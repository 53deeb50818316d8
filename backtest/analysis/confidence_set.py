"""Hansen, Lunde and Nason's (2011) model confidence set, with their range statistic.

While the largest t statistic between two of the remaining models is significant, its loser is
eliminated. A model's p-value is the largest of the steps up to its own elimination.

They take the statistic's null distribution from a block bootstrap, which eliminates the best model
far too often when losses persist. Here the t statistics are made as in the paired test, with one
persistence for all pairs. Their joint law is simulated from the losses' cosine projections, so it
allows for the variances being estimates. With two models the p-value is the paired test's.
"""

import itertools

import numpy as np
from scipy.special import stdtr

from backtest.analysis.paired_test import (
    ROUNDING,
    degrees_of_freedom,
    projections,
    standard_errors,
)
from backtest.arrays import Floats

_DRAWS = 5000


def confidence_set_p(losses: Floats, quotes: Floats) -> Floats:
    """From each date's sum of losses [date, model] and its quotes. NaN with too few dates.

    The set at the confidence 1 - a holds the models whose p-value is at least a.
    """
    losses, quotes, count = losses[quotes > 0], quotes[quotes > 0], losses.shape[1]
    if not (cosines := degrees_of_freedom(quotes)):
        return np.full(count, np.nan)
    one, other = np.triu_indices(count, 1)
    means, projected = losses.sum(axis=0) / quotes.sum(), projections(losses, quotes)
    differences = means[one] - means[other]
    observed = np.abs(differences) / _errors(projected[:, one] - projected[:, other])
    observed[np.abs(differences) <= ROUNDING] = 0
    simulated = _null_statistics(projected[:cosines])

    found, remains, p = np.ones(count), np.full(count, True), 0.0
    for _ in range(count - 1):
        pairs = np.flatnonzero(remains[one] & remains[other])
        widest = pairs[observed[pairs].argmax()]
        alone = 2 * stdtr(cosines, -observed[widest])
        among_all = np.mean(simulated[pairs].max(axis=0) >= observed[widest])
        p = max(p, alone, among_all if pairs.size > 1 else 0)
        loser = one[widest] if differences[widest] > 0 else other[widest]
        found[loser], remains[loser] = p, False
    return found


def _errors(projected: Floats) -> Floats:
    """Standard errors from projections [cosine, pair].

    For the estimate of the persistence, pairs that move alike count as one.
    """
    sizes = np.linalg.norm(projected, axis=0)
    errors, varies = np.full(sizes.size, ROUNDING), sizes > ROUNDING
    if varies.any():
        powers = np.linalg.svdvals(projected[:, varies] / sizes[varies]) ** 2
        independent = powers.sum() ** 2 / (powers @ powers)
        errors[varies] = standard_errors(projected[:, varies], independent)
    return errors


def _null_statistics(projected: Floats) -> np.ndarray:
    """[pair, draw] of |t| if all models are equally good, in the order of `np.triu_indices`.

    The mean loss and its projections are then independent normal vectors with one covariance.
    """
    cosines, count = projected.shape
    normals = np.random.default_rng(0).standard_normal((cosines, (1 + cosines) * _DRAWS))
    drawn = (projected.T @ normals).reshape(count, 1 + cosines, _DRAWS)
    found = np.empty((count * (count - 1) // 2, _DRAWS), np.float32)
    for pair, (one, other) in enumerate(itertools.combinations(drawn, 2)):
        difference = one - other
        error = np.sqrt(np.mean(difference[1:] ** 2, axis=0))
        found[pair] = np.abs(difference[0]) / np.maximum(error, ROUNDING)
    return found
