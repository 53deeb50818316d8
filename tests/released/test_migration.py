"""Running into a folder of an earlier release: formats 1 and 2 refuse it, format 3 survives it."""

import pandas as pd
import pytest
import xarray as xr
import zarr

from backtest import InputError, open_run, run
from tests.crashes import Killed, failing_from
from tests.released.test_folders import (
    OLDER,
    REMADE,
    add_later_dates,
    assert_holds,
    contents,
    named,
    stored,
    unpack,
)

WRITES = [
    ("checksums/", 1),
    pytest.param("checksums/", 5, marks=pytest.mark.slow),
    pytest.param("results.zarr/kappa/c", 1, marks=pytest.mark.slow),
    pytest.param("(fits|paths).zarr/zarr.json", 1, marks=pytest.mark.slow),
    ("/run.json", 1),
    ("results.zarr/.*zarr.json", 20),
    pytest.param("results.zarr/zarr.json", 1, marks=pytest.mark.slow),
    pytest.param("results.zarr/lower/c", 1, marks=pytest.mark.slow),
    pytest.param("results.zarr/naive_upper/c", 1, marks=pytest.mark.slow),
]


@pytest.mark.parametrize("name", OLDER)
def test_a_run_into_format_1_or_2_is_refused_with_the_step_to_take(tmp_path, name):
    out = unpack(name, tmp_path)
    before = contents(out)
    with pytest.raises(InputError, match=r"has format [12], .* into a new output folder"):
        run(tmp_path / "study.toml", out)
    assert contents(out) == before


@pytest.mark.parametrize(
    "name", ["format-3-history", pytest.param("format-3-index", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize(("file", "occurrence"), WRITES)
def test_a_killed_extension_loses_nothing(client, tmp_path, name, file, occurrence):
    out = unpack(name, tmp_path)
    opened = open_run(unpack(name, tmp_path / "untouched"))
    before = opened.results.drop_vars(named(opened.results, ("check_", *REMADE)))

    def assert_kept(results):
        kept = results[list(before)].isel(quote=slice(before.sizes["quote"]))
        xr.testing.assert_equal(kept, before)

    add_later_dates(tmp_path)
    with failing_from(file, occurrence), pytest.raises(Killed):
        run(tmp_path / "study.toml", out, client)
    assert_kept(open_run(out).results)
    assert (stored(out, "results")["status"] == 1).sum() >= before.sizes["quote"]
    assert_holds(open_run(out).paths, opened.paths)
    assert_holds(open_run(out).fits, opened.fits)
    assert_kept(run(tmp_path / "study.toml", out, client).results)


@pytest.mark.slow
def test_a_band_that_is_being_made_anew_is_never_a_mix_of_old_and_new(client, tmp_path):
    out = unpack("format-3-history", tmp_path)
    with failing_from("results.zarr/adapted_upper/c", 1), pytest.raises(Killed):
        run(tmp_path / "study.toml", out, client)
    stopped = open_run(out)
    assert stopped.results["adapted_lower"].isnull().all()
    assert any("no conformal band yet" in warning for warning in stopped.warnings)
    assert run(tmp_path / "study.toml", out, client).results["adapted_lower"].notnull().all()


def test_a_correction_in_a_folder_without_a_record_by_date_is_found_too(client, tmp_path):
    out = unpack("format-3-history", tmp_path)
    before, quotes = contents(out), pd.read_csv(tmp_path / "quotes.csv")
    stored_before, date = open_run(out).results, quotes["date"].unique()[3]
    quotes["ask"] += 0.01 * (quotes["date"] == date)
    quotes.to_csv(tmp_path / "quotes.csv", index=False)
    with pytest.raises(InputError, match=rf"data.quotes has changed on {date}, in .*quotes\.csv"):
        run(tmp_path / "study.toml", out, client)
    assert contents(out) == before

    redone = run(tmp_path / "study.toml", out, client, redo_changed=True).results
    is_earlier = (redone["date"] < pd.Timestamp(date)).values
    assert (redone["upper"] == stored_before["upper"])[is_earlier].all()
    assert ((redone["ask"] > stored_before["ask"]) == (redone["date"] == pd.Timestamp(date))).all()


@pytest.mark.parametrize(
    ("name", "lost"),
    [
        ("format-2-index", "results.zarr/upper/c/0"),
        ("format-2-calibrated", "results.zarr/adapted_upper/c/0"),
        ("format-2-calibrated", "fits.zarr/kappa/c/0"),
    ],
)
def test_damage_in_an_old_folder_is_not_read_as_data(tmp_path, name, lost):
    out = unpack(name, tmp_path)
    before = open_run(out)
    (out / lost).unlink()
    assert len(open_run(out).warnings) == len(before.warnings) + 1


def test_a_date_that_was_changed_on_disk_is_noticed(tmp_path):
    out = unpack("format-2-index", tmp_path)
    zarr.open_array(out / "results.zarr/date", mode="r+")[1] += 1
    with pytest.raises(InputError, match="damaged"):
        open_run(out)
