"""Forecast each date's quotes from what was known before it, and only then learn from them."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, get_type_hints

import numpy as np

from backtest.arrays import Columns, Floats
from backtest.bands.declaration import LearningBlock
from backtest.bands.forecaster.margins import Margins, nested
from backtest.bands.forecaster.prediction import Predictor
from backtest.bands.forecaster.regressors import Model
from backtest.bands.forecaster.surface import Day, Prices, Surface, observe
from backtest.blocks import first_rows
from backtest.models.state import Chain

Record = TypeVar("Record")


class _State(NamedTuple):
    """All that has been learnt from the quotes up to the surface's date."""

    surface: Surface
    predictor: Predictor
    margins: Margins


def forecast(
    block: LearningBlock, memory: Columns, model_of: Callable[[slice], Model] | None = None
) -> tuple[Floats, Columns]:
    """The ends [level, lower or upper, selected quote], and the next block's memory.

    The ends are NaN until an earlier quote is known. `model_of` is given a date's rows in the
    market.
    """
    market, levels = block.market, np.array(block.levels)
    whole, starts = Chain.of(market), first_rows(market["date"])
    numbers, known_before, expiry = (
        market[name].to_numpy("datetime64[D]").astype(int)
        for name in ("date", "known_before", "expiry")
    )
    settlement = 2 * expiry + ~market["morning"].to_numpy()
    bid, ask, basis, variance = (
        market[name].to_numpy() for name in ("bid", "ask", "basis", "model_variance")
    )
    count = len({name.partition("/")[0] for name in memory})
    # The states after each recent date. With a lag, a forecast may use only the oldest of them,
    # while learning continues from the newest.
    history = [_unpacked(_State, memory, f"{n}/") for n in range(count)]

    bands = np.full((levels.size, 2, len(market)), np.nan)
    for start, stop in zip(starts, [*starts[1:], len(market)], strict=False):
        rows = slice(start, stop)
        day = Day(int(numbers[start]), whole.take(rows), settlement[rows], block.calendar)
        usable = sum(past.surface.number < known_before[start] for past in history)
        history = history[max(usable - 1, 0) :]
        if usable:
            known, model = history[0], model_of(rows) if model_of else None
            prediction = known.predictor.predict(known.surface, day, model)
            ends = known.margins.ends(prediction)
            bands[..., rows] = known.margins.within_limits(levels, ends, day.chain)

        prices = Prices(bid[rows], ask[rows], basis[rows], variance[start])
        surface, predictor, margins = (
            history[-1] if history else (None, Predictor.blank(), Margins.blank(levels))
        )
        if seen := observe(day, prices, surface):
            if usable:
                predictor = predictor.learnt(prediction, prices, seen, len(history))
                margins = margins.learnt(levels, prediction, ends, day.chain, prices, len(history))
            history.append(_State(seen.surface, predictor, margins))

    after: Columns = {}
    for n, state in enumerate(history):
        after |= _packed(state, f"{n}/")
    return nested(bands[..., block.selected], levels), after


def _packed(record: Any, prefix: str) -> Columns:
    """The arrays of nested named tuples, by their paths."""
    arrays: Columns = {}
    for name, value in record._asdict().items():
        if isinstance(value, tuple):
            arrays |= _packed(value, f"{prefix}{name}/")
        else:
            arrays[prefix + name] = value
    return arrays


def _unpacked(kind: type[Record], arrays: Columns, prefix: str) -> Record:
    values = [
        arrays[prefix + name]
        if prefix + name in arrays
        else _unpacked(field, arrays, f"{prefix}{name}/")
        for name, field in get_type_hints(kind).items()
    ]
    return kind(*values)
