"""`run.lock`: only one run writes to a folder at a time.

The lock is taken, renewed and released by compare-and-swap, so a race has one winner. It lapses
when its process is known to be dead, or a minute after its last renewal. Its holder writes only in
the first half of that minute, and later only once it has renewed the lock. So a holder that was
asleep or cut off finds out before it writes.
"""

import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from warnings import warn

from backtest.errors import BacktestWarning, InputError, RunStopped
from backtest.store import s3
from backtest.store.disk import draft_name, is_draft
from backtest.store.location import Location, reaching
from backtest.store.lock_record import LAPSE_SECONDS, Holder

LOCK = "run.lock"
_RENEW_SECONDS, _SECONDS_BETWEEN_LOOKS = 10, 1
_TRIES = 20  # of a swap, which fails only if another process has just changed the lock


def holder(folder: Location) -> Holder | None:
    """The run that is using the folder."""
    found = Holder.parse(folder.read(LOCK))
    return found if found and found.is_alive() else None


@dataclass(frozen=True)
class Permit:
    """A worker's right to write. It ends with the lock of the run that gave it."""

    folder: Location
    token: str

    def confirm(self) -> None:
        found = Holder.parse(self.folder.read(LOCK))
        if found is None or found.token != self.token:
            raise _lost(self.folder)

    def probe(self) -> None:
        """Is this the same folder, and can it be written to?"""
        try:
            self.confirm()
            trial = self.folder / draft_name("trial")
            trial.write(b"")
            trial.remove()
        except Exception as error:
            cause = "the run's lock is not there" if isinstance(error, RunStopped) else error
            raise OSError(
                f"cannot write to {self.folder} ({cause}). Use a folder that all machines share "
                'under one path, or S3 with credentials on each; or set output.paths = "none".'
            ) from error


class Lock:
    """It guards every change that is made through its `folder`, also on a worker."""

    def __init__(self, folder: Location) -> None:
        self.folder = Location(folder.address, guard=self)
        self._file, self._mine = Location(folder.address) / LOCK, Holder.of_this_process()
        self._ahead = folder.clock() - time.time()  # machines' own clocks may disagree
        self._looked, self._is_lost = 0.0, False
        self._one_thread = threading.RLock()
        self.permit = Permit(Location(folder.address), self._mine.token)

    def __reduce__(self) -> tuple[Any, ...]:
        return Permit, (self.permit.folder, self.permit.token)

    def revoke_permits(self) -> None:
        """No task that has been sent so far can write any more."""
        with self._one_thread:
            self._stamp(self._own_content(), uuid.uuid4().hex)
            self.permit = replace(self.permit, token=self._mine.token)

    def confirm(self) -> None:
        with self._one_thread:
            if self._is_lost or abs(time.time() - self._looked) > _SECONDS_BETWEEN_LOOKS:
                self._look()

    def _take(self) -> None:
        for _ in range(_TRIES):
            content = self._file.read()
            if (other := Holder.parse(content)) and other.is_alive(self._now()):
                raise InputError(
                    f"{self.folder} is in use by {other}. Wait for that run, or stop it. The lock "
                    "of a run that died on another machine lapses within a minute."
                )
            if self._stamp(content):
                if content is not None:
                    self._remove_drafts()
                return
        raise OSError(f"{LOCK} cannot be replaced")

    def _look(self) -> None:
        self._own_content()
        for _ in range(_TRIES):
            now = time.time()
            if now + self._ahead - self._mine.renewed < LAPSE_SECONDS / 2:
                self._looked = now
                return
            self._renew()
        raise OSError(f"{LOCK} cannot be renewed")

    def _renew(self) -> None:
        with self._one_thread:
            self._stamp(self._own_content())

    def _keep_renewing(self, released: threading.Event) -> None:
        while not released.wait(_RENEW_SECONDS):
            with suppress(Exception):  # the run's own next write will meet the cause, and report it
                self._renew()

    def _release(self) -> None:
        with suppress(Exception), self._one_thread:  # otherwise it will lapse
            self._file.swap(self._own_content(), None)
        self._is_lost = True

    def _stamp(self, old: bytes | None, token: str = "") -> bool:
        renewed = replace(self._mine, renewed=self._now(), token=token or self._mine.token)
        if is_done := self._file.swap(old, bytes(renewed)):
            self._mine = renewed
        return is_done

    def _own_content(self) -> bytes:
        content = None if self._is_lost else self._file.read()
        found = Holder.parse(content)
        if not (content and found and found.token == self._mine.token):
            self._is_lost = True
            raise _lost(self.folder)
        return content

    def _is_taken(self) -> bool:
        with suppress(Exception):  # the store may be out of reach
            found = Holder.parse(self._file.read())
            return found is not None and found.token != self._mine.token
        return False

    def _remove_drafts(self) -> None:
        """An earlier holder that wakes in the middle of a write can then not finish it."""
        for name in self.folder.files() if self.folder.is_local else ():
            if is_draft(name):
                (self.folder / name).remove()

    def _now(self) -> float:
        return time.time() + self._ahead


@contextmanager
def locked(folder: Location) -> Iterator[Lock]:
    """A fault of the folder is then `RunStopped`. A new folder that stays empty is removed."""
    with reaching(folder):
        new = folder.address if isinstance(folder.address, Path) and not folder.exists() else None
        try:
            with _renewed(folder) as lock, reaching(lock.folder):
                yield lock
        finally:
            if new:
                with suppress(OSError):  # it is not empty
                    new.rmdir()


@contextmanager
def _renewed(folder: Location) -> Iterator[Lock]:
    lock, released = Lock(folder), threading.Event()
    if not (folder.is_local or s3.heeds_conditions(str(folder))):
        warn(
            f"The store of {folder} ignores conditional writes, so two runs that start at once "
            "could both write there. Start one at a time, or upgrade the store.",
            BacktestWarning,
            stacklevel=2,
        )
    lock._take()
    threading.Thread(target=lock._keep_renewing, args=(released,), daemon=True).start()
    try:
        yield lock
    except RunStopped as error:  # a holder that was cut off may first miss its cluster
        if lock._is_taken():
            raise _lost(folder) from error
        raise
    finally:
        released.set()
        lock._release()


def _lost(folder: Location) -> RunStopped:
    return RunStopped(f"Another run has taken over {folder}, or its lock was removed.")
