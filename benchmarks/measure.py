"""Clocks, a memory gauge and the R baseline."""

import contextlib
import itertools
import os
import re
import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

import psutil
from threadpoolctl import threadpool_limits

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
_SAMPLES_PER_SEARCH = 10  # a search for children reads every process, at a cost to the command


class Missing(Exception):
    """A benchmark lacks a tool or data."""


@dataclass(frozen=True)
class Figure:
    what: str
    value: float
    unit: str
    source: str
    at_least: float | None = None
    at_most: float | None = None

    def __str__(self) -> str:
        if self.at_least is not None:
            target, met = f"at least {self.at_least:g}", self.value >= self.at_least
        else:
            target, met = f"at most {self.at_most:g}", self.value <= self.at_most
        value = format(self.value, ".3g" if self.value < 100 else ",.0f")
        cells = (self.what, f"{value} {self.unit}".strip(), target, "yes" if met else "NO")
        return f"| {' | '.join(cells)} | {self.source} |"


def seconds(work: Callable[[], object], repeats: int = 7) -> float:
    """The median time, after a first call that compiles."""
    work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def process_pool() -> ProcessPoolExecutor:
    """A process for each core, each on one thread."""
    return ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,))


class Usage(NamedTuple):
    seconds: float
    total_mb: float  # the peak of all processes' resident memory together
    largest_child_mb: float
    own_mb: float  # the peak of the command's first process, as the kernel recorded it
    own_cpu: float  # in seconds
    children_cpu: float


def usage(*command: object, output: Path | None = None) -> Usage:
    """Run a command to its end, and sample the memory of all its processes."""
    start, total, peaks, cpu = time.perf_counter(), 0, {}, {}
    with output.open("w+") if output else tempfile.TemporaryFile("w+") as log:
        process = psutil.Popen(list(map(str, command)), stdout=log, stderr=log)
        family = [process]
        for sample in itertools.count():
            if process.poll() is not None:
                break
            with contextlib.suppress(psutil.Error, OSError):  # a process may end meanwhile
                if sample % _SAMPLES_PER_SEARCH == 0:
                    family = [process, *process.children(recursive=True)]
                total = max(total, sum(member.memory_info().rss for member in family))
                for member in family:
                    peaks[member.pid] = max(peaks.get(member.pid, 0), _peak_bytes(member))
                    cpu[member.pid] = sum(member.cpu_times()[:2])
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.communicate(timeout=0.2)
        if process.returncode:
            log.seek(0)
            raise RuntimeError(f"{command} failed:\n{log.read()}")
    own_mb, own_cpu = peaks.pop(process.pid) / 1e6, cpu.pop(process.pid)
    child_mb, elapsed = max(peaks.values(), default=0) / 1e6, time.perf_counter() - start
    return Usage(elapsed, total / 1e6, child_mb, own_mb, own_cpu, sum(cpu.values()))


def _peak_bytes(process: psutil.Process) -> int:
    """Linux records the peak, which sampling could miss."""
    status = Path(f"/proc/{process.pid}/status")
    found = status.exists() and re.search(r"VmHWM:\s*(\d+)", status.read_text())
    return 1024 * int(found[1]) if found else process.memory_info().rss


@cache
def baseline_seconds() -> float:
    """The paper's scheme in R on one core, for one 2.5-year call."""
    if not shutil.which("Rscript"):
        raise Missing("needs R with earth (Debian: r-cran-earth)")
    command = ["Rscript", Path(__file__).with_name("paper_scheme.R"), "empirical", "2.5"]
    printed = subprocess.check_output(command, text=True, env=os.environ | ONE_THREAD)
    return float(printed.split()[-1])


def market_data() -> Path:
    if not (folder := os.environ.get("BACKTEST_MARKET_DATA")):
        raise Missing("needs BACKTEST_MARKET_DATA")
    return Path(folder).resolve() / "spx"
