"""`run.json`: what a run folder was made from, and whether a study may go on in it."""

import hashlib
import json
import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd

from backtest.errors import InputError
from backtest.study.plan import Plan
from backtest.study.settings import Study

FORMAT_VERSION = 1
MANIFEST = "run.json"
_LIBRARIES = (
    "heston-backtest",
    "numpy",
    "scipy",
    "pandas",
    "numba",
    "xarray",
    "zarr",
    "dask",
    "distributed",
)


def describe(study: Study, plan: Plan) -> dict[str, Any]:
    sources = {key: value for key, value in study.data if isinstance(value, Path | pd.DataFrame)}
    return {
        "format_version": FORMAT_VERSION,
        "study": study.resolved(),
        "seed": study.solver.seed,
        "look_ahead": study.looks_ahead,
        "input_sha256": {key: _digest(source) for key, source in sources.items()},
        "versions": {"python": platform.python_version()}
        | {name: version(name) for name in _LIBRARIES},
        "dropped": dict(plan.dropped),
        "warnings": plan.warnings,
        "failures": {},
    }


def read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST
    try:
        manifest: dict[str, Any] = json.loads(path.read_bytes())
        written = int(manifest["format_version"])
    except OSError as error:
        raise InputError(
            f"{folder} is not a run folder: it has no {MANIFEST}. Give the --out of a run."
        ) from error
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged, or not a run's. Give another folder.") from error
    if written > FORMAT_VERSION:
        raise InputError(
            f"{folder} has format {written}, from a later release. Upgrade heston-backtest."
        )
    return manifest


def check_same_study(folder: Path, old: dict[str, Any], new: dict[str, Any]) -> None:
    """Files count by their content, so they may have moved."""
    before, after = _identity(old), _identity(new)
    changes = [
        f"the content of {key}"
        if key.removeprefix("data.") in new["input_sha256"]
        else f"{key} (was {before.get(key, 'not set')}, now {after.get(key, 'not set')})"
        for key in before | after
        if before.get(key) != after.get(key)
    ]
    if changes:
        raise InputError(
            f"{folder} holds another study, which differs in {', '.join(changes)}. "
            "Give a new output folder, or remove this one."
        )


def _identity(manifest: dict[str, Any]) -> dict[str, object]:
    keys = {
        f"{name}.{key}": value
        for name, section in manifest["study"].items()
        for key, value in section.items()
    }
    return keys | {f"data.{key}": digest for key, digest in manifest["input_sha256"].items()}


def _digest(source: Path | pd.DataFrame) -> str:
    if isinstance(source, Path):
        with source.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    rows = pd.util.hash_pandas_object(source).to_numpy().tobytes()
    return hashlib.sha256(repr(list(source.columns)).encode() + rows).hexdigest()
