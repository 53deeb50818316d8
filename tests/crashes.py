"""Faults at the file system, in this process and in the test cluster's workers alike.

They use Python's audit events, so they know nothing of how a run opens and renames its files.
"""

import copy
import datetime as dt
import errno
import os
import re
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

from backtest.engines.interface import ChainProblem

CLIENTS = []  # whose workers take part
FULL_DISK = OSError(errno.ENOSPC, "No space left on device")
_COMPILED = (".pyc", ".nbi", ".nbc")  # on a fresh machine, any process may write these
_WATCHERS, _PATCHES = {}, {}


class Killed(BaseException):
    pass


def _audit(event, arguments):
    if event in ("open", "os.rename", "os.mkdir"):
        for watcher in list(_WATCHERS.values()):
            watcher(event, str(arguments[event == "os.rename"]))


sys.addaudithook(_audit)


def _set(name, watcher):
    _WATCHERS.pop(name, None)
    if watcher:
        _WATCHERS[name] = watcher


@contextmanager
def _watching(watcher, here=True):
    for client in CLIENTS:
        client.run(_set, id(watcher), watcher)
    _set(id(watcher), watcher if here else None)
    try:
        yield
    finally:
        _set(id(watcher), None)
        for client in CLIENTS:
            client.run(_set, id(watcher), None)


def on_write(action):
    """Call `action(file)` in whichever process is about to give a written file its name."""

    def watcher(event, file):
        if event == "os.rename" and "run.lock" not in file and not file.endswith(_COMPILED):
            action(file)

    return _watching(watcher)


@contextmanager
def writes():
    """Yields a function that lists the files written so far, each with its writer's process id."""
    with tempfile.NamedTemporaryFile("r") as log:
        name = log.name

        def note(file):
            with open(name, "a") as lines:
                lines.write(f"{os.getpid()} {file}\n")

        def written():
            lines = (line.split(" ", 1) for line in Path(name).read_text().splitlines())
            return [(file, int(process)) for process, file in lines]

        with on_write(note):
            yield written


@contextmanager
def failing_from(pattern, occurrence=1, error=Killed):
    """The nth write to a matching file fails, and so does every later write by any process."""
    with tempfile.NamedTemporaryFile() as counter:
        name, ours = counter.name, os.getpid()

        def fail(file):
            with open(name, "ab", buffering=0) as marks:
                marks.write(b"." if re.search(pattern, file) else b"")
                if marks.tell() >= occurrence:
                    raise copy.copy(error if os.getpid() == ours else FULL_DISK)

        with on_write(fail):
            yield


def hidden_from_workers(folder):
    """As if the workers were on machines that lack the folder."""

    def watcher(event, file):
        if file.startswith(str(folder)):
            raise FileNotFoundError(errno.ENOENT, "No such file or directory", file)

    return _watching(watcher, here=False)


def _patch(name, target, new):
    _PATCHES[name] = mock.patch(target, new)
    _PATCHES[name].start()


def _unpatch(name):
    _PATCHES.pop(name).stop()


@contextmanager
def patched_everywhere(target, new):
    """Like `mock.patch`, in the workers too."""
    for client in CLIENTS:
        client.run(_patch, target, target, new)
    try:
        with mock.patch(target, new):
            yield
    finally:
        for client in CLIENTS:
            client.run(_unpatch, target)


def failing_on(date, error):
    """The pricing of this date raises."""

    def problem_or_error(**problem):
        if problem["seed"][1] == dt.date.fromisoformat(date).toordinal():
            raise error
        return ChainProblem(**problem)

    return patched_everywhere("backtest.study.tasks.price.ChainProblem", problem_or_error)


@contextmanager
def tasks_run(client):
    """Yields a function that lists the (kind, name) of each task that the workers have ended."""
    client.get_task_stream(count=1)  # the first call starts the record
    start = time.time()

    def ended():
        keys = (record["key"] for record in client.get_task_stream(start=start))
        return [(key[0].rpartition("-")[0], key[1]) for key in keys if isinstance(key, tuple)]

    yield ended
