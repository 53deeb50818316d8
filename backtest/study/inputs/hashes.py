"""What a study's files held when they were read, and whether they have changed since."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from backtest.errors import InputError, RunStopped
from backtest.market.sources import unpacking

Input: TypeAlias = Path | pd.DataFrame


class InputHashes:
    def __init__(self) -> None:
        self.by_role: dict[str, dict[str, str]] = {}
        self._stamps: dict[Path, tuple[int, ...]] = {}

    @contextmanager
    def reading(self, role: str, inputs: list[Input]) -> Iterator[list[str]]:
        """Yields the inputs' SHA-256, and stops the run if a file changes while it is read."""
        files = [file for file in inputs if isinstance(file, Path)]
        stamps = {file: _stamp(file) for file in files}
        try:
            hashes = list(map(_sha256, inputs))
            yield hashes
        except InputError:
            _confirm(stamps)
            raise
        _confirm(stamps)
        self._stamps |= stamps
        names = (str(file) if isinstance(file, Path) else "<DataFrame>" for file in inputs)
        self.by_role.setdefault(role, {}).update(zip(names, hashes, strict=True))

    def changed(self) -> list[Path]:
        return _changed(self._stamps)


def _changed(stamps: dict[Path, tuple[int, ...]]) -> list[Path]:
    return [file for file, stamp in stamps.items() if _stamp(file) != stamp]


def _confirm(stamps: dict[Path, tuple[int, ...]]) -> None:
    if changed := _changed(stamps):
        raise RunStopped(f"{changed[0]} changed while it was read. Wait until it is complete.")


def _stamp(file: Path) -> tuple[int, ...]:
    try:
        found = file.stat()
    except OSError:
        return ()
    return found.st_size, found.st_mtime_ns


def _sha256(source: Input) -> str:
    if isinstance(source, pd.DataFrame):
        rows = pd.util.hash_pandas_object(source).to_numpy().tobytes()
        return hashlib.sha256(repr(list(source)).encode() + rows).hexdigest()
    with unpacking(str(source)), source.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
