"""A run's results as one table, a row a quote."""

import hashlib
import uuid
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from backtest.errors import InputError
from backtest.store.folder import Run
from backtest.store.location import Location
from backtest.store.manifest import read_manifest
from backtest.variables import LABELS, VARIABLES, Status


def export(run: Run, file: Path, overwrite: bool = False) -> None:
    """An earlier export is replaced, another file only with `overwrite`, and an input never."""
    if file.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"Cannot tell the format of {file}. End its name in .csv or .parquet.")
    flags = [name for name, values in run.results.items() if values.description.startswith("1 if")]
    names = dict.fromkeys([*(name for name in VARIABLES if name in run.results), *run.results])
    table = pd.DataFrame({name: run.results[name].to_numpy() for name in names})
    table = table.astype(dict.fromkeys(flags, "Int8")).assign(
        status=table["status"].map({int(status): status.name.lower() for status in Status}),
        look_ahead=bool(run.results.attrs["look_ahead"]),
    )
    draft = file.with_name(f".{file.name}.{uuid.uuid4().hex}")
    try:
        _protect(run, file, overwrite)
        if file.suffix.lower() == ".csv":
            table.to_csv(draft, index=False, date_format="%Y-%m-%d")
        else:
            table.to_parquet(draft, index=False)
        draft.replace(file)
    except OSError as error:
        draft.unlink(missing_ok=True)
        raise InputError(
            f"Cannot write {file}: {error.strerror or error}. Give another place."
        ) from error


def _protect(run: Run, file: Path, overwrite: bool) -> None:
    if _is_input(run, file):
        raise InputError(f"{file} is among this run's inputs. Export to another place.")
    if file.exists() and not overwrite and not _is_export(file):
        raise InputError(
            f"{file} exists and is not an export. Give another name, or --overwrite to replace it."
        )


def _is_input(run: Run, file: Path) -> bool:
    """By its place, or by its content, since the files may have moved."""
    by_role = read_manifest(Location(run.folder))["input_sha256"]
    hashes = {name: digest for files in by_role.values() for name, digest in files.items()}
    folders = [run.study["data"][role] for role in by_role]
    if str(file.resolve()) in hashes or any(str(p) in folders for p in file.resolve().parents):
        return True
    if not file.is_file():
        return False
    with file.open("rb") as content:
        return hashlib.file_digest(content, "sha256").hexdigest() in hashes.values()


def _is_export(file: Path) -> bool:
    """An export starts with the contract, and ends with its own column `look_ahead`."""
    if file.suffix.lower() == ".csv":
        with file.open("rb") as content:
            columns = content.readline(100_000).decode("latin-1").strip().split(",")
    else:
        try:
            columns = pyarrow.parquet.read_schema(file).names
        except pa.ArrowException:
            return False
    return columns[: len(LABELS)] == list(LABELS) and columns[-1] == "look_ahead"
