"""Years of chains of today's size, on the simulated market of `large_market`."""

import sys
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from backtest import open_run
from benchmarks.large_market import write_market
from benchmarks.measure import Figure, Usage, baseline_seconds, seconds, usage
from benchmarks.studies import BACKTEST

FEW, MANY = 75, 750
# A user's own grouping: by weekday and by five buckets of the mid, for all quotes or for the puts.
GROUPING = """
import sys
import numpy as np
import backtest

results = backtest.open_run(sys.argv[1]).results
if sys.argv[2] == "puts":
    results = results.isel(quote=results["kind"] == "put")
price = np.digitize(results["mid"], [1, 10, 100, 1000])
found = backtest.coverage(results, by=[results["date"].dt.weekday, price])
assert found["quotes"].sel(band="bounds").sum() == results.sizes["quote"]
"""


class Measured(NamedTuple):
    run: Usage
    quotes: int
    one_more_date: Usage
    seconds_to_open: float
    groupings: dict[str, Usage]
    bytes_a_quote: float


@cache
def measured(dates: int, workers: int = 2) -> Measured:
    """The market has one date more, which is held back until the run has finished."""
    with tempfile.TemporaryDirectory() as folder:
        study, out = write_market(Path(folder), dates + 1), Path(folder) / "out"
        last_file = max(study.with_name("quotes").iterdir())
        month = pd.read_parquet(last_file)
        month[month["date"] < month["date"].max()].to_parquet(last_file, index=False)
        command = (*BACKTEST, "run", study, "--out", out, "--workers", workers)
        whole, quotes = usage(*command), open_run(out).results.sizes["quote"]
        size = sum(file.stat().st_size for file in out.rglob("*"))
        month.to_parquet(last_file, index=False)
        added, opening = usage(*command), seconds(lambda: open_run(out), 1)
        script = (sys.executable, "-c", GROUPING, out)
        groupings = {subset: usage(*script, subset) for subset in ("quotes", "puts")}
        return Measured(whole, quotes, added, opening, groupings, size / quotes)


def large_run() -> Iterator[Figure]:
    unit, few, many = baseline_seconds(), measured(FEW).run, measured(MANY)
    used = many.run
    source = f"{used.seconds:.0f} s against {unit:.0f} s"
    yield Figure(f"{many.quotes:,} quotes", used.seconds / unit, "R dates", source, at_most=2.2)
    yield Figure("The client's peak memory", used.own_mb, "MB", "", at_most=1000)
    source = f"{few.own_mb:.0f} MB"
    yield Figure(f"Against {FEW} dates", used.own_mb / few.own_mb, "times", source, at_most=1.25)
    yield Figure("A worker's peak memory", used.largest_child_mb, "MB", "", at_most=600)
    busy = used.children_cpu / used.own_cpu
    source = f"{used.own_cpu:.0f} s against {unit:.0f} s; the workers took {busy:.0f} times as much"
    yield Figure("The client's CPU time", used.own_cpu / unit, "R dates", source, at_most=0.25)
    yield Figure("The finished folder", many.bytes_a_quote, "bytes a quote", "", at_most=360)
    added = many.one_more_date
    source = f"{added.seconds:.1f} s, in {added.own_mb:.0f} MB"
    source += f"; open_run takes {many.seconds_to_open:.2f} s"
    yield Figure("One more date", added.seconds / unit, "R dates", source, at_most=0.2)


def large_grouping() -> Iterator[Figure]:
    """In a fresh process, with its imports and the making of the labels."""
    unit = baseline_seconds()
    for subset, used in measured(MANY).groupings.items():
        what, source = (
            f"Its {subset} by a user's grouping",
            f"{used.seconds:.0f} s against {unit:.0f} s",
        )
        yield Figure(what, used.seconds / unit, "R dates", source, at_most=0.5)
        yield Figure("The peak memory for that", used.own_mb, "MB", "", at_most=1000)


def large_speedup() -> Iterator[Figure]:
    two, one = measured(MANY).run.seconds, measured(MANY, workers=1).run.seconds
    source = f"{MANY} dates: {one:.0f} s and {two:.0f} s"
    yield Figure("Two workers, against one", one / two, "times", source, at_least=1.8)
