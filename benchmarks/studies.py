"""Whole commands on two workers."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import xarray as xr

from backtest import Run, open_run
from backtest.bands import BANDS
from backtest.engines.choice import cross_check_tolerance as tolerance
from backtest.report.writing import write_report
from backtest.results.run import open_lazily
from benchmarks.measure import Figure, Usage, baseline_seconds, market_data, seconds, usage

BACKTEST = (sys.executable, "-m", "backtest")
CHAIN = """
[data]
index = '{0}/oxford-man-v02.csv'
quotes = '{0}/options-2003-2015.parquet'
rates = '{0}/treasury-1990-2022.csv'
dividends = '{0}/shiller.csv'
[select]
contracts = "all"
[solver]
engine = "pde"
"""
PAPERS_PARAMETERS = """
[index]
overnight = false
[model]
kappa = 4.59
theta = 0.0307
sigma = 0.775
rho = -0.274
[uncertainty]
sd_kappa = 1.395
sd_beta = 0.0269
corr = 0.621
"""
REFERENCE_COVERAGE = [0.074, 0.257, 0.475, 0.724, 0.853, 0.876]  # by maturity, with those
REFERENCE_SCORE = 736
MARCH = "[select]\nstart = 2012-03-01\nend = 2012-03-31"
CALIBRATED = """
[model]
source = "quotes"
[uncertainty]
adapt = true
"""


def run_study(text: str, workers: int = 2, within: str | None = None) -> Usage:
    with tempfile.TemporaryDirectory() as temporary:
        study = Path(within or temporary) / "study.toml"
        study.write_text(text)
        return usage(*BACKTEST, "run", study, "--out", study.parent, "--workers", workers)


def calibrated_into(folder: Path, text: str, *settings: str) -> Run:
    """With calibration and the conformal band."""
    return run_into(folder, text + CALIBRATED, *settings)


def run_into(folder: Path, text: str, *settings: str) -> Run:
    """Run a study of the market data, or resume it."""
    folder.mkdir(parents=True, exist_ok=True)
    study = folder.with_suffix(".toml")
    study.write_text(text.format(market_data()), "utf-8")
    changes = [f"--set={setting}" for setting in settings]
    subprocess.run([*BACKTEST, "run", study, "--out", folder, *changes], check=True, stdout=2)
    return open_run(folder)


def worker_memory() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        used = usage(*BACKTEST, "demo", "--out", folder, "--workers", 2)
    source = f"the demo, which took {used.seconds:.0f} s"
    yield Figure("A worker's peak memory", used.largest_child_mb, "MB", source, at_most=600)


def chain() -> Iterator[Figure]:
    for what, more, most in (
        ("given parameters", PAPERS_PARAMETERS, 0.7),
        ("walk-forward", "", 1.3),
    ):
        with tempfile.TemporaryDirectory() as folder:
            used, unit = (
                run_study(CHAIN.format(market_data()) + more, within=folder),
                baseline_seconds(),
            )
            found = open_run(folder).coverage.sel(band="bounds")
            if more:
                yield _report(folder)
        source = f"{used.seconds:.0f} s against {unit:.0f} s"
        source += "; covers {coverage:.1%}, width {width:.0f}, score {score:.0f}".format_map(found)
        yield Figure(
            f"756,268 quotes, {what}", used.seconds / unit, "R dates", source, at_most=most
        )
        yield Figure("Their peak memory", used.total_mb / 1e3, "GB", "all processes", at_most=3)
        if more:
            gap = np.abs(found["coverage_by_maturity"].values - REFERENCE_COVERAGE).max()
            yield Figure("Their coverage, off by", gap, "", "at the worst maturity", at_most=0.01)
            gap = abs(found["score"].item() / REFERENCE_SCORE - 1)
            yield Figure("Their score, off by", 100 * gap, "%", "the reference's", at_most=1)


def simulated_month() -> Iterator[Figure]:
    """The PDE engine's results for the same quotes judge the simulation's."""
    study = CHAIN.format(market_data()).replace("[select]", MARCH) + PAPERS_PARAMETERS
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as other:
        used = run_study(study.replace('"pde"', '"bsde"'), within=folder)
        run_study(study, within=other)
        run, exact = open_run(folder), open_run(other).results
        found, stored = run.results, run.paths["expiry"].count().item()
    source = f"{used.seconds:.0f} s against {baseline_seconds():.0f} s; {stored} sets of paths"
    what, ratio = (
        f"{found.sizes['quote']:,} quotes by simulation",
        used.seconds / baseline_seconds(),
    )
    yield Figure(what, ratio, "R dates", source, at_most=1)
    allowed = tolerance(exact["upper"].values - exact["lower"].values, exact["spot"].values)
    worst = max(
        (abs(found[side] - exact[side]) / allowed).max().item() for side in ("lower", "upper")
    )
    yield Figure("Their worst error", worst, "tolerances", "the PDE engine", at_most=1)


@cache
def calibrated_run() -> tuple[Usage, Run]:
    """Its results are in memory, and its folder is gone."""
    with tempfile.TemporaryDirectory() as folder:
        used = run_study(CHAIN.format(market_data()) + CALIBRATED, within=folder)
        run = open_run(folder)
        run.results.load()
    return used, run


def calibrated() -> Iterator[Figure]:
    used, run = calibrated_run()
    source = f"{used.seconds:.0f} s against {baseline_seconds():.0f} s, in {used.total_mb:,.0f} MB"
    ratio = used.seconds / baseline_seconds()
    yield Figure("Every quote, calibrated and adapted", ratio, "R dates", source, at_most=2.4)

    adapted, source = run.coverage.sel(band="adapted"), "all quotes"
    for what, name, target in (
        ("The conformal band's coverage", "coverage", {"at_least": 0.94}),
        ("The same", "coverage", {"at_most": 0.96}),
        ("In the worst year", "coverage_by_year", {"at_least": 0.92}),
        ("At the worst maturity", "coverage_by_maturity", {"at_least": 0.92}),
    ):
        yield Figure(what, adapted[name].min().item(), "", source, **target)

    source = "the quotes that have the naive benchmark"
    found = {year: _matched_from(run, year) for year in (2004, 2010)}
    for band, year, most in (
        ("informed", 2004, 35.5),
        ("adapted", 2004, 31.5),
        ("adapted", 2010, 26.5),
    ):
        what, score = f"{BANDS[band].title}, from {year}", found[year]["score"].sel(band=band)
        yield Figure(what, score.item(), "bp", source, at_most=most)
    pair = found[2004].sel(band="adapted", versus="informed")
    source = "{paired_difference_low:.2f} to {paired_difference_high:.2f}; ".format_map(pair)
    source += f"p = {pair['paired_difference_p']:.3f}, mean {pair['paired_difference']:.2f}"
    what = "Conformal less informed, at the top of its interval"
    yield Figure(what, pair["paired_difference_high"].item(), "bp", source, at_most=0)
    what, worst = "The same at the bottom", pair["paired_difference_low_by_maturity"].max().item()
    yield Figure(what, worst, "bp", "at the worst maturity", at_most=0)


def _matched_from(run: Run, year: int) -> xr.Dataset:
    rows = (run.results["date"].dt.year >= year) & run.results["naive_upper"].notnull()
    return replace(run, results=run.results.isel(quote=rows)).coverage


def _report(folder: str) -> Figure:
    loading = seconds(lambda: xr.open_zarr(f"{folder}/results.zarr", chunks=None).load(), 1)
    time = seconds(lambda: write_report(open_lazily(folder)), 1)
    source = f"{time / loading:.0f} times the {loading:.2f} s of loading the results"
    return Figure(
        "Statistics and report for 756,268 quotes", time, "s", source, at_most=max(20 * loading, 15)
    )


def reproduce() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        used = usage(*BACKTEST, "reproduce", "--quick", "--out", folder, "--workers", 2)
    source = f"{used.seconds:.0f} s against {baseline_seconds():.0f} s"
    yield Figure(
        "reproduce --quick", used.seconds / baseline_seconds(), "R dates", source, at_most=2
    )
