"""Solve from another run's stored paths, where they suit this study."""

import numpy as np
import pandas as pd

from backtest.errors import InputError
from backtest.models.heston import JUMPS
from backtest.store.folder import PATHS, open_run
from backtest.store.location import Location
from backtest.store.paths import Slots, minutes, slots
from backtest.study.settings.schema import Study
from backtest.variables import Status

_HORIZON = ["date", "minutes"]
_SHAPES_PATHS = ["spot", "variance", "rate", "dividend", "kappa", "beta", "sigma", "rho", "lambda"]


def reusable_paths(study: Study, quotes: pd.DataFrame) -> Slots:
    """The paths of a date and expiry are those of its first quote."""
    if study.solver.paths_from is None:
        return {}
    source = open_run(study.solver.paths_from)
    stored = slots(source.paths, Location(source.folder) / PATHS)
    problem = f"solver.paths_from: {source.folder} holds"
    if not stored:
        raise InputError(f"{problem} no paths. Give a run of the engine bsde that stored them.")
    if source.paths.attrs["forward"] != str(study.engine.path_shape):
        raise InputError(
            f"{problem} {source.paths.attrs['forward']}, and this study needs "
            f"{study.engine.path_shape}. Ask for the same, or leave out paths_from."
        )

    if source.results.attrs["model"] != study.model.name:
        raise InputError(f"{problem} paths of another model. Leave out paths_from.")

    shaping = [name for name in (*_SHAPES_PATHS, *JUMPS) if name in quotes]
    theirs = source.results.to_dataframe().query(f"status == {Status.DONE:d}")
    theirs, ours = map(_first_quotes, (theirs, quotes))
    common = [horizon for horizon in ours.index if horizon in stored and horizon in theirs.index]
    theirs, ours = (table.loc[common, shaping].to_numpy(float) for table in (theirs, ours))
    same = np.isclose(theirs, ours, rtol=1e-9, atol=0)
    if not same.all(axis=1).any():
        other = ", ".join(np.array(shaping)[~same.all(axis=0)]) or "date or expiry"
        raise InputError(f"{problem} paths for another {other}. Leave out paths_from.")
    return {
        horizon: stored[horizon] for horizon, row in zip(common, same, strict=True) if row.all()
    }


def _first_quotes(quotes: pd.DataFrame) -> pd.DataFrame:
    horizons = quotes.assign(minutes=minutes(quotes["maturity"].to_numpy()))
    return horizons.drop_duplicates(_HORIZON).set_index(_HORIZON)
