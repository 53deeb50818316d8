"""95% confidence intervals for ratios of sums, by a circular block bootstrap over dates.

Quotes of one date move together, and so do neighbouring dates. So whole runs of dates are drawn.
"""

import numpy as np
from scipy.special import stdtrit

from backtest.analysis.terms import quotient
from backtest.arrays import Floats

_DRAWS = 500
_FEWEST_BLOCKS = 2
_GROUPS_AT_ONCE = 32


def interval(top: np.ndarray, bottom: np.ndarray, is_share: bool = False) -> Floats:
    """[low or high, group] from sums [date, group]. NaN for a group that spans too few blocks.

    The bootstrap gives the variance, and Student's t allows for few blocks. A share gets
    Wilson's interval for its effective number of trials, which does not collapse at 0 or 1.
    """
    used = bottom.any(axis=1)
    top, bottom = top[used], bottom[used]
    value = quotient(top.sum(axis=0), bottom.sum(axis=0))
    if len(top) < _FEWEST_BLOCKS:
        return np.full((2, value.size), np.nan)
    residuals = np.nan_to_num(top - value * bottom)
    length = block_length(residuals.sum(axis=1))
    blocks = (bottom > 0).sum(axis=0) / length
    blocks = np.where(blocks >= _FEWEST_BLOCKS, blocks, np.nan)

    parts = np.array_split(residuals, 1 + value.size // _GROUPS_AT_ONCE, axis=1)
    errors = np.concatenate([_resampled_sums(part, length).std(axis=0) for part in parts])
    standard_error = quotient(errors, bottom.sum(axis=0))
    variance, t = standard_error**2 * blocks / (blocks - 1), stdtrit(blocks - 1, 0.975)
    if not is_share:
        return value + np.outer([-1, 1], t * np.sqrt(variance))
    trials = np.where(variance > 1e-24, quotient(value * (1 - value), variance), blocks)
    # A few misses cannot show how misses cluster, so they earn only a few trials a block.
    rarer = np.minimum((top < bottom).sum(axis=0), (top > 0).sum(axis=0))
    pull = t**2 / np.clip(trials, 1, np.minimum(bottom.sum(axis=0), blocks * (1 + rarer)))
    half_width = np.sqrt(pull * (value * (1 - value) + pull / 4))
    return ((value + pull / 2 + np.outer([-1, 1], half_width)) / (1 + pull)).clip(0, 1)


def block_length(series: Floats) -> int:
    """Twice the length that is best for the variance of an AR(1) mean (Carlstein, 1986), since an
    interval suffers more from blocks that are too short than from few."""
    power = series @ series
    rho = np.clip(series[1:] @ series[:-1] / power, 0, 0.995) if power > 1e-24 else 0.8
    best = (1.5 * series.size * (2 * rho / (1 - rho**2)) ** 2) ** (1 / 3)
    return int(np.clip(max(2 * best, series.size ** (1 / 3)), 1, max(series.size // 4, 1)))


def _resampled_sums(values: Floats, length: int) -> Floats:
    """[draw, group]: sums of `values` [date, group] over as many dates, drawn in blocks."""
    dates = len(values)
    starts = np.random.default_rng(0).integers(dates, size=(_DRAWS, -(-dates // length)))
    lengths = np.diff(np.arange(0, dates, length), append=dates)  # the last block may be shorter
    running = np.vstack([np.zeros_like(values[:1]), values, values[:length]]).cumsum(axis=0)
    return (running[starts + lengths] - running[starts]).sum(axis=1)
