"""`run.cache`: the outputs of tasks, each written once under a key made from all that it rests on.

A part is a summary, which is JSON, and any tables of arrays. Each is a file with its own checksum.
The summary is written last, so it marks the part as done. Parts are no part of the folder's format.
"""

import hashlib
import json
import os
import zlib
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from numcodecs import Zstd

from backtest.arrays import Columns
from backtest.store.location import REPAIR, Damaged, Location, for_each

CACHE = "run.cache"
_SUMMARY = "json"

Keeps = Literal["parts", "summaries", "nothing"]  # of a stage, once a run has finished


def digest(*values: object) -> str:
    return hashlib.sha256(json.dumps(values, default=str).encode()).hexdigest()[:32]


class Output(NamedTuple):
    """What a task returns. `tables` may be a generator that completes the `summary` as it goes."""

    summary: Any = None
    tables: Iterable[tuple[str, Mapping[str, Any]]] = ()
    is_flawed: bool = False  # some of the work failed, so a later run must do it again


@dataclass(frozen=True)
class Part:
    """`files` travel with it, by name: to the client, or to a worker that cannot see the folder."""

    place: Location
    files: Mapping[str, bytes] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, place: Location, output: Output, saves: bool = True, level: int = 1) -> "Part":
        """Unless it `saves`, it holds all its files. `level` is that of Zstandard."""
        part, files, checksums = cls(place), {}, {}
        for name, table in output.tables:
            content = _packed(table, Zstd(level))
            checksums[name] = f"{content[:8].decode()}-{len(content)}"
            if saves:
                part.save({name: content})
            else:
                files[name] = content
        summary = {_SUMMARY: _checked(json.dumps([output.summary, checksums]).encode())}
        if saves:
            part.save(summary)
        return cls(place, files | summary)

    def __reduce__(self) -> tuple[Any, ...]:
        return Part, (self.place, self.files)

    def save(self, files: Mapping[str, bytes]) -> None:
        for name, content in files.items():
            self.file(name).unsynced.write(content)

    def file(self, name: str = _SUMMARY) -> Location:
        return self.place.with_ending(f".{name}")

    @cached_property
    def key(self) -> str:
        folder, name = os.path.split(self.place.address)
        return f"{os.path.basename(folder)}/{name}"

    @property
    def summary(self) -> Any:
        return self._head[0]

    @property
    def checksums(self) -> dict[str, str]:
        """Of each table."""
        return self._head[1]

    def table(self, name: str, columns: Collection[str] | None = None) -> Columns:
        """Those of the `columns` that it has, or all."""
        content = self._read(name)
        end = content.index(b"\n")
        start, table = end + 1, {}
        for column, (dtype, shape, size) in json.loads(content[8:end]).items():
            if columns is None or column in columns:
                values = np.empty(shape, dtype)
                if size:
                    packed = memoryview(content)[start : start + size]
                    Zstd().decode(packed, out=values.ravel().view(np.uint8))
                table[column] = values.astype(object) if values.dtype.kind == "U" else values
            start += size
        return table

    def fetched(self, table: str | None = None) -> "Part":
        """With the file of this table, or with all its files."""
        names = [*self.checksums, _SUMMARY] if table is None else [table]
        return replace(self, files={name: self._read(name) for name in names})

    def with_summary(self) -> "Part":
        return self.fetched(_SUMMARY)

    @cached_property
    def _head(self) -> Any:
        return json.loads(self._read(_SUMMARY)[8:])

    def _read(self, name: str) -> bytes:
        content = self.files.get(name) or self.file(name).read() or b""
        if not _is_intact(content):
            raise Damaged(f"{self.file(name)} is missing or damaged. {REPAIR}")
        return content


class Cache:
    """A folder's parts, by keys such as "date/1f0a...". If it `searches`, damaged ones go."""

    def __init__(self, folder: Location, searches: bool = False) -> None:
        self.place = folder / CACHE
        self._listed, self._kept = set(self.place.files()), dict[str, Keeps]()
        if searches:
            self._remove([*filter(None, for_each(self.place, self._if_damaged, self._listed))])
        self._at_first = frozenset(self._listed)

    def has(self, key: str) -> bool:
        return f"{key}.{_SUMMARY}" in self._listed

    def find(self, key: str) -> Part | None:
        """The part, if its summary is intact."""
        with suppress(Damaged):
            return Part(self.place / key).with_summary() if self.has(key) else None
        return None

    def has_tables(self, part: Part) -> bool:
        return all(f"{part.key}.{name}" in self._listed for name in part.checksums)

    def keep(self, key: str, what: Keeps = "parts") -> None:
        self._kept[key] = what

    def add(self, part: Part, keeps: Keeps = "parts") -> None:
        """Note a part that has been written."""
        self._listed.update(f"{part.key}.{name}" for name in (*part.checksums, _SUMMARY))
        self.keep(part.key, keeps)

    def put(self, key: str, summary: Any) -> None:
        self.add(Part.of(self.place / key, Output(summary)))

    def adopt(self, part: Part) -> None:
        """Keep a part, which is copied if only another cache has it."""
        if not ((own := self.find(part.key)) and self.has_tables(own) and own.files == part.files):
            Part(self.place / part.key).save(part.fetched().files)
        self.add(part)

    def remove_tables(self, part: Part) -> None:
        self._remove(self._listed & {f"{part.key}.{name}" for name in part.checksums})

    def remove_unused(self) -> None:
        def is_used(name: str) -> bool:
            key, _, table = name.rpartition(".")
            keeps = self._kept.get(key)
            return keeps == "parts" or (keeps == "summaries" and table == _SUMMARY)

        self._remove([name for name in self.place.files() if not is_used(name)])

    def restore(self) -> None:
        """Remove what has been written since the start."""
        self._remove(self.place.files().keys() - self._at_first)

    def _if_damaged(self, name: str) -> str | None:
        return None if _is_intact(self.place.read(name) or b"") else name

    def _remove(self, names: Collection[str]) -> None:
        self._listed.difference_update(names)
        for_each(self.place, lambda name: (self.place / name).remove_file(), names)


def _packed(table: Mapping[str, Any], codec: Zstd) -> bytes:
    """A checksum, a line of JSON, and each array compressed by itself."""
    layout, arrays = {}, []
    for name, given in table.items():
        values = np.ascontiguousarray(given)
        values = values.astype(str) if values.dtype == object else values
        arrays.append(codec.encode(values.ravel().view(np.uint8)) if values.size else b"")
        layout[name] = (values.dtype.str, np.shape(given), len(arrays[-1]))
    return _checked(b"".join([json.dumps(layout).encode(), b"\n", *arrays]))


def _checked(body: bytes) -> bytes:
    return b"%08x" % zlib.crc32(body) + body


def _is_intact(content: bytes) -> bool:
    return len(content) > 8 and content[:8] == b"%08x" % zlib.crc32(memoryview(content)[8:])
