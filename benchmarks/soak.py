"""Kill a run's processes at random, and compare its end with an undisturbed run's.

Usage: python -m benchmarks.soak [KILLS] [SEED]
"""

import random
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import xarray as xr

from backtest import open_run, run
from benchmarks.scale import simulated_study
from tests.processes import Processes, quotes_done, wait_for


def soak(folder: Path, kills: int, seed: int) -> Counter[str]:
    study, out, dates = folder / "study.toml", folder / "out", 25 * kills
    study.write_text(simulated_study(str(folder), dates))
    draw, killed, saved = random.Random(seed), Counter[str](), 0
    with Processes(folder) as processes:

        def start_client():
            return processes.start(
                "backtest", "run", study, "--out", out, "--scheduler", processes.address
            )

        scheduler = processes.scheduler()
        workers, client = [processes.worker(), processes.worker()], start_client()
        for victim in draw.choices(["worker", "client", "scheduler"], [3, 2, 1], k=kills):
            if draw.random() < 0.7:  # otherwise it may hit the start or the mending
                wait_for(lambda before=saved: quotes_done(out) > before)
            time.sleep(draw.uniform(0, 4))
            assert client.poll() is None, client.said()
            killed[victim] += 1
            if victim == "worker":
                processes.kill(workers.pop(draw.randrange(2)))
                workers.append(processes.worker())
            elif victim == "client":
                processes.kill(client)
                client = start_client()
            else:
                for process in (scheduler, *workers):
                    processes.kill(process)
                assert client.wait(120) in (1, 2), client.said()
                scheduler = processes.scheduler()
                workers, client = [processes.worker(), processes.worker()], start_client()
            saved, before = quotes_done(out), saved
            assert saved >= before, "a finished date was lost"
        assert client.wait() == 0, client.said()

    found, expected = open_run(out), run(study, folder / "undisturbed")
    xr.testing.assert_identical(found.results, expected.results)
    xr.testing.assert_identical(found.paths, expected.paths)
    return killed


if __name__ == "__main__":
    arguments = dict(enumerate(map(int, sys.argv[1:])))
    with tempfile.TemporaryDirectory() as temporary:
        killed = soak(Path(temporary), arguments.get(0, 50), arguments.get(1, 0))
    print(f"Results and paths are identical after these kills: {dict(killed)}")
