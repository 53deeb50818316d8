"""A place on a file system or on S3. Whatever is written there appears whole or not at all."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Protocol, TypeVar
from urllib.parse import urlsplit

from backtest.errors import InputError, RunStopped, is_full_disk
from backtest.store import disk, s3
from backtest.store.disk import is_draft

T = TypeVar("T")
U = TypeVar("U")

UNREADABLE = (FileNotFoundError, ValueError, KeyError, RuntimeError)  # a damaged store
REPAIR = "Run the study again with this folder: only what is missing is computed."


class Damaged(InputError):
    """A file of a run folder does not hold what was written to it."""


class Guard(Protocol):
    def confirm(self) -> None:
        """Raise, unless the folder may still be changed."""


@dataclass(frozen=True)
class Location:
    """`address` is an absolute path, or an s3:// URL. The `guard` is asked before each change."""

    address: Path | str
    guard: Guard | None = field(default=None, compare=False, repr=False)
    is_synced: bool = field(default=True, compare=False, repr=False)

    @classmethod
    def of(cls, place: str | os.PathLike[str]) -> "Location":
        text = os.fspath(place)
        if "://" not in text:
            return cls(Path(text).expanduser().resolve())
        url = urlsplit(text)
        if (
            url.scheme != "s3"
            or not url.netloc
            or url.query
            or "@" in url.netloc
            or ":" in url.netloc
        ):
            raise InputError(  # without the URL, which may hold a secret
                "A run folder is a path, or a URL s3://bucket/folder. Credentials and endpoints "
                "come from the usual AWS variables or files, never from the URL."
            )
        return cls(text.rstrip("/"))

    def __str__(self) -> str:
        return str(self.address)

    def __truediv__(self, name: str) -> "Location":
        at = self.address
        return Location(at / name if isinstance(at, Path) else f"{at}/{name}", self.guard)

    def with_ending(self, ending: str) -> "Location":
        text = f"{self.address}{ending}"
        return Location(Path(text) if self.is_local else text, self.guard)

    @property
    def is_local(self) -> bool:
        return isinstance(self.address, Path)

    def read(self, below: str = "") -> bytes | None:
        """This file, or the one `below` it. None if there is no such file."""
        name = f"{self.address}/{below}" if below else str(self.address)
        return disk.read(name) if self.is_local else s3.read(name)

    @property
    def unsynced(self) -> "Location":
        """For a file whose damage the next run notices and repairs: a write waits for no disk."""
        return replace(self, is_synced=False)

    def write(self, content: bytes) -> None:
        if isinstance(self.address, Path):
            disk.write(self.address, content, self.confirm, self.is_synced)
        else:
            s3.write(self.address, content, self.confirm)

    def swap(self, old: bytes | None, new: bytes | None) -> bool:
        """Change the file only if it holds `old`, and say whether it did. None is no file.

        Of several processes that try at once, on any machines, at most one succeeds.
        """
        if isinstance(self.address, Path):
            return disk.swap(self.address, old, new)
        return s3.swap(self.address, old, new)

    def remove(self) -> None:
        """A file, or a folder of files."""
        if isinstance(self.address, Path):
            self.confirm()
            disk.remove(self.address)
        else:
            urls = [str(self / name if name else self) for name in self.files()]
            for_each(self, lambda url: s3.remove(url, self.confirm), urls)

    def remove_file(self) -> None:
        """Like `remove`, but on S3 it needs no listing."""
        if isinstance(self.address, Path):
            self.remove()
        else:
            s3.remove(self.address, self.confirm)

    def exists(self) -> bool:
        return self.address.exists() if isinstance(self.address, Path) else s3.exists(self.address)

    def files(self) -> dict[str, int]:
        """The size of each file below, by its relative name."""
        return {name: size for name, (size, _) in self.stamps()}

    def stamps(self) -> Iterable[tuple[str, tuple[int, object]]]:
        """Each file's name, with its size and its time of modification or its ETag."""
        return disk.stamps(str(self)) if self.is_local else s3.stamps(str(self)).items()

    def clock(self) -> float:
        """The time that this folder's server gives a new file."""
        if isinstance(self.address, Path):
            return disk.clock(self.address)
        return s3.clock(self.address)

    def confirm(self) -> None:
        """Raise, unless the folder may still be changed."""
        if self.guard:
            self.guard.confirm()


def for_each(place: Location, function: Callable[[T], U], items: Iterable[T]) -> list[U]:
    """On S3 several at a time, for its latency."""
    if place.is_local:
        return list(map(function, items))
    with ThreadPoolExecutor(s3.AT_ONCE) as pool, s3.RETRIER.until_interrupted():
        return list(pool.map(function, items))


def update_files(files: Mapping[str, bytes], store: Location) -> None:
    """Only files that differ are written, and the metadata last.

    So a store can grow or be repaired in place, and stay readable meanwhile.
    """

    def update(name: str) -> None:
        if store.read(name) != (content := files[name]):
            (store / name).unsynced.write(content)

    for_each(store, update, [name for name in files if not name.endswith("zarr.json")])
    for_each(store, update, [name for name in files if name.endswith("/zarr.json")])
    for_each(store, update, [name for name in files if name == "zarr.json"])


def remove_drafts(store: Location) -> None:
    """Those that killed writers have left."""
    for name in filter(is_draft, store.files()):
        (store / name).remove_file()


def is_io_error(error: BaseException) -> bool:
    return isinstance(error, OSError) or "botocore" in type(error).__module__


@contextmanager
def reaching(folder: Location) -> Iterator[None]:
    """Turn an error of the file system or of S3 into one clear message.

    A full disk is no bad input, nor is any fault of a folder whose lock is held: the same command
    can go on later.
    """
    try:
        yield
    except Exception as error:
        if not is_io_error(error):
            raise
        remedy = (
            "Check that it can be written to, and that its disk has room."
            if folder.is_local
            else "Check the bucket, the AWS credentials and the endpoint."
        )
        cause = getattr(error, "strerror", None) or error
        failure = RunStopped if folder.guard or is_full_disk(error) else InputError
        raise failure(f"Cannot use {folder}: {cause}. {remedy}") from error
