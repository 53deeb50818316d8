"""The last step of a run that adapts: the band from past misses, over all its priced dates."""

from dataclasses import fields

import numpy as np

from backtest.arrays import Floats
from backtest.bands.conformal import adapted_band
from backtest.formula.black_scholes import implied_volatilities
from backtest.models.state import Chain
from backtest.store.result_store import Results
from backtest.variables import Status


def adapted_variables(results: Results, level: float) -> dict[str, Floats]:
    """They follow from the stored results alone, however often the run was stopped or extended."""
    columns, band = results.columns, np.full((2, len(results)), np.nan)
    if (done := columns["status"] == Status.DONE).any():
        priced = columns if done.all() else {name: values[done] for name, values in columns.items()}
        band[:, done] = adapted_band(priced, level)
    numbers = {field.name: columns[field.name] for field in fields(Chain) if field.name != "put"}
    volatilities = implied_volatilities(Chain(put=columns["kind"] == "put", **numbers), band)
    covered = (band[0] <= columns["bid"]) & (columns["ask"] <= band[1])
    return {
        "adapted_lower": band[0],
        "adapted_upper": band[1],
        "adapted_covered": np.where(done, covered, np.nan),
        "adapted_lower_iv": volatilities[0],
        "adapted_upper_iv": volatilities[1],
    }
