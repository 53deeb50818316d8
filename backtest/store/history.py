"""The folder of a book's history: a record, a table, a page, and each date's saved figures."""

import calendar
import hashlib
import json
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from backtest.errors import InputError
from backtest.store.location import Location, reaching
from backtest.store.manifest import MANIFEST, SWEEP
from backtest.store.parts import CACHE

RECORD, TABLE, PAGE = "history.json", "history.csv", "history.html"

_WRITER, _FORMAT = "backtest value --history", 2
_RUN_INPUTS = ("strike", "spot", "variance", "rate", "dividend", "kappa", "beta", "sd_beta")
# A spreadsheet runs the first as a formula, and turns the second into a number, a date or a flag.
_FORMULA = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r']")
_MONTH = "|".join(f"{name[:3]}({name[3:]})?" for name in calendar.month_name[1:])
_VALUE = re.compile(rf"(?i)(?=.*\d)([\d\s.,:/%$()+-]|e(?=[+-]?\d)|{_MONTH})+|true|false")


def origin_of(run: Path | str, results: xr.Dataset, file: Path) -> dict[str, str]:
    """What a history is made from: the places of the run and the positions, and their hashes.

    A run's hash is of its first quote's inputs, which stay as they are while the run grows.
    """
    first = [float(results[name][0]) for name in _RUN_INPUTS] + [results.attrs["chi"]]
    return {
        "run": str(run),
        "run_sha256": hashlib.sha256(json.dumps(first).encode()).hexdigest(),
        "positions": str(file.resolve()),
        "positions_sha256": hashlib.sha256(file.read_bytes()).hexdigest() if file.is_file() else "",
    }


def refuse_another(folder: Location, origin: Mapping[str, str], overwrite: bool) -> None:
    """Only with `overwrite` is the history of another run, or of other positions, replaced."""
    if overwrite or not (record := _record_in(folder)):
        return
    # The first release recorded no hashes.
    has_same_inputs = record.get("run_sha256", origin["run_sha256"]) == origin["run_sha256"]
    is_in_run = Path(str(folder)).is_relative_to(origin["run"])  # so the two moved together
    is_same_run = has_same_inputs and (record["run"] == origin["run"] or is_in_run)
    is_same_file = (
        record["positions"] == origin["positions"]
        or _from_run_to_positions(record) == _from_run_to_positions(origin)
        or record.get("positions_sha256") == origin["positions_sha256"] != ""
    )
    if not (is_same_run and is_same_file):
        other = (
            f"of {record['positions']}" if is_same_run else f"under another run, {record['run']}"
        )
        raise InputError(
            f"{folder} holds a history {other}. Give another folder with --out, or --overwrite to "
            "replace it."
        )


def _from_run_to_positions(origin: Mapping[str, str]) -> str:
    return os.path.relpath(origin["positions"], origin["run"])


def _record_in(folder: Location) -> dict[str, str] | None:
    with suppress(ValueError, TypeError, KeyError):
        record = json.loads(folder.read(RECORD) or b"")
        if record["written_by"] == _WRITER and record["run"] and record["positions"]:
            return record
    return None


def keep_first_format(folder: Location) -> bool:
    """Copy a history of format 1, whose prudent values no later release can make again.

    Returns whether the folder holds one.
    """
    record = _record_in(folder)
    if record is None or "format" in record:
        return False
    for name in (RECORD, TABLE, PAGE):
        copy = folder / name.replace(".", "-format-1.")
        if (content := folder.read(name)) and not copy.exists():
            copy.write(content)
    return True


def refuse_foreign(folder: Location) -> None:
    """The folder may hold other files, but none that a history would replace or remove."""
    with reaching(folder):
        if any((folder / name).exists() for name in (MANIFEST, SWEEP, "zarr.json")):
            raise InputError(f"{folder} holds a run's results. Give --out a folder of its own.")
        if _record_in(folder) is None:
            for file in (folder / name for name in (RECORD, TABLE, PAGE, CACHE)):
                if file.exists() or file.files():
                    raise InputError(
                        f"{file} exists, and is not of a book's history. Move it, or give another "
                        "folder with --out."
                    )


def begin(folder: Location, record: Mapping[str, Any]) -> None:
    """An earlier table and page go, since they may be of other positions."""
    (folder / RECORD).write(
        json.dumps({"written_by": _WRITER, **record, "format": _FORMAT}, indent=2).encode() + b"\n"
    )
    for name in (TABLE, PAGE):
        (folder / name).remove()


def write_table(folder: Location, history: pd.DataFrame) -> None:
    text = history.assign(book=history["book"].map(_as_text)).to_csv(
        index=False, date_format="%Y-%m-%d", lineterminator="\r\n"
    )
    # Excel reads UTF-8 only after a byte order mark.
    (folder / TABLE).write(text.encode("ascii" if text.isascii() else "utf-8-sig", "replace"))


def _as_text(name: str) -> str:
    """A name that a spreadsheet would not keep as text gets an apostrophe before it.

    So does one that starts with an apostrophe, which keeps different names different.
    """
    return f"'{name}" if _FORMULA.match(name) or _VALUE.fullmatch(name) else name
