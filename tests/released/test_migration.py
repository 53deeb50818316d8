"""A migration that is killed at any write leaves a folder that opens whole, and can be finished."""

import json

import pandas as pd
import pytest
import xarray as xr
import zarr

from backtest import InputError, open_run, run
from backtest.messages import counted
from tests.crashes import Killed, failing_from
from tests.released.test_folders import (
    REMADE,
    ROUNDING,
    add_later_dates,
    assert_holds,
    assert_same_results,
    contents,
    named,
    stored,
    unpack,
)

WRITES = [
    ("checksums/", 1),
    pytest.param("checksums/", 3, marks=pytest.mark.slow),
    pytest.param("results.zarr/kappa/c", 1, marks=pytest.mark.slow),
    pytest.param("(fits|paths).zarr/zarr.json", 1, marks=pytest.mark.slow),
    ("/run.json", 1),
    ("results.zarr/.*zarr.json", 20),
    pytest.param("results.zarr/zarr.json", 1, marks=pytest.mark.slow),
    pytest.param("results.zarr/lower/c", 1, marks=pytest.mark.slow),
    pytest.param("results.zarr/naive_upper/c", 1, marks=pytest.mark.slow),
]


@pytest.mark.parametrize(
    "name", ["format-1-index", pytest.param("format-2-calibrated", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize(("file", "occurrence"), WRITES)
def test_a_killed_migration_loses_nothing(client, capsys, tmp_path, name, file, occurrence):
    out = unpack(name, tmp_path)
    opened = open_run(unpack(name, tmp_path / "untouched"))
    before = opened.results.drop_vars(named(opened.results, ("check_", *REMADE)))

    def assert_kept(results):
        kept = results[list(before)].isel(quote=slice(before.sizes["quote"]))
        xr.testing.assert_allclose(kept, before, **ROUNDING)

    add_later_dates(tmp_path)
    with failing_from(file, occurrence), pytest.raises(Killed):
        run(tmp_path / "study.toml", out, client)
    assert_kept(open_run(out).results)
    assert (stored(out, "results")["status"] == 1).sum() >= before.sizes["quote"]
    assert_holds(open_run(out).paths, opened.paths)
    assert_holds(open_run(out).fits, opened.fits)

    capsys.readouterr()
    assert_kept(run(tmp_path / "study.toml", out, client).results)
    to_do = 0 if "naive" in file else 2  # the later dates are priced before they are learnt from
    assert f"; {counted(to_do, 'date')} to do" in capsys.readouterr().err
    assert json.loads((out / "run.json").read_text())["format_version"] == 3
    assert not list(out.glob("results.zarr/*_checksum"))


@pytest.mark.slow
def test_a_band_that_is_being_made_anew_is_never_a_mix_of_old_and_new(client, tmp_path):
    out = unpack("format-2-calibrated", tmp_path)
    with failing_from("results.zarr/adapted_upper/c", 1), pytest.raises(Killed):
        run(tmp_path / "study.toml", out, client)
    stopped = open_run(out)
    assert stopped.results["adapted_lower"].isnull().all()
    assert any("no conformal band yet" in warning for warning in stopped.warnings)
    assert run(tmp_path / "study.toml", out, client).results["adapted_lower"].notnull().all()


def test_a_refused_study_leaves_an_old_folder_as_it_was(client, tmp_path):
    out = unpack("format-2-index", tmp_path)
    before, quotes = contents(out), pd.read_csv(tmp_path / "quotes.csv")
    quotes.assign(ask=quotes["ask"] + 0.01).to_csv(tmp_path / "quotes.csv", index=False)
    with pytest.raises(InputError, match="other data"):
        run(tmp_path / "study.toml", out, client)
    assert contents(out) == before


@pytest.mark.parametrize(
    ("name", "lost"),
    [
        ("format-2-index", "results.zarr/upper/c/0"),
        pytest.param("format-1-index", "results.zarr/date/c/0", marks=pytest.mark.slow),
        pytest.param(
            "format-2-calibrated", "results.zarr/adapted_upper/c/0", marks=pytest.mark.slow
        ),
        pytest.param("format-2-calibrated", "fits.zarr/kappa/c/0", marks=pytest.mark.slow),
    ],
)
def test_damage_in_an_old_folder_is_not_migrated_as_data(client, tmp_path, name, lost):
    out = unpack(name, tmp_path)
    before = open_run(out)
    (out / lost).unlink()
    if "date" not in lost:
        assert len(open_run(out).warnings) == len(before.warnings) + 1
    repaired = run(tmp_path / "study.toml", out, client)
    assert set(repaired.results.variables) >= set(before.results.variables)
    assert_same_results(repaired.results, before.results, name)


@pytest.mark.slow
def test_a_date_that_was_changed_on_disk_is_repaired(client, tmp_path):
    out = unpack("format-2-index", tmp_path)
    before = open_run(out).results
    zarr.open_array(out / "results.zarr/date", mode="r+")[1] += 1
    with pytest.raises(InputError, match="damaged"):
        open_run(out)
    assert_same_results(run(tmp_path / "study.toml", out, client).results, before, "format-2-index")
