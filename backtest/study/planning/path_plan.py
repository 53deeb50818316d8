"""Which paths a study stores, and which it takes from another run."""

import shutil
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from dask.utils import format_bytes

from backtest.blocks import day_names
from backtest.engines.choice import DEFAULT_PATH_SHAPE
from backtest.errors import InputError
from backtest.models.heston import JUMPS
from backtest.models.state import minutes
from backtest.results.run import Run, dated_results, open_lazily
from backtest.store.location import Damaged, Location
from backtest.store.paths import PATHS, Slots, chunk_bytes, path_layout, slots
from backtest.study.settings.whole_study import Study
from backtest.variables import Status
from cluster.progress import say

_HORIZON = ["date", "minutes"]
_SHAPES_PATHS = ["spot", "variance", "rate", "dividend", "kappa", "beta", "sigma", "rho", "lambda"]


def planned_layout(study: Study, horizons: pd.DataFrame) -> xr.Dataset:
    wanted, dates = study.output.paths, horizons["date"].drop_duplicates()
    if not study.stores_paths:
        dates = dates.iloc[:0]
    elif isinstance(wanted, int):
        dates = dates.iloc[::wanted]
    shape = study.engine.path_shape or DEFAULT_PATH_SHAPE
    return path_layout(horizons[horizons["date"].isin(dates)], shape)


def check_disk(out: Location, layout: xr.Dataset, dates: Collection[str]) -> None:
    chunks = len(layout.data_vars) * sum(date in dates for date, _ in slots(layout, out / PATHS))
    needed = chunks * chunk_bytes(layout)
    if isinstance(out.address, Path) and needed > (free := shutil.disk_usage(out.address).free):
        raise InputError(
            f"The paths need {format_bytes(needed)}, and {out} has {format_bytes(free)} free. "
            'Set output.paths to "none", or to n for every nth date; or use solver.engine = "pde".'
        )
    if needed:
        say(f"The paths will take {format_bytes(needed)} of disk.")


def reusable_paths(study: Study, horizons: pd.DataFrame) -> Slots:
    assert study.solver.paths_from
    try:
        return _suitable_paths(study, horizons, open_lazily(study.solver.paths_from))
    except Damaged as error:  # of another folder, so resuming this one would not help
        raise InputError(f"solver.paths_from: {error}") from error


def _suitable_paths(study: Study, horizons: pd.DataFrame, source: Run) -> Slots:
    """The paths of a date and expiry are those of its first quote."""
    stored = slots(source.paths, Location(source.folder) / PATHS) if source.paths else {}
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

    shaping = [name for name in (*_SHAPES_PATHS, *JUMPS) if name in horizons]
    results, names = dated_results(source), ["date", "maturity", "status", *shaping]
    theirs = pd.concat(
        _first_quotes(pd.DataFrame(results.columns(block, names))) for block in results.blocks()
    )
    theirs, ours = theirs[theirs["status"] == Status.DONE], _first_quotes(horizons)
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
    lives = minutes(quotes["maturity"].to_numpy())
    horizons = quotes.assign(date=day_names(quotes["date"]), minutes=lives)
    return horizons.drop_duplicates(_HORIZON).set_index(_HORIZON)
