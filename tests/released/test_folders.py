"""Run folders that earlier releases wrote open, and those of format 3 extend. See README.md."""

import json
import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from backtest import InputError, open_run, open_sweep, run
from backtest.messages import counted

HERE = Path(__file__).parent
FINISHED = ["format-1-index", "format-2-index", "format-2-calibrated"]
STOPPED = [f"{name}-stopped" for name in FINISHED]
OLDER, CURRENT = FINISHED + STOPPED, ["format-3-index", "format-3-calibrated", "format-3-history"]
FINISHED += CURRENT
QUICK = ["format-1-index-stopped", "format-2-calibrated", "format-3-index", "format-3-history"]
PENDING, DONE = 0, 1
REMADE = ("naive_", "informed_", "adapted_")  # when a run goes into a folder of an earlier release
ROUNDING = {"rtol": 1e-9, "atol": 1e-9}
SINGLE_PRECISION = {"rtol": 1e-6, "atol": 1e-9}
# An optimiser stops near its minimum, at a point that depends on the machine's rounding.
CALIBRATION = {"rtol": 1e-5, "atol": 1e-6}
SOLVER = {"rtol": 1e-3, "atol": 1e-6}  # for statistics of the PDE solver's bounds
SIMULATION = {"rtol": 0.01, "atol": 1e-9}  # for statistics of simulated bounds


def name_the_old_defaults(study):
    """The step that CHANGELOG.md gives."""
    text = study.read_text().replace("[uncertainty]\n", "[uncertainty]\nsd_variance = 0\n")
    keys = '[index]\novernight = false\n[model]\nlikelihood = "euler"\nerrors = "information"\n'
    study.write_text(f"{text}\n{keys}")


def unpack(name, folder, as_it_is=False):
    (archive,) = HERE.glob(f"{name}.*")
    shutil.unpack_archive(archive, folder)
    if ("index" in name or "sweep" in name) and not as_it_is:
        name_the_old_defaults(folder / "study.toml")
    return folder / "run"


def is_calibrated(name):
    return "index" not in name


def add_later_dates(folder):
    shutil.copytree(folder / "later", folder, dirs_exist_ok=True)


def stored(out, name):
    """A store as plain xarray reads it."""
    if not (out / f"{name}.zarr").exists():
        return xr.Dataset()
    dataset = xr.open_zarr(out / f"{name}.zarr", chunks=None).load()
    return dataset.drop_vars([name for name in dataset.variables if name.endswith("checksum")])


def contents(folder):
    files = (file for file in folder.rglob("*") if file.is_file())
    return {file: (file.stat().st_mtime_ns, file.read_bytes()) for file in files}


def assert_holds(found, expected, **tolerance):
    """Every variable of `expected`, at its labels. Exactly, unless there is a tolerance."""
    found = found.sel({dim: expected[dim].values for dim in expected.indexes})
    for name, variable in expected.variables.items():
        assert found[name].dims == variable.dims, name
        if tolerance and variable.dtype.kind == "f":
            np.testing.assert_allclose(found[name], variable, **tolerance, err_msg=name)
        else:
            assert found[name].shape == variable.shape, name
            values = (pd.Series(np.ravel(v.values).tolist()) for v in (found[name], variable))
            pd.testing.assert_series_equal(*values, check_dtype=False, check_exact=True, obj=name)


def assert_same_results(found, expected, name):
    """The numerical methods differ from the release's, so each agrees within its tolerance.

    The bands that learn are left out if `expected` has them as a release made them. So are
    the misses and scores, which follow from the ends.
    """
    expected = expected.drop_vars([k for k in expected if k.endswith(("miss", "score"))])
    if "informed_lower" not in expected:
        expected = expected.drop_vars(named(expected, REMADE))
    if is_calibrated(name):
        return assert_same_calibrated_results(found, expected)
    simulated, solved = named(expected, ("lower", "upper")), named(expected, ("formula_", "check_"))
    assert_holds(found, expected.drop_vars(simulated + solved), **ROUNDING)
    assert_holds(found, expected[solved], rtol=5e-5)
    allowed = 0.01 * (expected["upper"] - expected["lower"])
    for variable in simulated:
        if variable.endswith(("_iv", "_delta")):
            rtol = 0.1 if "variance" in variable else 0.02  # from few paths, in these folders
            np.testing.assert_allclose(found[variable], expected[variable], rtol=rtol)
        else:
            assert (abs(found[variable] - expected[variable]) <= allowed).all(), variable


