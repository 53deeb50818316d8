"""Opening a run folder: large ones lazily, and wherever it has been copied to."""

import json
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from backtest import InputError, compare, open_run, plots, run
from backtest.bands import BANDS
from backtest.bands.naive import NAIVE
from backtest.store import chunks
from backtest.variables import OUTPUTS, Variable
from tests.markets import four_dates, simulated_index, study_of

INDEX = simulated_index()
QUOTES = four_dates(INDEX)


def study(quotes=QUOTES):
    return study_of(INDEX, quotes, solver={"paths": 256}, uncertainty={"adapt": True})


@pytest.fixture(scope="module")
def whole(client, tmp_path_factory):
    return run(study(), tmp_path_factory.mktemp("whole"), client)


@pytest.fixture
def copy(whole, tmp_path):
    return shutil.copytree(whole.folder, tmp_path / "copy")


@pytest.fixture
def all_are_large(monkeypatch):
    monkeypatch.setattr("backtest.results.run.MOST_IN_MEMORY", 0)


def test_a_small_run_outlives_its_folder(whole, copy):
    opened = open_run(copy)
    shutil.rmtree(copy)
    xr.testing.assert_identical(opened.results, whole.results)
    xr.testing.assert_identical(opened.coverage, whole.coverage)
    assert plots.band(opened).axes


def test_a_large_run_reads_only_what_is_used(whole, copy, all_are_large, monkeypatch):
    read, reader = set(), chunks.read_noting_losses
    monkeypatch.setattr(
        chunks, "read_noting_losses", lambda s, name, n: read.add(name) or reader(s, name, n)
    )
    opened = open_run(copy)
    assert "8 of 8 quotes done" in repr(opened)
    xr.testing.assert_identical(opened.coverage, whole.coverage)
    assert plots.band(opened).axes
    assert not read
    np.testing.assert_array_equal(opened.results["upper"].values, whole.results["upper"])
    assert read == {"upper"}
    xr.testing.assert_identical(opened.results, whole.results)
    xr.testing.assert_identical(compare(open_run(copy), whole), compare(whole, whole))


def test_damage_in_a_large_run_is_never_read_as_data(whole, copy, all_are_large):
    shutil.copy(copy / "results.zarr/lower/c/0", copy / "results.zarr/upper/c/0")
    with pytest.raises(InputError, match="upper on 2020-09-07 does not match its checksum"):
        open_run(copy).results["upper"].max()
    (copy / "results.zarr/upper/c/0").unlink()
    assert open_run(copy).results["lower"].count() == open_run(copy).coverage["quotes"][0] == 0


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_an_export_is_written_block_by_block(whole, command, tmp_path, monkeypatch, ending):
    monkeypatch.setattr("backtest.blocks.BLOCK_QUOTES", 3)
    assert command("export", whole.folder, tmp_path / f"all.{ending}")[0] == 0
    table = getattr(pd, f"read_{ending}")(tmp_path / f"all.{ending}")
    for name in ("strike", "upper", "adapted_covered"):
        np.testing.assert_allclose(table[name].astype(float), whole.results[name])


def test_the_coverage_of_a_subset_is_that_subsets(whole, all_are_large):
    opened = open_run(whole.folder)
    assert replace(opened, results=opened.results.isel(quote=[5, 0, 1])).coverage["quotes"][0] == 3


def test_statistics_follow_results_that_a_program_has_changed(whole, all_are_large):
    opened = open_run(whole.folder)
    opened.results["upper"] = opened.results["upper"] + 100
    opened.results["mean_price"] = opened.results["price"].mean()
    widths = [found.coverage["width_price"].values[0] for found in (whole, opened)]
    assert widths[1] == pytest.approx(widths[0] + 100)


def test_a_folder_without_its_paths_opens(whole, copy):
    shutil.rmtree(copy / "paths.zarr")
    opened = open_run(copy)
    xr.testing.assert_identical(opened.results, whole.results)
    assert opened.warnings == ["paths.zarr is missing, so the run has no paths."]
    with pytest.raises(InputError, match="no paths"):
        plots.paths(opened)


def test_a_folder_may_have_any_name(whole, client, tmp_path):
    found = run(study(), tmp_path / "a::b [1] *?#%20", client)
    xr.testing.assert_identical(found.results, whole.results)
    xr.testing.assert_identical(found.paths, whole.paths)


@pytest.mark.slow
def test_opening_needs_no_worker_of_the_default_client(whole):
    script = f"""
import backtest, distributed
where = dict(host="127.0.0.1", dashboard_address="127.0.0.1:0")
with distributed.LocalCluster(n_workers=0, **where) as cluster, distributed.Client(cluster):
    run = backtest.open_run({str(whole.folder)!r})
    backtest.plots.paths(run)
    print(run.paths["time"].values.max().round(2), run.coverage["quotes"].values[0])
"""
    said = subprocess.check_output([sys.executable, "-c", script], text=True, timeout=120)
    assert said == "1.0 8\n"


def wide(block, states):
    ends = {"lower": 0 * block.quotes["ask"], "upper": block.quotes["spot"]}
    return {f"wide_{end}{iv}": values for end, values in ends.items() for iv in ("", "_iv")}


def test_a_later_release_adds_a_band_and_a_variable_to_a_stored_run(
    whole, copy, command, monkeypatch
):
    variables = {name.replace("naive", "wide"): v for name, v in NAIVE.variables.items()}
    band = replace(
        NAIVE,
        name="wide",
        prefix="wide_",
        label="wide band",
        variables=variables,
        learner=NAIVE.learner._replace(apply=wide),
    )
    with monkeypatch.context() as later:
        later.setitem(BANDS, "wide", band)
        later.setitem(OUTPUTS, "gamma", Variable("1", "A new result"))
        xr.testing.assert_identical(open_run(copy).results, whole.results)
        assert open_run(copy).warnings == []

        found = run(study() | {"cluster": {"scheduler": "none://here"}}, copy)
        assert found.coverage["coverage"].sel(band="wide") == 1
        assert found.warnings == ["gamma is NaN for 8 quotes, which an earlier release priced."]
        assert "wide" in json.loads((copy / "run.json").read_text())["groups"]
        command("report", copy)
        assert "The wide band covers 100.0%" in (copy / "report.html").read_text()
    xr.testing.assert_identical(open_run(copy).results[list(whole.results)], whole.results)
