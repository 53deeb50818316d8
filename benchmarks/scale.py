"""How a run grows with workers and dates, and where the client, scheduler or store is the limit."""

import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

from backtest import run
from backtest.study.tasks.price import PRICE, dated_output
from backtest.variables import OUTPUTS
from benchmarks.measure import Figure
from benchmarks.studies import PAPERS_PARAMETERS, run_study
from cluster import connect

STUDY = """
[data]
index = '{0}/index.csv'
quotes = '{0}/quotes.csv'
rates = 0.02
dividends = 0.01
"""
SLOTS, DATES, SLEEP = 100, 10_000, 0.1


def simulated_study(folder: str, count: int) -> str:
    """One call a day, in a market that never moves, so that every date costs the same."""
    dates = pd.bdate_range("1980-01-01", periods=count + 4)
    index = pd.DataFrame({"date": dates, "close": 100, "rv": 0.03 / 252})
    quotes = pd.DataFrame({"date": dates[4:], "expiry": dates[4:] + pd.Timedelta(days=364)})
    index.to_csv(f"{folder}/index.csv", index=False)
    quotes.assign(kind="call", strike=100, mid=7).to_csv(f"{folder}/quotes.csv", index=False)
    return STUDY.format(folder) + PAPERS_PARAMETERS


def growth() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        few = run_study(simulated_study(folder, 100))
        study = simulated_study(folder, 1000)
        one, two = run_study(study, workers=1), run_study(study)
    source = f"1,000 dates: {one.seconds:.0f} s and {two.seconds:.0f} s"
    yield Figure(
        "Two workers, against one", one.seconds / two.seconds, "times", source, at_least=1.8
    )
    source = f"{two.seconds:.0f} s and {few.seconds:.0f} s"
    yield Figure("1,000 dates, against 100", two.seconds / few.seconds, "times", source, at_most=11)
    memory = two.largest_child_mb, few.largest_child_mb
    source = "{:.0f} MB and {:.0f} MB".format(*memory)
    yield Figure("Their workers' memory", memory[0] / memory[1], "times", source, at_most=1.1)


def stand_in(solver, inputs, checked, write_to, *_):
    """Sleeps in place of pricing, but writes its paths and full results."""
    time.sleep(SLEEP)
    shape, dates = solver.engine.path_shape, inputs.read()["date"].astype("datetime64[D]")
    for slot in write_to.values():
        paths = np.ones((shape.steps + 1, shape.paths), np.float32)
        slot.write(dict.fromkeys(shape.variables, paths))
    return dated_output(dict.fromkeys(OUTPUTS, np.ones(dates.size)), {"date": dates}, {})


def throughput() -> Iterator[Figure]:
    """The whole call of `run`, but for starting the workers."""
    with (
        connect.embedded(2, threads_per_worker=SLOTS // 2) as client,
        mock.patch("backtest.study.tasks.price.PRICE", replace(PRICE, function=stand_in)),
    ):
        for paths in ("none", "all"):
            with tempfile.TemporaryDirectory() as folder:
                study = Path(folder) / "study.toml"
                study.write_text(simulated_study(folder, DATES) + f'[output]\npaths = "{paths}"')
                start = time.perf_counter()
                finished = run(study, folder, client)
                rate = finished.results["upper"].count().item() / (time.perf_counter() - start)
            source = f"{DATES:,} tasks that sleep {SLEEP} s, on {SLOTS} slots"
            yield Figure(f'Dates a second, paths = "{paths}"', rate, "", source, at_least=100)
