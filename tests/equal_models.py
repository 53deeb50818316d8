"""Simulated losses of models that are equally good, for the sizes of tests."""

import numpy as np
from scipy import stats
from scipy.signal import lfilter


def ar1(shocks, persistence):
    """Of unit variance if the shocks are. The first 400 let it settle."""
    return lfilter([np.sqrt(1 - persistence**2)], [1, -persistence], shocks)[400:]


def without_difference(case, dates, random):
    """Each date's sum of differences, whose mean is 0, and its quotes."""

    def normal(persistence):
        return ar1(random.standard_normal(dates + 400), persistence)

    def score(half_width, errors):
        expected_miss = 2 * (stats.norm.pdf(half_width) - half_width * stats.norm.sf(half_width))
        return 40 * (np.maximum(abs(errors) - half_width, 0) - expected_miss)

    quotes = np.ones(dates)
    match case:
        case "heavy tails":
            return ar1(random.standard_t(3, dates + 400), 0.5), quotes
        case "changing volatility":
            return normal(0.5) * np.exp(0.8 * normal(0.98)), quotes
        case "growing chains":
            quotes = np.ceil(np.geomspace(5, 500, dates) * np.exp(0.3 * normal(0)))
            return quotes * normal(0.7) + np.sqrt(quotes) * normal(0), quotes
        case "rare misses":
            errors = normal(0.3)
            return score(1.5, errors) - score(2.6, errors), quotes
        case "slow swings in noise":
            return 0.4 * normal(0.97) + normal(0), quotes
    return normal(case), quotes


def equal_models(case, dates, models, random):
    """Losses [date, model] with one mean and unequal variances, on chains that grow; the quotes."""
    cases = [(0, 0.5, 0.9)[n % 3] if case == "mixed persistence" else case for n in range(models)]
    losses = np.column_stack([without_difference(each, dates, random)[0] for each in cases])
    quotes = np.ceil(np.geomspace(20, 200, dates))
    common = 5 + without_difference(0.9, dates, random)[0][:, None]
    return quotes[:, None] * (common + losses * np.linspace(0.5, 2, models)), quotes
