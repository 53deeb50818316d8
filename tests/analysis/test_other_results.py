"""Statistics of results that a user has changed, and of folders that an earlier release wrote."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import brentq

from backtest import coverage, open_run, open_sweep, plots
from backtest.report.writing import write_report
from backtest.results.run import open_lazily, overview_of
from backtest.store.location import Location
from backtest.store.statistics import publish_coverage
from tests.other_markets import black

RELEASED = Path(__file__).parents[1] / "released"


def unpacked(name, folder):
    shutil.unpack_archive(next(RELEASED.glob(f"{name}.*")), folder)
    return folder / "run"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return unpacked("format-3-calibrated", tmp_path_factory.mktemp("released"))


def volatility(quote, price):
    """0 below the intrinsic value."""
    forward = quote.spot * np.exp((quote.rate - quote.dividend) * quote.maturity)

    def error(sd):
        value = black(forward, quote.strike, quote.maturity, sd, quote.kind == "put")
        return np.exp(-quote.rate * quote.maturity) * value - price

    return brentq(error, 1e-4, 9) if error(1e-4) < -1e-9 else 0


def proper_score(results):
    miss = np.maximum(results["lower"] - results["bid"], 0)
    miss += np.maximum(results["ask"] - results["upper"], 0)
    total = results["upper"] - results["lower"] + 2 / (1 - results.attrs["level"]) * miss
    return (1e4 * total / results["spot"]).mean().item()


@pytest.mark.parametrize(("name", "factor"), [("lower", 0.9), ("upper", 1.2), ("maturity", 2)])
def test_the_width_in_volatility_follows_a_replaced_variable(folder, name, factor):
    results = open_run(folder).results.isel(quote=slice(12))
    results = results.assign({name: factor * results[name]})
    quotes = results.to_dataframe().itertuples()
    expected = np.mean([volatility(q, q.upper) - volatility(q, q.lower) for q in quotes])
    assert coverage(results)["width_iv"][0] == pytest.approx(expected)


@pytest.mark.parametrize("opened", [open_run, open_lazily])
def test_a_run_forgets_its_statistics_when_a_variable_is_replaced(folder, opened):
    run = opened(folder)
    before, _ = run.coverage, run.worst_dates()
    changed = run.results.assign(lower=run.results["price"])
    expected, other = coverage(changed), replace(run, results=changed)
    run.results["lower"] = run.results["price"]
    for name in ("coverage", "score", "width_iv"):
        assert expected[name][0] != before[name][0]
        np.testing.assert_allclose(run.coverage[name], expected[name])
        np.testing.assert_allclose(other.coverage[name], expected[name])
    assert run.worst_dates().equals(other.worst_dates())
    assert f"{proper_score(changed):,.1f}" in run._repr_html_()


@pytest.mark.parametrize("plot", [plots.smile, plots.band])
def test_the_plots_follow_a_replaced_variable(folder, plot):
    """A band of no width is drawn at the model's price, and misses every quote."""
    results = open_run(folder).results
    axes = plot(results.assign(lower=results["price"], upper=results["price"])).axes[0]
    drawn = {each.get_label(): each for each in [*axes.collections, *axes.lines]}
    heights = drawn["bounds"].get_paths()[0].vertices[:, 1]
    assert set(heights) == set(drawn["model's price"].get_ydata())
    assert not drawn["mid, within bounds"].get_offsets().size


def test_a_quote_without_a_lower_end_lacks_the_band(folder):
    results = open_run(folder).results
    is_call = results["kind"] == "call"
    found = coverage(results.assign(lower=results["lower"].where(is_call)))
    assert found["score"][0] == pytest.approx(proper_score(results.isel(quote=is_call)))


def test_an_earlier_releases_run_keeps_its_statistics_and_is_scored_anew_on_request(folder):
    run, stored = open_run(folder), xr.open_zarr(folder / "coverage.zarr", chunks=None)
    xr.testing.assert_equal(run.coverage, stored)
    assert f"{stored['score'][0].item():,.1f}" in run._repr_html_()
    anew = coverage(run)
    assert run.coverage["band"].dtype == anew["band"].dtype
    assert (run.coverage.attrs["scored"], anew.attrs["scored"]) == ("mid", "bid and ask")
    assert anew["score"][0] == pytest.approx(proper_score(run.results))
    assert anew["score"][0] > stored["score"][0]


@pytest.mark.parametrize("damage", [Path.unlink, lambda file: file.write_bytes(b"torn")])
def test_stored_statistics_that_are_damaged_are_computed_again(tmp_path, damage):
    out = unpacked("format-3-calibrated", tmp_path)
    damage(out / "coverage.zarr/score/c/0")
    run = open_run(out)
    assert run.coverage["score"][0] == pytest.approx(proper_score(run.results))


@pytest.mark.slow
def test_the_report_of_an_earlier_releases_run_says_that_it_is_scored_anew(tmp_path):
    run = open_run(unpacked("format-3-calibrated", tmp_path))
    page = write_report(run).read().decode()
    assert "which scored the mid" in page
    assert f">{proper_score(run.results):,.0f}<" in page


def test_a_sweep_never_sets_an_earlier_releases_scores_beside_new_ones(tmp_path):
    out = unpacked("format-3-sweep", tmp_path)
    runs = list(open_sweep(out).runs.values())
    assert open_sweep(out).coverage.attrs["scored"] == "mid"
    new, store = overview_of(runs[0]).coverage, Location(runs[0].folder) / "coverage.zarr"
    publish_coverage(new, store, lambda name: new[name].values)
    sweep, expected = open_sweep(out), [proper_score(run.results) for run in runs]
    for found in (sweep.coverage, sweep.ranking):
        assert found["score"].sel(band="bounds").values == pytest.approx(expected)
