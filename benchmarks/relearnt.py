"""The conformal band of a finished run, learnt again with other bounds, and its score."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pandas as pd

from backtest import Run
from backtest.analysis.terms import interval_scores
from backtest.arrays import Columns, Floats
from backtest.bands.conformal import CONFORMAL
from backtest.bands.declaration import LearningBlock
from backtest.blocks import day_names
from backtest.store.folder import dated_results
from backtest.study.relearning import Relearning

LEVEL = 0.95


def learning_blocks(run: Run) -> Iterator[LearningBlock]:
    return Relearning(run, day_names(dated_results(run).dates)[-1]).blocks()


def conformal_ends(
    blocks: Iterable[LearningBlock], replaced: Callable[[Columns], Columns]
) -> Floats:
    """[lower or upper, quote]. `replaced` gives columns to use in place of a block's results."""
    memory, parts = {}, []
    for block in blocks:
        results = block.results | replaced(block.results)
        columns, memory = CONFORMAL.learn(block._replace(results=results), memory)
        parts.append([columns[end] for end in CONFORMAL.ends])
    return np.hstack(parts)


def scores_of(quotes: pd.DataFrame, ends: Floats) -> pd.Series:
    """Each quote's interval score, in basis points of the spot."""
    return interval_scores(quotes, *ends, LEVEL)
