"""Likelihood-ratio tests on a series of misses, one a date.

Misses are few, so the usual chi-squared limits are poor. The p-values are exact or simulated.
"""

import numpy as np
from scipy.special import xlogy

from backtest.arrays import Bools, Floats

TESTS = {
    "kupiec_p": "Kupiec's (1995) p-value: misses have the stated rate, if they are independent",
    "independence_p": "Christoffersen's (1998) p-value: a miss is no likelier after a miss",
    "conditional_p": "Christoffersen's (1998) p-value for both at once",
}
_DRAWS = 999
FEWEST_TESTED = 20
_TIE = 1e-9


def tests_of_dates(covered: Floats, quotes: Floats, rate: float) -> Floats:
    """[test, group] from sums [date, group]. NaN unless the group has one quote a date."""
    found = np.full((len(TESTS), quotes.shape[1]), np.nan)
    for group in np.flatnonzero((quotes <= 1).all(axis=0) & (quotes.sum(axis=0) >= FEWEST_TESTED)):
        found[:, group] = p_values(covered[quotes[:, group] == 1, group] == 0, rate)
    return found


def p_values(misses: Bools, rate: float) -> tuple[float, float, float]:
    """In the order of `TESTS`. `rate` is the stated chance of a miss."""
    from scipy.stats import binom

    count, random = misses.size, np.random.default_rng(0)
    possible = np.arange(count + 1)
    ratios = _unconditional(possible, count, rate)
    kupiec = binom.pmf(possible[ratios >= ratios[misses.sum()] - _TIE], count, rate).sum()

    shuffled = random.permuted(np.tile(misses, (_DRAWS, 1)), axis=1)
    fresh = np.vstack([misses, random.random((_DRAWS, count)) < rate])
    both = ratios[fresh.sum(axis=1)] + _markov(fresh)
    return min(float(kupiec), 1.0), _rank(_markov(np.vstack([misses, shuffled]))), _rank(both)


def _rank(statistics: Floats) -> float:
    """Monte Carlo p-value: the rank of the observed statistic, the first, among all of them."""
    return float(np.mean(statistics >= statistics[0] - _TIE))


def _best_fit(hits: np.ndarray, trials: np.ndarray | int) -> Floats:
    """The greatest log likelihood of Bernoulli trials."""
    return xlogy(hits, hits) + xlogy(trials - hits, trials - hits) - xlogy(trials, trials)


def _unconditional(hits: np.ndarray, trials: int, rate: float) -> Floats:
    """Kupiec's likelihood ratio of the observed rate of misses against the stated `rate`."""
    return 2 * (_best_fit(hits, trials) - xlogy(hits, rate) - xlogy(trials - hits, 1 - rate))


def _markov(series: Bools) -> Floats:
    """Each row's likelihood ratio of a first-order Markov chain against independent misses."""
    before, after = series[:, :-1], series[:, 1:]
    steps, from_miss, to_miss = before.shape[1], before.sum(1), after.sum(1)
    twice = (before & after).sum(1)
    apart = _best_fit(twice, from_miss) + _best_fit(to_miss - twice, steps - from_miss)
    return 2 * (apart - _best_fit(to_miss, steps))
