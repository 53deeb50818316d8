"""Files on a file system, which other machines may share."""

import errno
import os
import random
import re
import shutil
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

DRAFT = ".partial"  # the ending of a file that is being written; zarr uses it too


def draft_name(name: object) -> str:
    return f"{name}.{uuid.uuid4().hex}{DRAFT}"


def is_draft(name: str) -> bool:
    """One of ours. A run folder may hold a user's files too."""
    return name.endswith(DRAFT) and bool(re.search(r"\.[0-9a-f]{32}$", name.removesuffix(DRAFT)))


def read(name: str) -> bytes | None:
    try:
        with open(name, "rb", buffering=0) as file:
            return file.read()
    except (FileNotFoundError, NotADirectoryError):
        return None


def write(file: Path, content: bytes, confirm: Callable[[], None], synced: bool) -> None:
    with replacing(file, confirm, synced) as draft:
        draft.write(content)


@contextmanager
def replacing(
    file: Path, confirm: Callable[[], None] = lambda: None, synced: bool = True
) -> Iterator[BinaryIO]:
    """Yields a draft that then takes the file's place. If `synced`, no power cut can tear it.

    `confirm` comes after the draft, so whoever then removes all drafts has stopped this write.
    That holds however long this process sleeps in between.
    """
    draft = draft_name(file)
    try:
        with _new_file(draft, confirm) as opened:
            yield opened
            if synced:
                opened.flush()
                os.fsync(opened.fileno())
        confirm()
        _replace(draft, file)
    except BaseException as error:
        with suppress(OSError):
            os.unlink(draft)
        if isinstance(error, FileNotFoundError):
            confirm()  # it may know why the draft is gone
        raise
    if synced and file.suffix == ".json":  # a record such as run.json, on which later files rest
        _sync_folder(file.parent)


def swap(file: Path, old: bytes | None, new: bytes | None) -> bool:
    """Compare and swap, by renaming alone: many shared file systems have no working locks.

    Each contender makes a folder, removes those of the others, compares, and then renames out of
    its folder or into it. Of two contenders at least one sees the other's folder. So either the
    other's rename fails, or it came first and the comparison fails. None waits for a dead one.
    """
    while True:
        mine = Path(draft_name(file))
        mine.mkdir(parents=True)
        try:
            (mine / "new").write_bytes(new or b"")
            _remove_rivals(file, mine)
            if read(str(file)) != old:
                return False
            if new is None:
                _replace(file, mine / "old")
            else:
                _replace(mine / "new", file)
            return True
        except FileNotFoundError:
            time.sleep(random.SystemRandom().uniform(0, 0.02))
        finally:
            shutil.rmtree(mine, ignore_errors=True)


def remove(place: Path) -> None:
    if place.is_dir():
        shutil.rmtree(place)
    else:
        place.unlink(missing_ok=True)


def stamps(folder: str, prefix: str = "") -> Iterator[tuple[str, tuple[int, int]]]:
    """A running writer may remove a draft meanwhile."""
    with suppress(FileNotFoundError, NotADirectoryError), os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_dir():
                yield from stamps(entry.path, f"{prefix}{entry.name}/")
            else:
                with suppress(FileNotFoundError):
                    stat = entry.stat()
                    yield prefix + entry.name, (stat.st_size, stat.st_mtime_ns)


def clock(folder: Path) -> float:
    """The time at the file server."""
    trial = folder / draft_name("trial")
    try:
        with _new_file(str(trial)) as opened:
            return os.fstat(opened.fileno()).st_mtime
    finally:
        trial.unlink(missing_ok=True)


def _remove_rivals(file: Path, mine: Path) -> None:
    for rival in file.parent.glob(f"{file.name}.*{DRAFT}"):
        while rival != mine and rival.exists():
            try:
                remove(rival)
            except OSError as error:  # its owner, or a third contender, may be at it too
                if error.errno not in (errno.ENOENT, errno.ENOTEMPTY):
                    raise


def _new_file(name: str, confirm: Callable[[], None] = lambda: None) -> BinaryIO:
    """Its folder is made if it is missing, which is rare."""
    try:
        return open(name, "wb")
    except FileNotFoundError:
        confirm()
        os.makedirs(os.path.dirname(name), exist_ok=True)
        return open(name, "wb")


def _sync_folder(folder: Path) -> None:
    """This makes a rename last. Windows and some network file systems cannot do it."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _replace(source: str | Path, target: Path) -> None:
    """Windows refuses while a reader has the file open, which is never for long."""
    for seconds in (0.01, 0.1, 1.0):
        with suppress(PermissionError):
            os.replace(source, target)
            return
        time.sleep(seconds)
    os.replace(source, target)
