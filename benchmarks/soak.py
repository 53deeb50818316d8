"""Kill a run's processes at random, and compare its end with an undisturbed run's.

The first part kills workers, the client and the scheduler of a study that stores paths. The second
kills a calibrated study of whole chains in each of its stages. Both markets are simulated.

Usage: python -m benchmarks.soak [KILLS] [SEED]
"""

import itertools
import random
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np
import xarray as xr

from backtest import open_run, run
from backtest.store.cache import Entry
from backtest.store.location import Location
from benchmarks.large_market import write_market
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
            if draw.random() < 0.7:  # otherwise it may hit the start or the repair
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


def _files(pattern: str) -> Callable[[Path], int]:
    return lambda out: sum(file.suffix != ".partial" for file in out.glob(pattern))


# How far each stage has come. None of these may ever fall.
STAGES: dict[str, Callable[[Path], int]] = {
    "ingest, of files": _files("run.cache/files/*"),
    "ingest, of blocks": _files("run.cache/market/*"),
    "fit": lambda out: max(
        (len(_dates(file)) for file in out.glob("run.cache/fits/" + "?" * 32)), default=0
    ),
    "plan": _files("run.cache/plan/*"),
    "price": quotes_done,
    "learn": _files("results.zarr/adapted_upper/c/*"),
    "reduce": _files("run.cache/sums/*"),
    "report": _files("coverage.zarr/*/c"),
}


def _dates(file: Path) -> np.ndarray:
    return Entry(Location(file)).arrays()["date"]


def soak_stages(folder: Path, seed: int) -> Counter[str]:
    """Each stage is killed twice just after it has saved something, unless it ends before that."""
    study, out, draw = write_market(folder, 24), folder / "out", random.Random(seed)
    text = study.read_text()
    model = text[text.index("[model]") : text.index("adapt = true")]
    study.write_text(text.replace(model, '[model]\nsource = "quotes"\n[uncertainty]\n'))
    killed, saved = Counter[str](), dict.fromkeys(STAGES, 0)
    with Processes(folder) as processes:
        for stage, following in itertools.zip_longest(STAGES, list(STAGES)[1:]):
            for _ in range(2):
                if following and saved[following]:
                    continue
                client = processes.start("backtest", "run", study, "--out", out, "--workers", 2)
                while client.poll() is None and STAGES[stage](out) <= saved[stage]:
                    if following and STAGES[following](out):
                        break
                    time.sleep(0.005)
                time.sleep(draw.uniform(0, 0.05))
                assert client.poll() in (None, 0), client.said()
                killed[stage] += processes.kill(client) != 0
                saved, before = {name: count(out) for name, count in STAGES.items()}, saved
                assert all(saved[name] >= before[name] for name in STAGES), (before, saved)

    found, expected = run(study, out), run(study, folder / "undisturbed")
    for name in ("results", "fits", "coverage"):
        xr.testing.assert_identical(getattr(found, name), getattr(expected, name))
        xr.testing.assert_identical(
            *(xr.open_zarr(r.folder / f"{name}.zarr") for r in (found, expected))
        )
    return killed


if __name__ == "__main__":
    arguments = dict(enumerate(map(int, sys.argv[1:])))
    with tempfile.TemporaryDirectory() as temporary:
        killed = soak(Path(temporary), arguments.get(0, 50), arguments.get(1, 0))
    print(f"Results and paths are identical after these kills: {dict(killed)}")
    with tempfile.TemporaryDirectory() as temporary:
        killed = soak_stages(Path(temporary), arguments.get(1, 0))
    print(f"Results, fits and statistics are identical after these kills: {dict(killed)}")
