"""Whole commands on 16 workers.

A machine with fewer cores needs a tool that gives each process a slow core of its own, and scales
the time. BACKTEST_MANY_CORES is its command, up to the one to run. It prints "N s on 16 workers".
"""

import os
import re
import shlex
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from dask.system import CPU_COUNT

from benchmarks.large_market import write_market
from benchmarks.measure import Figure, Missing, baseline_seconds, market_data, usage
from benchmarks.studies import BACKTEST, CALIBRATED, CHAIN
from benchmarks.sweeps import EULER, SWEEP, WEEKLY

WORKERS = 16


def seconds_for(study: Path) -> float:
    command = [*BACKTEST, "run", str(study), "--out", f"{study}.out", "--workers", str(WORKERS)]
    if CPU_COUNT > WORKERS:
        return usage(*command).seconds
    if not (tool := shlex.split(os.environ.get("BACKTEST_MANY_CORES", ""))):
        raise Missing(f"needs {WORKERS + 1} cores, or BACKTEST_MANY_CORES")
    printed = subprocess.run([*tool, *command], capture_output=True, text=True, check=True).stdout
    return float(re.findall(rf"([\d.]+) s on {WORKERS} workers", printed)[-1])


def sixteen_workers() -> Iterator[Figure]:
    chain = CHAIN.format(market_data())
    texts = {
        "The calibrated S&P 500 study": chain + CALIBRATED,
        "A sweep of 12 variants": chain.replace("[select]", WEEKLY) + EULER + SWEEP,
    }
    with tempfile.TemporaryDirectory() as folder:
        studies = {"750 large dates": (write_market(Path(folder), 750), 0.65)}
        for number, (what, text) in enumerate(texts.items()):
            (study := Path(folder, f"{number}.toml")).write_text(text)
            studies[what] = study, 0.7
        for what, (study, target) in studies.items():
            taken, unit = seconds_for(study), baseline_seconds()
            source = f"{taken:.1f} s against {unit:.0f} s"
            yield Figure(f"{what}, on 16 workers", taken / unit, "R dates", source, at_most=target)
