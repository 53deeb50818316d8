"""The conformal band of a finished run, learnt again with other bounds, and its score."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from backtest import Run
from backtest.analysis.terms import interval_scores
from backtest.arrays import Columns, Floats, taken
from backtest.bands.conformal import CONFORMAL, READS, model_view
from backtest.bands.earlier_quotes import with_earlier_quotes
from backtest.bands.forecaster.days import sample_of
from backtest.bands.forecaster.online import LearningBlock
from backtest.blocks import day_names
from backtest.results.run import dated_results
from backtest.study.relearning import Relearning
from backtest.study.tasks.learn import fitted_variances

LEVEL = 0.95


class Block(NamedTuple):
    market: LearningBlock
    selected: np.ndarray  # the market's rows that the run has priced
    results: Columns
    variances: dict[int, float]


def learning_blocks(run: Run) -> Iterator[Block]:
    """Of a calibrated run."""
    results, keys = dated_results(run), ["date", "maturity", "put", "strike"]
    again = Relearning(run, day_names(results.dates)[-1])
    variances = fitted_variances(run.fits["variance"].to_series())
    for dates, _, surfaces, _ in again.blocks:
        block = again.lesson.block(again.market(dates[0], dates[-1]), surfaces)
        span = np.array([dates[0], dates[-1]], "datetime64[D]") + np.array([0, 1])
        start = block.quotes["date"].searchsorted(span[0])
        market = with_earlier_quotes(block.quotes, start, block.surfaces, block.calendar)
        priced = results.columns(slice(*results.dates.searchsorted(span)))
        priced |= {"put": priced["kind"] == "put"}
        ours, theirs = (pd.DataFrame({k: table[k] for k in keys}) for table in (priced, market))
        selected = ours.merge(theirs.reset_index(), on=keys)["index"].to_numpy()
        yield Block(block._replace(quotes=market), selected, priced, variances)


def conformal_ends(blocks: Iterable[Block], replaced: Callable[[Columns], Columns]) -> Floats:
    """[lower or upper, quote]. `replaced` gives columns to use in place of a block's results."""
    memory, parts = {}, []
    for market, selected, results, variances in blocks:
        own = {name: results[name] for name in READS if name in results} | replaced(results)
        priced = market._replace(quotes=taken(market.quotes, selected) | own)
        view, whole = model_view(priced, variances), dict(market.quotes)
        for name, values in view.items():
            whole[name] = np.full(whole["date"].size, np.nan)
            whole[name][selected] = values
        sample = market._replace(quotes=taken(whole, sample_of(whole["date"])))
        states, memory = CONFORMAL.learner.learn(sample, memory)
        columns = CONFORMAL.learner.apply(priced._replace(quotes=priced.quotes | view), states)
        parts.append([columns[end] for end in CONFORMAL.ends])
    return np.hstack(parts)


def scores_of(quotes: pd.DataFrame, ends: Floats) -> pd.Series:
    """Each quote's interval score, in basis points of the spot."""
    return interval_scores(quotes, *ends, LEVEL)
