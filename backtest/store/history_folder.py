"""The folder of a book's history: a record, a table, a page, and each date's saved figures."""

import json
import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from backtest.errors import InputError
from backtest.store.location import Location, reaching
from backtest.store.manifest import MANIFEST

RECORD, TABLE, PAGE = "history.json", "history.csv", "history.html"

_WRITER = "backtest value --history"
# A spreadsheet runs the first as a formula, and turns the second into a number, a date or a flag.
_FORMULA = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r]")
_VALUE = re.compile(r"[\d\s.,:/%$()+-]+(e[+-]?\d+)?|true|false", re.IGNORECASE)


def refuse_foreign(folder: Location) -> None:
    """The folder may hold other files, but none under our names, and no run: it has a cache too."""
    with reaching(folder):
        if (folder / MANIFEST).exists():
            raise InputError(f"{folder} is a run's folder. Give --out a folder of its own.")
        if _WRITER.encode() not in (folder.read(RECORD) or b""):
            for name in (RECORD, TABLE, PAGE):
                if (folder / name).exists():
                    raise InputError(
                        f"{folder / name} exists, and is not a book's history. Move it, or give "
                        "another folder with --out."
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
    """A name that a spreadsheet would not keep as text gets an apostrophe before it."""
    return f"'{name}" if _FORMULA.match(name) or _VALUE.fullmatch(name) else name
