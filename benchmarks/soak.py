"""Kill a run's processes at random in every stage, and let processes race for a folder's lock.

The study calibrates, stores paths and has several blocks; its market is simulated. It is run again
and again until the kills are used up. A kill follows a write by any process, drawn at random. No
date that was done may be lost, no finished date or fit may be computed again, and every end must be
identical to an undisturbed run's.

Usage: python -m benchmarks.soak [KILLS] [SEED]
"""

import random
import re
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np

from backtest import InputError, open_run
from benchmarks.forked import Forked, SmallCluster
from tests.markets import DIVIDEND, RATE, simulated_chains, simulated_index
from tests.same_runs import assert_same_folders

KILLS, RACES, DATES, FILES = 300, 1000, 24, 8
KILLS_A_STAGE, STALLED_SECONDS = 4, 300  # in one run, on average
STUDY = f"""
data = {{ index = "index.csv", quotes = "quotes", rates = {RATE}, dividends = {DIVIDEND} }}
select = {{ days = [20, 100], contracts = "all" }}
model = {{ source = "quotes" }}
solver = {{ engine = "bsde", paths = 2000 }}
"""

STAGES = {  # by a pattern of their files
    "read": "cache/(series|read)/",
    "clean": "cache/clean/",
    "fit": "cache/calibrate/|fits.zarr/",
    "plan": "cache/plan/",
    "price": "cache/date/|paths.zarr/(spot|variance)/c/",
    "learn": "cache/(smooth|carry|view|learn|apply)/",
    "write": "results.zarr/|run.json|inputs.json",
    "reduce": "cache/(reduce|contracts)/",
    "report": "coverage.zarr/|report.html",
}
VICTIMS = 4 * ("client",) + 3 * ("worker",) + ("scheduler",)


def write_study(folder: Path) -> Path:
    index = simulated_index()
    index.to_csv(folder / "index.csv", index=False)
    quotes = simulated_chains(index, range(800 - DATES, 800), wander=0.02)
    (folder / "quotes").mkdir()
    for number, part in quotes.groupby(np.arange(len(quotes)) * FILES // len(quotes)):
        part.to_csv(folder / f"quotes/{number}.csv", index=False)
    (folder / "study.toml").write_text(STUDY)
    return folder / "study.toml"


class Soak:
    def __init__(self, folder: Path, seed: int) -> None:
        self._study, self._draw = write_study(folder), random.Random(seed)
        self._log, self.cluster = folder / "client.log", SmallCluster(folder / "cluster.log")
        (folder / "writes").touch()
        self._written = (folder / "writes").open()
        self.writes, self.kills = Counter[str](), Counter[tuple[str, str]]()

    def finish(self, out: Path, chances: dict[str, float], most: int) -> None:
        """Start the command until it succeeds. There are no kills beyond the `most` in all."""
        self._finished: dict[Path, int] = {}
        status, done = None, 0
        while status != 0:
            self._log.write_text("")
            status, victim = self._attempt(out, chances, most)
            said = self._log.read_text()
            assert "Traceback" not in said, said
            assert victim or status == 0, said
            with suppress(InputError):  # it has no rows yet
                done, before = int(open_run(out).results["price"].count()), done
                assert done >= before
            if victim == "scheduler":
                self.cluster = SmallCluster(self._log.with_name("cluster.log"))

    def _attempt(self, out: Path, chances: dict[str, float], most: int) -> tuple[int, str | None]:
        where = ("--out", out, "--scheduler", self.cluster.address)
        client, ended_by = Forked(self._log, "backtest", "run", self._study, *where), None
        deadline = time.monotonic() + STALLED_SECONDS
        while client.is_alive():
            assert time.monotonic() < deadline, self._log.read_text()
            time.sleep(0.002)
            for file in self._written.readlines():
                stage = next((k for k, v in STAGES.items() if re.search(v, file)), "other")
                self.writes[stage] += 1
                may_kill = not ended_by and self.kills.total() < most
                if may_kill and self._draw.random() < chances.get(stage, 0):
                    victim = self._draw.choice(VICTIMS)
                    self.kills[stage, victim] += 1
                    if victim == "worker":
                        self.cluster.replace_worker(self._draw.randrange(2))
                    else:
                        (client if victim == "client" else self.cluster).end()
                        ended_by = victim
                    self._check_finished(out)
        self._check_finished(out)
        return client.exitcode, ended_by

    def _check_finished(self, out: Path) -> None:
        """The output of a date or a fit is written once."""
        for stage in ("date", "calibrate"):
            for file in out.glob(f"run.cache/{stage}/*.json"):
                with suppress(FileNotFoundError):
                    written = file.stat().st_mtime_ns
                    assert self._finished.setdefault(file, written) == written, file


def soak(folder: Path, kills: int, seed: int) -> tuple[int, Counter[tuple[str, str]]]:
    """Returns the number of runs, and the kills by stage and victim."""
    soak, runs = Soak(folder, seed), 0
    soak.finish(folder / "undisturbed", {}, 0)
    chances = {name: min(KILLS_A_STAGE / soak.writes[name], 0.5) for name in STAGES}
    while soak.kills.total() < kills:
        runs += 1
        soak.finish(folder / str(runs), chances, kills)
        assert_same_folders(folder / str(runs), folder / "undisturbed")
    soak.cluster.end()
    return runs, soak.kills


if __name__ == "__main__":
    arguments = dict(enumerate(map(int, sys.argv[1:])))
    with tempfile.TemporaryDirectory() as temporary:
        runs, kills = soak(Path(temporary), arguments.get(0, KILLS), arguments.get(1, 0))
        print(f"{runs} runs ended as the undisturbed one, after {kills.total()} kills:")
        for stage in STAGES:
            print(f"  {stage}:", {victim: n for (at, victim), n in kills.items() if at == stage})
        racing = [sys.executable, "-m", "tests.lock_race", f"{temporary}/races", str(RACES)]
        sys.stdout.flush()
        subprocess.run(racing, check=True)
