"""The folder of a book's history: a record, a table, a page, and each date's saved figures."""

import calendar
import json
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import pandas as pd

from backtest.errors import InputError
from backtest.store.cache import CACHE
from backtest.store.location import Location, reaching
from backtest.store.manifest import MANIFEST, SWEEP

RECORD, TABLE, PAGE = "history.json", "history.csv", "history.html"

_WRITER = "backtest value --history"
# A spreadsheet runs the first as a formula, and turns the second into a number, a date or a flag.
_FORMULA = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r']")
_MONTH = "|".join(f"{name[:3]}({name[3:]})?" for name in calendar.month_name[1:])
_VALUE = re.compile(rf"(?i)(?=.*\d)([\d\s.,:/%$()+-]|e(?=[+-]?\d)|{_MONTH})+|true|false")


def positions_in(folder: Location) -> str | None:
    """The file of positions whose history the folder holds, if it holds one."""
    with suppress(ValueError, TypeError, KeyError):
        record = json.loads(folder.read(RECORD) or b"")
        if record["written_by"] == _WRITER:
            return str(record["positions"])
    return None


def refuse_foreign(folder: Location) -> None:
    """The folder may hold other files, but none that a history would replace or remove."""
    with reaching(folder):
        if any((folder / name).exists() for name in (MANIFEST, SWEEP, "zarr.json")):
            raise InputError(f"{folder} holds a run's results. Give --out a folder of its own.")
        if positions_in(folder) is None:
            for file in (folder / name for name in (RECORD, TABLE, PAGE, CACHE)):
                if file.exists() or file.files():
                    raise InputError(
                        f"{file} exists, and is not of a book's history. Move it, or give another "
                        "folder with --out."
                    )


def begin(folder: Location, record: Mapping[str, Any]) -> None:
    """An earlier table and page go, since they may be of other positions."""
    (folder / RECORD).write(
        json.dumps({"written_by": _WRITER, **record}, indent=2).encode() + b"\n"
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
