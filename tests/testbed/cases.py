"""Runs on the test bed, with and without faults. Each must end with the results of one machine."""

import itertools
import time
from dataclasses import dataclass, field
from pathlib import Path

from backtest import run
from tests.markets import simulated_chains, simulated_index, simulated_quotes, write_study
from tests.processes import wait_for
from tests.testbed.network import command_of, paused
from tests.testbed.services import Bed

_CALIBRATED = '[model]\nsource = "quotes"\n[select]\ncontracts = "all"\n[solver]\nengine = "pde"\n'
_MOST_SECONDS = 600
_NUMBERS = itertools.count()


def write_studies(root, dates, client=None):
    """Two simulated studies by name. Beside each study's folder lies its run on this machine."""
    index, rows = simulated_index(), range(800 - dates, 800)
    markets = {
        "paths": (simulated_quotes(index, rows, days=[364], moneyness=[1]), ""),
        "calibrated": (simulated_chains(index, rows, wander=0.02), _CALIBRATED),
    }
    studies = {}
    for name, (quotes, text) in markets.items():
        (root / name).mkdir()
        studies[name] = write_study(root / name, index, quotes, text)
        run(studies[name], root / f"{name}-run", client)
    return studies


@dataclass
class Trial:
    """One run folder in the bucket."""

    bed: Bed
    study: Path
    name: str = field(default_factory=lambda: f"run{next(_NUMBERS)}")

    def start(self, host=None):
        return self.bed.run(self.study, self.name, host)

    def under_way(self, dates=6):
        """Start, and return once so many dates have their paths."""
        process = self.start()
        wait_for(lambda: len(self.paths()) >= dates or process.poll() is not None, _MOST_SECONDS)
        assert process.poll() is None, process.said()
        return process

    def paths(self):
        return self.bed.files(f"{self.name}/paths.zarr/spot/c")

    def ends(self, process, status=0):
        assert process.wait(_MOST_SECONDS) == status, process.said()
        assert "Traceback" not in process.said(), process.said()
        return process.said()

    def compare(self):
        self.bed.compare(self.name, f"{self.study.parent}-run")


def undisturbed(bed, study):
    """Returns the seconds that the command took."""
    trial, start = Trial(bed, study), time.monotonic()
    trial.ends(trial.start())
    seconds = time.monotonic() - start
    trial.compare()
    return seconds


def packets_lost(bed, study, percent):
    for host in bed.hosts:
        host.lose_packets(percent)
    try:
        return undisturbed(bed, study)
    finally:
        for host in bed.hosts:
            host.heal()


def store_unreachable(bed, study, seconds):
    """The run waits, and needs no resume."""
    trial = Trial(bed, study)
    process = trial.under_way()
    bed.store.cut_off()
    time.sleep(seconds)
    bed.store.heal()
    assert "Waiting for the store" in trial.ends(process)
    trial.compare()


def worker_cut_off(bed, study):
    """It is stuck in a write while its dates go to the others, and comes back in mid-run."""
    trial, worker = Trial(bed, study), bed.workers[0]
    bed.stop_worker(worker)
    unaware = {"DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": f"{_MOST_SECONDS}s"}
    bed.start_worker(worker, "--preload", "tests.testbed.slow_writer", **unaware)
    bed.restore_workers()
    process = trial.start()
    wait_for((worker.folder / "writing").exists, _MOST_SECONDS)
    worker.cut_off()
    (worker.folder / "go").touch()
    chunk = Path((worker.folder / "writing").read_text())
    folder = f"{trial.name}/paths.zarr/{chunk.parent}"

    first = wait_for(lambda: bed.files(folder), _MOST_SECONDS)  # another worker has written it
    with paused(process):  # or the run might end before the worker is back
        time.sleep(1)  # the store's times are in seconds
        worker.cut_off(bed.scheduler, bed.client)
        wait_for(lambda: bed.files(folder) != first)
        worker.heal()
    trial.ends(process)
    trial.compare()
    bed.stop_worker(worker)
    bed.restore_workers()


def client_cut_off(bed, study, seconds):
    """For longer than dask waits. The run stops, and the same command resumes it."""
    trial = Trial(bed, study)
    process = trial.under_way()
    bed.client.cut_off()
    time.sleep(seconds)
    bed.client.heal()
    assert "Run the same command to resume" in trial.ends(process, 1)
    trial.ends(trial.start())
    trial.compare()


def client_replaced(bed, study):
    """Another host resumes once the lock has lapsed. The first returns, and must not write."""
    trial, other = Trial(bed, study), bed.workers[-1]
    first = trial.under_way()
    bed.client.cut_off()
    assert "is in use by" in trial.ends(trial.start(other), 2)
    time.sleep(60)
    before, second = len(trial.paths()), trial.start(other)
    wait_for(lambda: " to do." in second.said() or second.poll() is not None, _MOST_SECONDS)
    bed.client.heal()
    assert "Another run has taken over" in trial.ends(first, 1), first.said()
    trial.ends(second)
    assert len(trial.paths()) > before
    trial.compare()


def client_killed(bed, study):
    """Its lock stays behind, and the same command takes it over at once."""
    trial = Trial(bed, study)
    process = trial.start()
    wait_for(lambda: " to do." in process.said() or process.poll() is not None, _MOST_SECONDS)
    command_of(process).kill()
    process.wait()
    trial.ends(trial.start())
    trial.compare()
