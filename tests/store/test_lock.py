"""One writer, always. `tests/testbed` tries the same on a real S3 server."""

import json
import os
import pickle
import socket
import subprocess
import sys
import time
from unittest import mock

import pytest

from backtest import InputError, RunStopped, run
from backtest.store import disk
from backtest.store.location import Location
from backtest.store.lock import LOCK, holder, locked
from tests.lock_race import race
from tests.markets import study_of
from tests.processes import ROOT
from tests.testbed.network import lacking

TAKE = "from backtest.store.lock import *; import sys; locked(Location.of(sys.argv[1])).__enter__()"


@pytest.fixture
def folder(tmp_path):
    return Location(tmp_path)


def edit_lock(folder, **fields):
    (folder / LOCK).write(json.dumps(json.loads(folder.read(LOCK)) | fields).encode())


def later(seconds, clock=time.time):
    return mock.patch("time.time", side_effect=lambda: clock() + seconds)


def test_a_race_has_one_winner(folder):
    assert race(folder, 40).total() == 40


def test_a_swap_that_is_overtaken_after_its_comparison_fails(tmp_path):
    file, replace = tmp_path / "file", disk._replace
    file.write_bytes(b"old")

    def overtaken(source, target):
        with mock.patch.object(disk, "_replace", replace):
            disk.swap(file, b"old", b"quick")
        replace(source, target)

    for new in (b"slow", None):
        file.write_bytes(b"old")
        with mock.patch.object(disk, "_replace", overtaken):
            assert not disk.swap(file, b"old", new)
        assert [*tmp_path.iterdir()] == [file]
        assert file.read_bytes() == b"quick"


def test_another_machines_lock_lapses_and_its_holder_then_stops(folder):
    with locked(folder) as sleeper:
        edit_lock(folder, host="elsewhere", renewed=time.time() - 30)
        with pytest.raises(InputError, match="on elsewhere"), locked(folder):
            pass
        edit_lock(folder, renewed=time.time() - 90)
        with locked(folder) as second:
            (second.folder / "file").write(b"second")
            for change in (lambda file: file.write(b"sleeper"), Location.remove):
                with pytest.raises(RunStopped, match="taken over"):
                    change(sleeper.folder / "file")
    assert folder.files() == {"file": len(b"second")}


def test_a_takeover_is_reported_whatever_the_old_holder_notices_first(folder):
    with pytest.raises(RunStopped, match="scheduler is gone"), locked(folder):
        raise RunStopped("The scheduler is gone.")
    with pytest.raises(RunStopped, match="taken over"), locked(folder):  # noqa: PT012
        edit_lock(folder, token="another run's")
        raise RunStopped("The scheduler is gone.")


def test_a_holder_that_sleeps_in_mid_write_cannot_finish_it(folder):
    replace = disk._replace
    (folder / "mine.partial").write(b"a user's file")

    def asleep(source, target):
        with mock.patch.object(disk, "_replace", replace):
            edit_lock(folder, renewed=0)
            with locked(folder) as second:
                (second.folder / "file").write(b"second")
        replace(source, target)

    with (
        locked(folder) as sleeper,
        mock.patch.object(disk, "_replace", asleep),
        pytest.raises((RunStopped, FileNotFoundError)),
    ):
        (sleeper.folder / "file").write(b"sleeper")
    assert folder.read("file") == b"second"
    assert folder.read("mine.partial")


def test_a_holder_that_was_silent_renews_before_it_writes(folder):
    with locked(folder) as lock, later(100):
        assert not holder(folder)
        (lock.folder / "file").write(b"")
        assert holder(folder)


@pytest.mark.parametrize(("holders", "takers"), [(-3600, 0), (0, 3600)])
def test_a_wrong_clock_takes_no_live_lock(folder, holders, takers):
    with later(holders), locked(folder), later(takers):
        edit_lock(folder, host="elsewhere")
        with pytest.raises(InputError, match="in use"), locked(folder):
            pass


def test_a_container_with_the_same_host_name_takes_no_live_lock(folder):
    if reason := lacking():
        pytest.skip(reason)
    container = ["unshare", "--pid", "--fork", "--mount-proc", sys.executable, "-c", TAKE]
    with locked(folder):
        tried = subprocess.run([*container, str(folder)], cwd=ROOT, capture_output=True, text=True)
    assert f"in use by process {os.getpid()} on {socket.gethostname()}." in tried.stderr


def test_a_worker_may_write_only_while_its_run_holds_the_lock(folder):
    with locked(folder) as lock:
        on_worker = pickle.loads(pickle.dumps(lock.folder / "chunk"))
        on_worker.write(b"in time")
    with locked(folder), pytest.raises(RunStopped):
        on_worker.write(b"too late")
    assert folder.read("chunk") == b"in time"


def test_a_worker_that_sees_another_folder_is_noticed(tmp_path):
    with locked(Location(tmp_path / "ours")) as lock:
        lock.permit.probe()
        with pytest.raises(OSError, match="all machines share"):
            type(lock.permit)(Location(tmp_path / "theirs"), lock.permit.token).probe()


@pytest.mark.slow
def test_every_change_of_a_run_is_guarded(index, quotes, client, tmp_path):
    unguarded, confirm = [], Location.confirm

    def noting(place):
        if tmp_path in place.address.parents and not place.guard:
            unguarded.append(place)
        confirm(place)

    with mock.patch.object(Location, "confirm", noting):
        run(study_of(index, quotes[:8]), tmp_path, client)
        run(study_of(index, quotes[:16]), tmp_path, client)
    assert unguarded == []
    assert (tmp_path / "coverage.zarr").exists()
