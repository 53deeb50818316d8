"""A place on a file system or on S3. Whatever is written there appears whole or not at all."""

import os
import shutil
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, TypeVar
from urllib.parse import urlsplit

import fsspec

from backtest.errors import InputError

T = TypeVar("T")
U = TypeVar("U")

DRAFT = ".partial"  # the ending of a file that is being written; zarr uses it too

UNREADABLE = (FileNotFoundError, ValueError, KeyError, RuntimeError)  # a damaged store
REPAIR = "Run the study again with this folder: only what is missing is computed."


class Damaged(InputError):
    """A file of a run folder does not hold what was written to it."""


@dataclass(frozen=True)
class Location:
    """`address` is an absolute path, or an s3:// URL."""

    address: Path | str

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
        return Location(at / name if isinstance(at, Path) else f"{at}/{name}")

    @property
    def _system(self) -> fsspec.AbstractFileSystem:
        if isinstance(self.address, Path):
            return fsspec.filesystem("file")
        try:
            return fsspec.filesystem("s3", use_listings_cache=False)
        except ImportError as error:
            raise InputError("A run folder on S3 needs s3fs. Install the extra `s3`.") from error

    @property
    def is_local(self) -> bool:
        return isinstance(self.address, Path)

    def read(self, below: str = "") -> bytes | None:
        """This file, or the one `below` it. None if there is no such file."""
        name = f"{self.address}/{below}" if below else str(self.address)
        try:
            if not self.is_local:
                return bytes(self._system.cat_file(name))
            with open(name, "rb", buffering=0) as file:
                return file.read()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def write(self, content: bytes) -> None:
        if not isinstance(self.address, Path):
            self._system.pipe_file(self.address, content)
            return
        draft = f"{self.address}.{uuid.uuid4().hex}{DRAFT}"
        try:
            with _new_file(draft) as file:
                file.write(content)
            _replace(draft, self.address)
        except BaseException:
            Path(draft).unlink(missing_ok=True)
            raise

    def create(self, content: bytes) -> bool:
        """Write the file unless it exists, and say whether that was done."""
        if isinstance(self.address, Path):
            self.address.parent.mkdir(parents=True, exist_ok=True)
        try:
            self._system.pipe_file(str(self), content, mode="create")
        except FileExistsError:
            return False
        return True

    def remove(self) -> None:
        """A file, or a folder of files."""
        if isinstance(self.address, Path) and self.address.is_dir():
            shutil.rmtree(self.address)
        elif isinstance(self.address, Path):
            self.address.unlink(missing_ok=True)
        else:
            for name in self._system.find(self.address):  # `rm` would read the name as a pattern
                self._system.rm_file(name)

    def exists(self) -> bool:
        return bool(self._system.exists(str(self)))

    def files(self) -> dict[str, int]:
        """The size of each file below, by its relative name."""
        return {name: size for name, (size, _) in self.stamps().items()}

    def stamps(self) -> dict[str, tuple[int, object]]:
        """Each file's size, and its time of modification or its ETag."""
        if isinstance(self.address, Path):
            return dict(_local_files(str(self.address)))
        root = self._system._strip_protocol(str(self))
        found = self._system.find(root, detail=True)
        return {k[len(root) + 1 :]: (file["size"], file.get("ETag")) for k, file in found.items()}


def _new_file(name: str) -> BinaryIO:
    """Its folder is made if it is missing, which is rare."""
    try:
        return open(name, "wb")
    except FileNotFoundError:
        os.makedirs(os.path.dirname(name), exist_ok=True)
        return open(name, "wb")


def _replace(draft: str, file: Path) -> None:
    """Windows refuses while a reader has the file open, which is never for long."""
    for seconds in (0.01, 0.1, 1.0):
        with suppress(PermissionError):
            os.replace(draft, file)
            return
        time.sleep(seconds)
    os.replace(draft, file)


def _local_files(folder: str, prefix: str = "") -> Iterator[tuple[str, tuple[int, int]]]:
    """A running writer may remove a draft meanwhile."""
    with suppress(FileNotFoundError, NotADirectoryError), os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_dir():
                yield from _local_files(entry.path, f"{prefix}{entry.name}/")
            else:
                with suppress(FileNotFoundError):
                    stat = entry.stat()
                    yield prefix + entry.name, (stat.st_size, stat.st_mtime_ns)


def for_each(place: Location, function: Callable[[T], U], items: Iterable[T]) -> list[U]:
    """On S3 several at a time, for its latency."""
    if place.is_local:
        return list(map(function, items))
    with ThreadPoolExecutor(16) as pool:
        return list(pool.map(function, items))


def publish_files(files: Mapping[str, bytes], store: Location) -> None:
    """Only files that differ are written, and the metadata last.

    So a store can grow or be repaired in place, and stay readable meanwhile.
    """
    present = store.files()
    for name in sorted(files, key=lambda name: (name.endswith("zarr.json"), name == "zarr.json")):
        content = files[name]
        if present.get(name) != len(content) or (store / name).read() != content:
            (store / name).write(content)
    for name in present:
        if name.endswith(DRAFT):  # its writer was killed
            (store / name).remove()


@contextmanager
def reaching(folder: Location, failure: type[Exception] = InputError) -> Iterator[None]:
    """Turn an error of the file system or of S3 into a `failure` with one clear message."""
    try:
        yield
    except Exception as error:
        if not (isinstance(error, OSError) or "botocore" in type(error).__module__):
            raise
        remedy = (
            "Check that it can be written to, and that its disk has room."
            if folder.is_local
            else "Check the bucket, the AWS credentials and the endpoint."
        )
        cause = getattr(error, "strerror", None) or error
        raise failure(f"Cannot use {folder}: {cause}. {remedy}") from error
