"""`run.json`: what a run folder was made from, and what went wrong in it."""

import hashlib
import json
import platform
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from backtest.errors import InputError
from backtest.market.reading import Reading
from backtest.market.sources import files
from backtest.store.location import Location
from backtest.store.row_checksums import row_checksums
from backtest.study.settings.clusters import LIBRARIES
from backtest.study.settings.schema import Study
from backtest.study.settings.sections import Files, is_files
from backtest.study.stages.plan import Plan

FORMAT_VERSION = 2
MANIFEST = "run.json"


def describe(study: Study, plan: Plan) -> dict[str, Any]:
    sources = {key: value for key, value in study.data if is_files(value)}
    last = f"{plan.quotes['date'].max():%Y-%m-%d}"
    versions = {name: version(name) for name in (*LIBRARIES, "pandas")}
    return {
        "format_version": FORMAT_VERSION,
        "study": study.resolved(),
        "attributes": {  # of each store
            "format_version": FORMAT_VERSION,
            "model": study.model.name,
            "source": study.model.source,
            "uncertain_variance": int(study.uncertain_variance),
            "adapt": int(study.uncertainty.adapt),
            "engine": study.solver.engine,
            "converged": int(study.scheme is None),
            "level": study.level,
            "further_levels": study.uncertainty.further_levels,
            "chi": study.chi,
            "seed": study.solver.seed,
            "look_ahead": int(study.looks_ahead),
        },
        "input_sha256": {key: _digest(source, key) for key, source in sources.items()},
        "last_date": last,
        "history_checksums": history_checksums(plan, last),
        "versions": {"python": platform.python_version()} | versions,
        "readings": {role: _account(reading) for role, reading in plan.readings.items()},
        "dropped": dict(plan.dropped),
        "warnings": plan.warnings,
        "failures": {},
    }


def history_checksums(plan: Plan, last_date: str) -> dict[str, str]:
    """Of what the index and the quotes say up to a date, whatever the files' form or order."""
    checksums = {}
    for key in ("index", "quotes"):
        table = plan.readings[key].table
        past = table[table["date"] <= last_date]
        columns = (_as_numbers(column) for _, column in past.items())
        checksums[key] = f"{row_checksums(columns, np.ones(len(past), np.uint64)).sum():016x}"
    return checksums


def write_manifest(folder: Location, manifest: dict[str, Any]) -> None:
    (folder / MANIFEST).write((json.dumps(manifest, indent=2) + "\n").encode())


def read_manifest(folder: Location) -> dict[str, Any]:
    if (content := (folder / MANIFEST).read()) is None:
        raise InputError(f"{folder} is not a run folder: it has no {MANIFEST}. Give a run's --out.")
    try:
        manifest: dict[str, Any] = json.loads(content)
        written = int(manifest["format_version"])
    except (ValueError, KeyError, TypeError) as error:
        problem = f"{folder / MANIFEST} is damaged, or not a run's. Give another folder."
        raise InputError(problem) from error
    if written > FORMAT_VERSION:
        raise InputError(f"{folder} has the later format {written}. Upgrade heston-backtest.")
    if written == 1:  # it knew Heston's model and the index alone
        manifest["attributes"] |= {"model": "heston", "source": "index"}
        manifest["attributes"] |= {"uncertain_variance": 0, "adapt": 0}
        manifest["study"]["model"] |= {"name": "heston", "source": "index"}
        manifest["study"]["uncertainty"]["adapt"] = False
    return manifest


def _as_numbers(column: pd.Series) -> np.ndarray:
    if column.name == "kind":
        return np.asarray(column == "put")
    return column.to_numpy("datetime64[D]" if column.dtype.kind == "M" else float)


def _account(reading: Reading) -> dict[str, object]:
    return {"layouts": reading.layouts, "columns": reading.columns, "notes": reading.notes}


def _digest(source: Files, role: str) -> dict[str, str]:
    if isinstance(source, pd.DataFrame):
        rows = pd.util.hash_pandas_object(source).to_numpy().tobytes()
        return {"<DataFrame>": hashlib.sha256(repr(list(source)).encode() + rows).hexdigest()}
    digests = {}
    for path in files(source, role):
        with path.open("rb") as file:
            digests[str(path)] = hashlib.file_digest(file, "sha256").hexdigest()
    return digests
