"""`run.lock`: only one run writes to a folder at a time.

The holder renews it every few seconds. It has lapsed when its process is known to be dead, or, seen
from another machine, when it has not been renewed for a minute. A holder that was only asleep, and
finds its lock taken, stops.
"""

import json
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace

import psutil

from backtest.errors import InputError, RunStopped
from backtest.store.location import Location

LOCK = "run.lock"
_RENEW_SECONDS, _LAPSE_SECONDS = 10, 60


@dataclass(frozen=True)
class Holder:
    host: str
    pid: int
    started: float  # tells a process from a later one with its number
    renewed: float
    token: str

    def __str__(self) -> str:
        return f"process {self.pid} on {self.host}"

    def is_alive(self) -> bool:
        if self.host != socket.gethostname():
            return time.time() - self.renewed < _LAPSE_SECONDS
        try:
            process = psutil.Process(self.pid)
            is_same = abs(process.create_time() - self.started) < 2
            return is_same and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False


def holder(folder: Location) -> Holder | None:
    """The run that is using the folder."""
    found = _read(folder)
    return found if found and found.is_alive() else None


@dataclass(frozen=True)
class Lock:
    folder: Location
    mine: Holder

    def confirm(self) -> None:
        """Call before each write."""
        if not self._is_held():
            raise RunStopped(f"Another run has taken over {self.folder}, or its lock was removed.")

    def probe(self) -> None:
        """On a worker: is this the same folder, and can it be written to?"""
        try:
            if not self._is_held():
                raise FileNotFoundError("the run's lock is not there")
            trial = self.folder / f"{uuid.uuid4().hex}.probe"
            trial.write(b"")
            trial.remove()
        except Exception as error:
            raise OSError(
                f"cannot write to {self.folder} ({error}). Use a folder that all machines share "
                'under one path, or S3 with credentials on each; or set output.paths = "none".'
            ) from error

    def _is_held(self) -> bool:
        found = _read(self.folder)
        return found is not None and found.token == self.mine.token

    def _renew(self, released: threading.Event) -> None:
        while not released.wait(_RENEW_SECONDS):
            with suppress(Exception):  # the run's own next write will meet the cause, and report it
                if self._is_held():
                    (self.folder / LOCK).write(_content(self.mine))


@contextmanager
def locked(folder: Location) -> Iterator[Lock]:
    process, file = psutil.Process(), folder / LOCK
    mine = Holder(socket.gethostname(), process.pid, process.create_time(), 0, uuid.uuid4().hex)
    if not file.create(_content(mine)):
        time.sleep(0.2)  # a lock that is being created is empty for an instant
        if other := holder(folder):
            raise InputError(
                f"{folder} is in use by {other}. Wait for that run, or stop it. The lock of a run "
                "that died on another machine lapses within a minute."
            )
        file.write(_content(mine))
    lock, released = Lock(folder, mine), threading.Event()
    renewer = threading.Thread(target=lock._renew, args=(released,), daemon=True)
    renewer.start()
    try:
        yield lock
    finally:
        released.set()
        renewer.join()
        with suppress(Exception):  # it will lapse
            if lock._is_held():
                file.remove()


def _content(mine: Holder) -> bytes:
    return json.dumps(asdict(replace(mine, renewed=time.time()))).encode()


def _read(folder: Location) -> Holder | None:
    try:
        return Holder(**json.loads((folder / LOCK).read() or b""))
    except (ValueError, TypeError):
        return None
