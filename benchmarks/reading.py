"""Ten million simulated quotes from one CSV file."""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from backtest.market.calendars import WEEKDAYS
from backtest.store.location import Location
from backtest.store.parts import Part
from backtest.study.settings.loading import load_study
from backtest.study.settings.sections import Select
from backtest.study.tasks.read import Input, read_quotes
from benchmarks.measure import Figure, seconds, usage


def write_quotes(file: Path, dates: int) -> None:
    """4,000 quotes a date, with OptionMetrics' columns, calls and puts in turn."""
    day, life, strike, put = (a.ravel() for a in np.indices((dates, 20, 100, 2), np.int32))
    date = np.busday_offset("2005-01-03", day)
    bid = np.random.default_rng(0).integers(0, 40_000, day.size)
    columns = {
        "secid": np.full(day.size, 108105),
        "date": date,
        "exdate": np.busday_offset(date, 20 * (life + 1)),
        "cp_flag": pa.array(["C", "P"]).take(put),
        "strike_price": 1_000_000 + 25_000 * strike,
        "best_bid": bid / 100,
        "best_offer": (bid + 50) / 100,
        "volume": bid % 977,
        "open_interest": bid % 4999,
    }
    pyarrow.csv.write_csv(pa.table(columns), file, pyarrow.csv.WriteOptions(quoting_style="none"))


def load(file: str | Path, **select: object) -> None:
    """As a run does: into pieces by month, on disk."""
    study, given = load_study({"data": {"quotes": file, "index": file}}), Input.of(Path(file))
    with tempfile.TemporaryDirectory() as folder:
        output = read_quotes(given, study, WEEKDAYS, Select(**select), (None, []))
        Part.of(Location.of(folder) / "part", output)


def large_file() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        small, large = Path(folder) / "small.csv", Path(folder) / "large.csv"
        write_quotes(small, 250)
        write_quotes(large, 2500)
        bare = seconds(lambda: pyarrow.csv.read_csv(large), 3)
        ours, tenth = (seconds(lambda file=file: load(file), 3) for file in (large, small))
        code = f"from benchmarks.reading import load; load({str(large)!r}, {{}})"
        whole, month = (
            usage(sys.executable, "-c", code.format(keys)).total_mb
            for keys in ("", "end='2005-01-31'")
        )
    source = f"{ours:.2f} s against {bare:.2f} s"
    yield Figure("Ten million quotes, against pyarrow", ours / bare, "times", source, at_most=3)
    yield Figure(
        "The same, against one million", ours / tenth, "times", f"{tenth:.2f} s", at_most=11
    )
    yield Figure(
        "Their peak memory", whole, "MB", f"{month:.0f} MB if one month is selected", at_most=2000
    )
