"""Real processes, killed in mid-run. Each run must end with the results of an undisturbed one."""

import os
import signal
import subprocess

import psutil
import pytest
import xarray as xr

from backtest import open_run, run
from tests.markets import simulated_index, simulated_quotes, write_study
from tests.processes import quotes_done, wait_for
from tests.study.test_stages import dates_to_do

DATES = 24


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    index = simulated_index()
    quotes = simulated_quotes(index, range(700, 700 + DATES), days=[364], moneyness=[1])
    return write_study(tmp_path_factory.mktemp("study"), index, quotes)


@pytest.fixture(scope="module")
def undisturbed(study, client):
    return run(study, study.parent / "undisturbed", client)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def under_way(processes, study, out):
    """Start the command, and return it once some dates are saved."""

    def start(*arguments):
        process = processes.start("backtest", "run", study, "--out", out, *arguments)
        wait_for(lambda: quotes_done(out) or process.poll() is not None)
        assert 0 < quotes_done(out) < 2 * DATES, process.said()
        return process

    return start


@pytest.fixture
def ends_well(study, out, client, undisturbed, capsys):
    def check():
        saved = quotes_done(out) // 2
        finished = run(study, out, client)
        assert dates_to_do(capsys) <= DATES - saved
        xr.testing.assert_identical(finished.results, undisturbed.results)
        xr.testing.assert_identical(finished.paths, undisturbed.paths)
        assert not [*out.rglob("*.partial"), *out.glob("*.lock")]

    return check


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_stops_the_run_and_says_how_to_resume(processes, under_way, ends_well, how):
    process = under_way("--workers", 2)
    assert processes.kill(process, how) == 130
    assert "Run the same command to resume" in process.said()
    assert "Traceback" not in process.said()
    ends_well()


@pytest.mark.slow
def test_a_killed_client_leaves_no_worker_and_no_lock(under_way, ends_well, command, study, out):
    process = under_way("--workers", 1)
    status, said, _ = command("status", out)
    assert (status, f"running, as process {process.pid}" in said) == (0, True)
    assert 0 < open_run(out).coverage["quotes"][0] < 2 * DATES
    workers = psutil.Process(process.pid).children()
    process.kill()
    process.wait()
    wait_for(lambda: not any(w.is_running() and w.status() != "zombie" for w in workers))
    assert "It has stopped" in command("status", out)[1]
    ends_well()


@pytest.mark.slow
def test_a_killed_scheduler_ends_the_run(processes, under_way, ends_well):
    scheduler = processes.scheduler()
    processes.worker()
    process = under_way("--scheduler", processes.scheduler_file)
    processes.kill(scheduler)
    assert process.wait(60) == 1
    assert "The scheduler is gone" in process.said()
    assert "Traceback" not in process.said()
    ends_well()


@pytest.mark.slow
def test_all_workers_are_lost_and_one_is_added(processes, under_way, ends_well):
    processes.scheduler()
    worker = processes.worker()
    process = under_way("--scheduler", processes.address)
    processes.kill(worker)
    wait_for(lambda: "Waiting for a worker" in process.said())
    processes.worker()
    assert process.wait(120) == 0
    ends_well()


def test_without_workers_a_run_does_not_wait_for_ever(processes, command, study, out):
    processes.scheduler()
    flags = ("--scheduler", processes.address, "--set", "cluster.wait_seconds=1")
    status, _, err = command("run", study, "--out", out, *flags)
    assert (status, "has had no worker" in err) == (1, True)


def dask_setup(worker):
    """A worker's preload: die once, between writing a chunk of paths and giving it its name."""
    marker, replace = os.environ["DIED"], os.replace

    def replace_or_die(source, target):
        if "variance/c/9/" in str(target) and not os.path.exists(marker):
            os.mkdir(marker)
            os.truncate(source, 1000)
            os.kill(os.getpid(), signal.SIGKILL)
        replace(source, target)

    os.replace = replace_or_die


@pytest.mark.slow
def test_a_worker_is_killed_in_mid_write(processes, under_way, ends_well, tmp_path):
    processes.scheduler()
    processes.worker("--preload", "tests.study.test_faults", DIED=str(tmp_path / "died"))
    assert under_way("--scheduler", processes.address).wait(120) == 0
    assert (tmp_path / "died").exists()
    ends_well()


@pytest.fixture
def small_disk(out):
    out.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=32m", "tmpfs", out]
    if subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("needs the right to mount a tmpfs")
    yield out
    subprocess.run(["umount", "--lazy", out], check=True)


@pytest.mark.slow
def test_a_full_disk_stops_the_run(small_disk, under_way, ends_well):
    process = under_way("--workers", 1)
    with pytest.raises(OSError, match="No space"):
        (small_disk / "filler").write_bytes(bytes(32 << 20))
    assert process.wait(60) == 1
    assert "No space left on device" in process.said()
    assert "Traceback" not in process.said()
    (small_disk / "filler").unlink()
    ends_well()
