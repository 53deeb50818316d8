"""A run folder, opened for reading."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from backtest.analysis.coverage import coverage_statistics
from backtest.errors import InputError
from backtest.study.manifest import read_manifest
from backtest.study.variables import OUTPUTS, Status

RESULTS, PATHS, COVERAGE = STORES = ("results.zarr", "paths.zarr", "coverage.zarr")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Run:
    """A run as it stood when it was opened.

    `results` and `coverage` are in memory, and `paths` is lazy. `study` has every setting,
    `dropped` counts quotes by reason, and `failures` gives the cause for each failed date.
    """

    folder: Path
    results: xr.Dataset
    coverage: xr.Dataset
    paths: xr.Dataset
    study: dict[str, dict[str, Any]]
    dropped: dict[str, int]
    warnings: list[str]
    failures: dict[str, str]

    def __repr__(self) -> str:
        done, total = int((self.results["status"] == Status.DONE).sum()), self.results["date"].size
        ahead = ", looks ahead" if self.results.attrs["look_ahead"] else ""
        return f"<Run {self.folder}: {done} of {total} quotes done{ahead}>"


def open_run(folder: str | os.PathLike[str]) -> Run:
    """Open the output folder of a run, finished or not."""
    path = Path(folder).expanduser().resolve()
    manifest = read_manifest(path)
    try:
        stored, paths = xr.open_zarr(path / RESULTS, chunks=None), xr.open_zarr(path / PATHS)
        done = stored["status"].load() == Status.DONE  # first: a running writer marks it last
        results = stored.load()
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{path} is incomplete or damaged ({error}). Run the study again."
        ) from error
    results["kind"] = results["kind"].astype(object)
    if not done.all():
        results.update(results[list(OUTPUTS)].where(done))
    return Run(
        folder=path,
        results=results,
        coverage=coverage_statistics(results),
        paths=paths,
        **{key: manifest[key] for key in ("study", "dropped", "warnings", "failures")},
    )