def assert_same_calibrated_results(found, expected):
    """The PDE solver's bounds, and the conformal band whose width they shape."""
    solved = named(expected, ("lower", "upper", "adapted_lower", "adapted_upper"))
    assert_holds(found, expected.drop_vars(solved), **CALIBRATION)
    allowed = np.maximum(5e-4 * (expected["upper"] - expected["lower"]), 2e-6 * expected["spot"])
    for variable in solved:
        if variable.endswith("_delta"):
            assert_holds(
                found, expected[[variable]], atol=5e-4 * abs(expected[variable]).max().item()
            )
        elif variable.endswith("_iv"):  # far from the money, the tolerance is many points of it
            near = {"quote": abs(abs(expected["lower_delta"].values) - 0.5) < 0.45}
            assert_holds(found.isel(near), expected[[variable]].isel(near), atol=2e-4)
        else:
            assert not (abs(found[variable] - expected[variable]) > allowed).any(), variable
            assert (found[variable].isnull() == expected[variable].isnull()).all(), variable


def named(dataset, prefix):
    return [name for name in dataset.data_vars if name.startswith(prefix)]


def dates_of(results, status):
    return np.unique(results["date"][results["status"] == status])


def assert_opens_whole(out):
    before, opened = contents(out), open_run(out)
    results = stored(out, "results")
    assert dates_of(results, DONE).size
    assert_holds(opened.results, results)
    assert_holds(opened.paths, stored(out, "paths"))
    assert_holds(opened.fits, stored(out, "fits"))
    assert opened.coverage["quotes"].sel(band="bounds") == (results["status"] == DONE).sum()
    assert_holds(opened.coverage, stored(out, "coverage"), **ROUNDING)
    if not dates_of(results, PENDING).size:
        assert opened.warnings == json.loads((out / "run.json").read_text())["warnings"]
    assert opened.failures == {}
    assert contents(out) == before
    return opened


@pytest.mark.parametrize("name", FINISHED + STOPPED)
def test_a_folder_opens_whole_and_is_left_as_it_was(tmp_path, name):
    opened = assert_opens_whole(unpack(name, tmp_path))
    assert bool(dates_of(opened.results, PENDING).size) == (name in STOPPED)
    assert (opened.folder / "coverage.zarr").exists() == (name in FINISHED)
    if is_calibrated(name):
        assert opened.fits["kappa"].notnull().all()
    else:
        assert opened.paths["spot"].sel(date=dates_of(opened.results, DONE)).notnull().all()


@pytest.mark.parametrize("version", [1, 2])
def test_a_folder_of_each_format_opens(tmp_path, version):
    """These two have no inputs beside them. The second has jumps, fits and paths."""
    unpack(f"format-{version}", tmp_path)
    opened = assert_opens_whole(tmp_path)
    assert (opened.results["status"] == DONE).all()
    assert opened.warnings == []
    assert opened.paths["spot"].notnull().all()
    if version > 1:
        assert opened.results["adapted_upper"].notnull().all()
        assert opened.fits["intensity"].notnull().all()


def test_a_sweep_opens_whole_and_is_left_as_it_was(tmp_path):
    out = unpack("format-3-sweep", tmp_path)
    before, sweep = contents(out), open_sweep(out)
    assert list(sweep.runs) == ["sd_variance=0.0", "sd_variance=estimate"]
    for name, variant in sweep.runs.items():
        expected = assert_opens_whole(variant.folder).coverage[["coverage", "width", "score"]]
        assert_holds(sweep.coverage.sel(variant=name), expected, **ROUNDING)
    assert contents(out) == before


def test_a_study_that_relied_on_the_old_defaults_is_told_which_keys_to_name(tmp_path):
    out = unpack("format-3-index", tmp_path, as_it_is=True)
    before = contents(out)
    with pytest.raises(InputError, match="set the keys as they were") as refusal:
        run(tmp_path / "study.toml", out)
    for change in ("overnight (was false", "sd_variance (was 0.0", "likelihood (was euler"):
        assert change in str(refusal.value)
    assert contents(out) == before


