"""Learn from each date's sample only after forecasting it, and then forecast all its quotes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from backtest.arrays import Columns, Floats
from backtest.bands.forecaster.carrying import Carried, Observed, last_known
from backtest.bands.forecaster.days import Day, Prices, days_of, packed, unpacked
from backtest.bands.forecaster.margins import Margins, nested
from backtest.bands.forecaster.prediction import Prediction, Predictor
from backtest.bands.forecaster.regressors import ModelView, RegressorRows
from backtest.bands.forecaster.surface import Surface
from backtest.market.calendars import WEEKDAYS, Calendar


class LearningBlock(NamedTuple):
    """Quotes of consecutive dates, in order, with what `with_earlier_quotes` knows of them.

    For a band that builds on the model, they also have the fields of `ModelView`.
    """

    quotes: Columns
    surfaces: Mapping[int, Surface]  # by date's number, from the first that these dates may use
    levels: tuple[float, ...]  # the study's, and then its further ones
    calendar: Calendar = WEEKDAYS


class _State(NamedTuple):
    number: int  # of the last date that it has learnt from, or of the date that it forecasts
    predictor: Predictor
    margins: Margins


def learn(sample: LearningBlock, memory: Columns) -> tuple[Columns, Columns]:
    """The state that forecasts each date, and the next block's memory.

    The memory has the states after each recent date. With a lag, a forecast may use only the
    oldest of them, while learning continues from the newest.
    """
    quotes, levels = sample.quotes, np.array(sample.levels)
    history, used = unpacked(_State, memory), []
    for day in days_of(quotes, sample.calendar):
        usable = sum(past.number < day.known_before for past in history)
        history = history[max(usable - 1, 0) :]
        if usable:
            used.append(_State(day.number, history[0].predictor.frozen(), history[0].margins))
        if day.number not in sample.surfaces:
            continue
        predictor, margins = (
            history[-1][1:] if history else (Predictor.blank(), Margins.blank(levels))
        )
        if usable:
            prediction, prices = _predicted(sample, day, history[0]), Prices.of(quotes, day)
            ends, seen = history[0].margins.ends(prediction), _fields(Observed, quotes, day)
            predictor = predictor.learnt(prediction, prices, seen, len(history))
            margins = margins.learnt(levels, prediction, ends, day.chain, prices, len(history))
        history.append(_State(day.number, predictor, margins))
    return packed(used), packed(history)


def forecast(block: LearningBlock, states: Columns) -> Floats:
    """The ends [level, lower or upper, quote]. They are NaN until an earlier quote is known."""
    levels, by_date = np.array(block.levels), {s.number: s for s in unpacked(_State, states)}
    bands = np.full((levels.size, 2, block.quotes["date"].size), np.nan)
    for day in days_of(block.quotes, block.calendar):
        if state := by_date.get(day.number):
            ends = state.margins.ends(_predicted(block, day, state))
            bands[..., day.rows] = state.margins.within_limits(levels, ends, day.chain)
    return nested(bands, levels)


def _predicted(block: LearningBlock, day: Day, state: _State) -> Prediction:
    surface, quotes = last_known(block.surfaces, day), block.quotes
    assert surface
    view = _fields(ModelView, quotes, day) if ModelView._fields[0] in quotes else None
    given = RegressorRows(surface, day, _fields(Carried, quotes, day), view)
    return state.predictor.predict(surface, day, given)


def _fields(kind: Any, quotes: Columns, day: Day) -> Any:
    return kind(*(quotes[name][day.rows] for name in kind._fields))
