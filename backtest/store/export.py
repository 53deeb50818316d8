"""A run's results as one table, a row a quote."""

import hashlib
import uuid
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from backtest.analysis.per_quote import derived_variables
from backtest.errors import InputError
from backtest.store.folder import Run, dated_results
from backtest.store.layout import variables_of
from backtest.store.location import Location
from backtest.store.manifest import read_manifest
from backtest.variables import ENDS, LABELS, Status, at_level


def export(run: Run, file: Path, overwrite: bool = False) -> int:
    """Returns how many of the quotes are not priced.

    An earlier export is replaced, another file only with `overwrite`, and an input never.
    """
    if file.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"Cannot tell the format of {file}. End its name in .csv or .parquet.")
    draft = file.with_name(f".{file.name}.{uuid.uuid4().hex}")
    try:
        _protect(run, file, overwrite)
        (_write_csv if file.suffix.lower() == ".csv" else _write_parquet)(_tables(run), draft)
        draft.replace(file)
    except OSError as error:
        raise InputError(
            f"Cannot write {file}: {error.strerror or error}. Give another place."
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink()
    results = dated_results(run)
    return int(np.diff(results.offsets)[results.status != Status.DONE].sum())


def _tables(run: Run) -> Iterator[pd.DataFrame]:
    """A block at a time."""
    results, attrs = dated_results(run), run.results.attrs
    variables = variables_of({"all": list(map(str, run.results.variables))}, attrs)
    further = [at_level(end, level) for level in attrs["further_levels"] for end in ENDS]
    last = [*further, *derived_variables(variables, attrs)]
    names = [*(name for name in variables if name not in last), *last]
    flags = {name: "Int8" for name, variable in variables.items() if variable.is_flag}
    words = {int(status): status.name.lower() for status in Status}
    for block in results.blocks():
        table = pd.DataFrame(results.columns(block, names), copy=False).astype(flags)
        yield table.assign(status=table["status"].map(words), look_ahead=bool(attrs["look_ahead"]))


def _write_csv(tables: Iterator[pd.DataFrame], file: Path) -> None:
    with file.open("w", encoding="utf-8", newline="") as stream:
        for number, table in enumerate(tables):
            table.to_csv(stream, header=number == 0, index=False, date_format="%Y-%m-%d")


def _write_parquet(tables: Iterator[pd.DataFrame], file: Path) -> None:
    batches = (pa.Table.from_pandas(table, preserve_index=False) for table in tables)
    first = next(batches)
    with pyarrow.parquet.ParquetWriter(file, first.schema) as writer:
        writer.write_table(first)
        for batch in batches:
            writer.write_table(batch)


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
