"""A run's results as one table, a row a quote."""

import hashlib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from backtest.analysis.per_quote import derived_variables
from backtest.errors import InputError
from backtest.results.run import Run, dated_results
from backtest.store.disk import replacing
from backtest.store.location import Location, reaching
from backtest.store.manifest import Manifest
from backtest.store.results import variables_of
from backtest.variables import ENDS, LABELS, Status, at_level

_BYTES_AT_ONCE = 2**24


def export(run: Run, file: Path, overwrite: bool = False) -> int:
    """Returns how many of the quotes are not priced.

    An earlier export of this run is replaced, another file only with `overwrite`, and an input
    never.
    """
    if file.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"Cannot tell the format of {file}. End its name in .csv or .parquet.")
    if not os.path.isdir(file.parent):
        raise InputError(f"Cannot write {file}: there is no such folder. Give another place.")
    with reaching(Location(file)):
        _protect(run, file, overwrite)
        with replacing(file) as draft:
            (_write_csv if file.suffix.lower() == ".csv" else _write_parquet)(_tables(run), draft)
    results = dated_results(run)
    return int(results.offsets[-1]) - results.done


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


def _write_csv(tables: Iterator[pd.DataFrame], file: BinaryIO) -> None:
    for number, table in enumerate(tables):
        table.to_csv(file, header=number == 0, index=False, date_format="%Y-%m-%d")


def _write_parquet(tables: Iterator[pd.DataFrame], file: BinaryIO) -> None:
    batches = (pa.Table.from_pandas(table, preserve_index=False) for table in tables)
    first = next(batches)
    with pyarrow.parquet.ParquetWriter(file, first.schema) as writer:
        writer.write_table(first)
        for batch in batches:
            writer.write_table(batch)


def _protect(run: Run, file: Path, overwrite: bool) -> None:
    if _is_input(run, file):
        raise InputError(f"{file} is among this run's inputs. Export to another place.")
    if file.exists() and not overwrite and not _is_earlier_export(run, file):
        raise InputError(
            f"{file} exists and is not an export of this run. Give another name, or --overwrite "
            "to replace it."
        )


def _is_input(run: Run, file: Path) -> bool:
    """By its place, or by its content, since the files may have moved."""
    by_role = Manifest.read(Location(run.folder)).input_sha256
    hashes = {name: digest for files in by_role.values() for name, digest in files.items()}
    folders = [run.study["data"][role] for role in by_role]
    if str(file.resolve()) in hashes or any(str(p) in folders for p in file.resolve().parents):
        return True
    if not file.is_file():
        return False
    with file.open("rb") as content:
        return hashlib.file_digest(content, "sha256").hexdigest() in hashes.values()


def _is_earlier_export(run: Run, file: Path) -> bool:
    """Whether the run still has every result that the file holds, so that none would be lost.

    The run may since have moved, priced more of its quotes, or grown by later dates.
    """
    variables, start = run.results.variables, 0
    derived = derived_variables(variables, run.results.attrs)
    types = {str(name): pa.float64() for name in variables if name not in (*LABELS, "status")}
    try:
        for batch in _read(file, types):
            table = batch.to_pandas(date_as_object=False)
            names, rows = list(table.columns), slice(start, start + len(table))
            if names[: len(LABELS)] != list(LABELS) or names[-1] != "look_ahead":
                return False
            is_done = (table["status"] == "done").to_numpy()
            for name in (name for name in names[:-1] if name not in (*derived, "status")):
                ours = variables[name][rows].to_numpy()
                held = table[name].notna().to_numpy() & (is_done | (name in LABELS))
                if not np.array_equal(table[name][held].to_numpy(ours.dtype), ours[held]):
                    return False
            start = rows.stop
    except (LookupError, TypeError, ValueError, pa.ArrowException):  # of any other table
        return False
    return start > 0


def _read(file: Path, types: Mapping[str, pa.DataType]) -> Iterator[pa.RecordBatch]:
    if file.suffix.lower() == ".csv":
        blocks = pyarrow.csv.ReadOptions(block_size=_BYTES_AT_ONCE)
        cells = pyarrow.csv.ConvertOptions(column_types=types)
        with pyarrow.csv.open_csv(file, blocks, convert_options=cells) as batches:
            yield from batches
    else:
        with pyarrow.parquet.ParquetFile(file) as table:
            yield from table.iter_batches()