@pytest.mark.slow
def test_a_sweep_extends_with_its_bounds_untouched(client, tmp_path):
    out = unpack("format-3-sweep", tmp_path)
    before = {name: stored(out / name, "results") for name in open_sweep(out).runs}
    add_later_dates(tmp_path)
    for name, variant in run(tmp_path / "study.toml", out, client).runs.items():
        assert variant.results.sizes["quote"] == 23
        kept = before[name].drop_vars(named(before[name], REMADE))
        assert_holds(variant.results.isel(quote=slice(21)), kept)


@pytest.mark.slow
def test_a_history_is_valued_again_into_its_folder(tmp_path, command):
    out = unpack("format-3-history", tmp_path)
    table = out / "books/positions/history.csv"
    before = pd.read_csv(table)
    status, _, error = command("value", out, tmp_path / "positions.csv", "--history")
    assert status == 0, error
    kept = ["date", "book", "price", "lower", "upper", "market_value", "exception"]
    pd.testing.assert_frame_equal(pd.read_csv(table)[kept], before[kept], rtol=1e-4)


@pytest.fixture(scope="module")
def fresh(client, tmp_path_factory):
    """A zip's study with its later dates, run from nothing."""

    @cache
    def fresh(name):
        folder = tmp_path_factory.mktemp("fresh")
        unpack(name, folder)
        add_later_dates(folder)
        return run(folder / "study.toml", folder / "fresh", client)

    return fresh


def run_keeping_what_is_stored(out, client, capsys, later_dates=0):
    """Run the study beside `out` into it. Only the missing dates may be computed."""
    results, paths, fits = (stored(out, name) for name in ("results", "paths", "fits"))
    to_do = dates_of(results, PENDING).size + later_dates
    capsys.readouterr()
    finished = run(out.parent / "study.toml", out, client)
    said = capsys.readouterr().err
    assert f"; {counted(to_do, 'date')} to do" in said
    notice = said.partition("This release makes")[2]
    assert "naive benchmark" in notice
    assert ("conformal band" in notice) == ("adapted_lower" in results)
    assert (finished.results["status"] == DONE).all()
    assert finished.coverage.attrs["scored"] == "bid and ask"

    done = np.flatnonzero(results["status"] == DONE)
    before, after = results.isel(quote=done), finished.results.isel(quote=done)
    # Later dates take their share of the cross-check. `assert_like_fresh` tests the rest.
    checks = named(before, "check_") if later_dates else []
    assert_holds(after, before.drop_vars(named(before, REMADE) + checks))
    assert_holds(finished.fits, fits)
    if paths.sizes["date"]:  # the PDE solver stores none
        assert_holds(finished.paths, paths.sel(date=dates_of(results, DONE)))
    return finished


def assert_like_fresh(found, expected, name):
    tolerance = CALIBRATION if is_calibrated(name) else ROUNDING
    assert_holds(found.paths, expected.paths, **SINGLE_PRECISION)
    assert_holds(found.fits, expected.fits, **tolerance)
    assert_same_results(found.results, expected.results, name)
    assert_holds(*(one.results.isel(quote=[-1]) for one in (found, expected)), **tolerance)
    if is_calibrated(name):
        assert_holds(found.coverage, expected.coverage, **SOLVER)
    else:  # one quote lies within the simulation's tolerance of a bound at the further level
        assert_holds(found.coverage, expected.coverage.drop_vars("coverage_by_level"), **SIMULATION)
        by_level = expected.coverage[["coverage_by_level"]]
        assert_holds(found.coverage, by_level, atol=1.01 / found.results.sizes["quote"])


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow) for name in CURRENT],
)
def test_a_run_extends_by_later_dates(client, capsys, fresh, tmp_path, name):
    out = unpack(name, tmp_path)
    add_later_dates(tmp_path)
    extended = run_keeping_what_is_stored(out, client, capsys, later_dates=2)
    assert_like_fresh(extended, fresh(name), name)
    run(tmp_path / "study.toml", out, client)
    assert "This release makes" not in capsys.readouterr().err
