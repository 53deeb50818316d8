"""Whether a mean difference over quotes is zero, when dates depend on one another.

It is Diebold and Mariano's test, with the equal-weighted cosine estimate of the variance (Lazarus,
Lewis, Stock and Watson, 2018). The residuals are projected on a few slow cosines. Each projection
has about the variance of the sum, so their mean square gives a statistic with Student's law.

Two things are added. Time is counted in quotes, so that a run whose chains grow does not seem to
have more dates than carry its weight. And where differences persist, the faster cosines vary less
than the sum does, so they are scaled up by the spectrum of an AR(1) process.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from backtest.arrays import Floats

SIGNIFICANCE = 0.05
FEWEST_DATES = 20
_FEWEST_COSINES, _MOST_COSINES = 2, 16  # more would gain little power, and miss slow swings
_PLAUSIBLE = 1.0  # how far a log likelihood may lie below the greatest
ROUNDING = 1e-9  # of a difference, for each quote


class PairedTest(NamedTuple):
    """The 95% interval excludes zero exactly when the two-sided `p` is below `SIGNIFICANCE`."""

    difference: float
    low: float = np.nan
    high: float = np.nan
    p: float = np.nan

    @property
    def is_significant(self) -> bool:
        return self.p < SIGNIFICANCE


# What each field adds to the name of a difference, in the order of the fields.
PARTS = ("", "_low", "_high", "_p")


def paired_test(differences: Floats, quotes: Floats) -> PairedTest:
    """From each date's sum of differences and its number of quotes, in order of date."""
    differences, quotes = differences[quotes > 0], quotes[quotes > 0]
    if not quotes.size:
        return PairedTest(np.nan)
    mean = float(differences.sum() / quotes.sum())
    if quotes.size < FEWEST_DATES:
        return PairedTest(mean)
    if (np.abs(differences) <= ROUNDING * quotes).all():
        return PairedTest(0.0, 0.0, 0.0, 1.0)

    cosines = degrees_of_freedom(quotes)
    if not cosines:
        return PairedTest(mean)
    error = float(standard_errors(projections(differences[:, None], quotes))[0])

    half_width = float(stdtrit(cosines, 1 - SIGNIFICANCE / 2)) * error
    p = float(2 * stdtr(cosines, -abs(mean) / error))
    return PairedTest(mean, mean - half_width, mean + half_width, p)


def degrees_of_freedom(quotes: Floats) -> int:
    """The number of cosines that estimate the variance, or 0 if the dates are too few."""
    effective_dates = quotes.sum() ** 2 / (quotes @ quotes)
    cosines = min(int(0.4 * effective_dates ** (2 / 3)), _MOST_COSINES)
    return cosines if cosines >= _FEWEST_COSINES and quotes.size >= FEWEST_DATES else 0


def projections(sums: Floats, quotes: Floats) -> Floats:
    """[cosine, series] from sums [date, series]. Only the first half estimate the variance."""
    time = (quotes.cumsum() - quotes / 2) / quotes.sum()
    numbers = np.arange(1, 2 * degrees_of_freedom(quotes) + 1)
    residuals = sums - np.outer(quotes, sums.sum(axis=0) / quotes.sum())
    return np.sqrt(2) * np.cos(np.pi * np.outer(numbers, time)) @ residuals / quotes.sum()


def standard_errors(projected: Floats, independent: float = 1.0) -> Floats:
    """The standard error of each series' mean, from its projections [cosine, series].

    One persistence is estimated for all series, which count as `independent` independent ones.
    """
    squares = np.maximum(projected**2, ROUNDING**2)
    scaled = squares * _persistence_factors(squares, independent)[:, None]
    return np.sqrt(scaled[: len(scaled) // 2].mean(axis=0))


def described(difference: str, units: str) -> list[dict[str, str]]:
    """The attributes of a test's variables, in the order of `PARTS`."""
    end = {"units": units, "description": "End of the paired test's 95% interval"}
    p = {"units": "1", "description": "Two-sided p-value of the paired test: no difference"}
    return [{"units": units, "description": difference}, end, end, p]


def _persistence_factors(squares: Floats, independent: float) -> Floats:
    """The variance of the sum over that of each projection: 1 + (j / corner)^2 for cosine j.

    Few dates understate persistence. So of the corner frequencies that Whittle's likelihood finds
    plausible, this takes the lowest.
    """
    count = len(squares)
    corners = np.r_[np.geomspace(0.5, 4 * count, 24), np.inf]
    factors = 1 + (np.arange(1, count + 1) / corners[:, None]) ** 2
    misfits = count * np.log(factors @ squares).mean(axis=1)
    likelihoods = independent * (np.log(factors).sum(axis=1) - misfits) / 2
    return np.asarray(factors[np.argmax(likelihoods >= likelihoods.max() - _PLAUSIBLE)])
