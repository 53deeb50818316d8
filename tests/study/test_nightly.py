"""A folder that is run into again and again: with later dates, corrected data and fewer files."""

import json
import os
import re
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from backtest import InputError, conformal_band, open_run, run
from backtest.store import chunks
from backtest.store.location import Location
from tests.crashes import Killed, failing_from, failing_on, tasks_run, writes
from tests.markets import simulated_chains, write_study
from tests.same_runs import assert_same_folders
from tests.study.test_stages import (
    DATES,
    EACH,
    INDEX,
    assert_same,
    dates_to_do,
    in_files,
    quotes,
    slow,
    small_blocks,
    study,
    weeks,
    whole,
)

__all__ = ["quotes", "small_blocks", "whole"]  # fixtures

NO_CLUSTER = {"cluster": {"scheduler": "none://here"}}
TENTH = f"{INDEX['date'][714]:%Y-%m-%d}"


@pytest.fixture
def out(quotes, client, tmp_path):
    """A run without its last date."""
    return run(study(quotes[:-EACH]), tmp_path / "out", client).folder


def priced(ended):
    return sorted(name[:10] for kind, name in ended() if kind == "date")


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def assert_equals_a_fresh_run(out, sections, client):
    fresh = run(sections, out.with_name("fresh"), client).folder
    assert_same_folders(out, fresh)
    for name in ("results", "paths"):
        ours, theirs = (xr.open_zarr(f / f"{name}.zarr", chunks=None).load() for f in (out, fresh))
        xr.testing.assert_identical(ours, theirs)
        ours, theirs = (Location(f / f"{name}.zarr").files().keys() for f in (out, fresh))
        assert ours == theirs
    for name in ("run.json", "inputs.json"):
        assert json.loads((out / name).read_text()) == json.loads((fresh / name).read_text())


def test_one_more_date_reads_one_file_and_works_on_the_last_blocks(
    quotes, whole, client, small_blocks, tmp_path
):
    files = in_files(quotes[:-EACH], tmp_path / "quotes", weeks(quotes)[:-EACH])
    run(study(files), tmp_path / "out", client)
    in_files(quotes, files, weeks(quotes))
    with tasks_run(client) as ended:
        assert_same(run(study(files), tmp_path / "out", client), whole)
        assert [name for kind, name in ended() if kind == "read"] == [max(files.iterdir()).name]
        assert priced(ended) == [f"{quotes['date'].max():%Y-%m-%d}"]
        last_block = f"{quotes['date'].iloc[-4 * EACH]:%Y-%m-%d}"
        later_stages = ("plan", "smooth", "carry", "view", "learn", "apply", "reduce")
        assert {name[:10] for kind, name in ended() if kind in later_stages} == {last_block}


def test_a_night_begins_with_its_new_dates_and_needs_no_workers(quotes, command, tmp_path):
    text = '[select]\ncontracts = "all"\n[solver]\nengine = "pde"\n[quotes]\ncheck_prices = false'
    arguments = "run", tmp_path / "study.toml", "--out", tmp_path / "out"
    write_study(tmp_path, INDEX, quotes[: 2 * EACH], text)
    assert command(*arguments, "--workers", 1)[1].startswith("Coverage at level")
    write_study(tmp_path, INDEX, quotes[: 4 * EACH], text)
    status, printed, said = command(*arguments)
    assert (status, "Dashboard" in said, "Index:" in said) == (0, False, False)

    title, header, *rows = printed.splitlines()[:5]
    assert (title, header.split()[:2]) == ("Coverage on 2 new dates:", ["quotes", "bounds"])
    covered = open_run(tmp_path / "out").results.to_dataframe().groupby("date")["covered"].mean()
    expected = [[f"{date:%Y-%m-%d}", "8", f"{share:.1%}"] for date, share in covered[2:].items()]
    expected.append(["together", "16", f"{covered[2:].mean():.1%}"])
    assert [row.split()[:3] for row in rows] == expected
    assert json.loads(command("status", tmp_path / "out", "--json")[1]) | {"warnings": []} == {
        "folder": str(tmp_path / "out"),
        "state": "finished",
        "holder": None,
        "dates": {"done": 4, "failed": 0, "left": 0, "fitted": 0},
        "last_date": expected[1][0],
        "warnings": [],
        "failures": {},
    }


def rates_file(folder, without=None):
    rates = pd.DataFrame({"date": INDEX["date"], "rate": 0.02 + 1e-5 * INDEX.index})
    rates[rates["date"] != without].to_csv(folder / "rates.csv", index=False)
    return {"rates": folder / "rates.csv"}


def one_bid_lower(quotes):
    return quotes.assign(bid=quotes["bid"] - 0.1 * (quotes.index == 10 * EACH))


CORRECTIONS = {
    "a bid": (lambda quotes: quotes, one_bid_lower),
    "a further quote": (lambda quotes: quotes.drop(10 * EACH), lambda quotes: quotes),
    "a late date": (lambda quotes: quotes[quotes["date"] != TENTH], lambda quotes: quotes),
    "a withdrawn date": (lambda quotes: quotes, lambda quotes: quotes[quotes["date"] != TENTH]),
    "all later dates withdrawn": (lambda quotes: quotes, lambda quotes: quotes[: 10 * EACH]),
}


@pytest.mark.parametrize(
    ("case", "repriced"),
    [
        ("a further quote", [TENTH]),
        slow("a bid", [TENTH]),
        slow("a late date", [TENTH]),
        slow("a withdrawn date", []),
        slow("all later dates withdrawn", []),
    ],
)
def test_corrected_quotes_are_refused_with_their_file_and_date_or_done_again(
    quotes, client, small_blocks, tmp_path, capsys, monkeypatch, case, repriced
):
    before, after = (change(quotes) for change in CORRECTIONS[case])
    files, out = in_files(before, tmp_path / "quotes", weeks(before)), tmp_path / "out"
    run(study(files), out, client)
    shutil.rmtree(files)
    in_files(after, files, weeks(after))
    stored, file = contents(out), files / f"{weeks(quotes)[10 * EACH]}.parquet"
    message = (
        rf"data.quotes has changed on {TENTH}, (in|since) {re.escape(str(file))}.*--redo-changed"
    )
    with pytest.raises(InputError, match=message):
        run(study(files), out, client)
    assert contents(out) == stored

    capsys.readouterr()
    run(study(files), out, client, redo_changed=True)
    assert dates_to_do(capsys) == len(repriced)
    assert_equals_a_fresh_run(out, study(files), client)


def test_a_rate_that_comes_a_day_late_prices_that_date_again(quotes, client, tmp_path, capsys):
    out = tmp_path / "out"
    run(study(quotes[: 11 * EACH], data=rates_file(tmp_path, without=TENTH)), out, client)
    grown = study(quotes[: 12 * EACH], data=rates_file(tmp_path))
    with pytest.raises(InputError, match=rf"data.rates has changed on {TENTH}, in .*rates\.csv"):
        run(grown, out, client)
    capsys.readouterr()
    run(grown, out, client, redo_changed=True)
    assert dates_to_do(capsys) == 2
    assert_equals_a_fresh_run(out, grown, client)


@pytest.mark.slow
@pytest.mark.parametrize("case", list(CORRECTIONS))
def test_paths_and_the_cross_check_follow_a_correction(quotes, client, tmp_path, case):
    solver = {"paths": 256, "cross_check": 3}
    keys = {"solver": solver, "select": {"kind": "call", "contracts": "all", "days": [200, 999]}}
    before, after = (change(quotes[7 * EACH : 13 * EACH]) for change in CORRECTIONS[case])
    run(study(before, **keys), tmp_path / "out", client)
    run(study(after, **keys), tmp_path / "out", client, redo_changed=True)
    assert_equals_a_fresh_run(tmp_path / "out", study(after, **keys), client)


@pytest.mark.slow
@pytest.mark.parametrize("model", [{"source": "quotes"}, {}, {"window": "full"}])
def test_fits_and_estimates_follow_a_corrected_close(client, tmp_path, model):
    chains = simulated_chains(INDEX, range(778, 788), wander=0.05)  # over a new year
    sections = study(chains, model=model, uncertainty={"adapt": True})
    run(sections, tmp_path / "out", client)
    sections["data"]["index"] = INDEX.assign(close=INDEX["close"] + (INDEX.index == 781))
    with pytest.raises(
        InputError, match=f"data.index has changed on {INDEX['date'][781]:%Y-%m-%d}"
    ):
        run(sections, tmp_path / "out", client)
    run(sections, tmp_path / "out", client, redo_changed=True)
    assert_equals_a_fresh_run(tmp_path / "out", sections, client)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "occurrence"),
    [
        ("run.cache/date/", 7),
        ("/run.json", 1),
        ("checksums/", 2),
        ("results.zarr/bid/c", 1),
        ("results.zarr/bid/c", 2),
        ("/inputs.json", 1),
        ("/run.json", 2),
        ("results.zarr/status/c", 2),
    ],
)
def test_a_redo_that_is_killed_loses_no_bounds(quotes, client, tmp_path, capsys, file, occurrence):
    out = run(study(quotes.drop(10 * EACH)), tmp_path / "out", client).folder
    with failing_from(file, occurrence), pytest.raises(Killed):
        run(study(quotes), out, client, redo_changed=True)
    assert open_run(out).results["price"].count() >= 10 * EACH
    capsys.readouterr()
    run(study(quotes), out, client, redo_changed=True)
    assert dates_to_do(capsys) <= 1
    assert_equals_a_fresh_run(out, study(quotes), client)


def test_a_file_of_quotes_that_is_gone_is_named_and_the_rates_are_not(quotes, client, tmp_path):
    files = in_files(quotes, tmp_path / "quotes", weeks(quotes))
    sections = study(files, data=rates_file(tmp_path))
    run(sections, tmp_path / "out", client)
    file = sorted(files.iterdir())[2]
    first = pd.read_parquet(file)["date"].min()
    file.rename(files / "renamed.parquet")
    run(sections | NO_CLUSTER, tmp_path / "out")
    (files / "renamed.parquet").unlink()
    with pytest.raises(
        InputError, match=rf"quotes has changed on {first:%Y-%m-%d}, since .*renamed"
    ):
        run(sections, tmp_path / "out", client)


@pytest.mark.parametrize("redo_changed", [False, slow(True)])
def test_the_oldest_files_may_be_archived(quotes, whole, client, tmp_path, redo_changed):
    files, out = tmp_path / "quotes", tmp_path / "out"
    run(study(in_files(quotes[: -2 * EACH], files, weeks(quotes)[: -2 * EACH])), out, client)
    for last in (-EACH, None):
        min(files.iterdir()).unlink()
        latest = quotes[:last][weeks(quotes)[:last] == weeks(quotes).max()]
        found = run(
            study(in_files(latest, files, weeks(latest))), out, client, redo_changed=redo_changed
        )
    assert_same(found, whole)


@pytest.mark.slow
@pytest.mark.parametrize("lost", [["run.cache"], ["run.cache", "inputs.json"]])
def test_archived_dates_stay_even_without_the_cache(quotes, whole, client, tmp_path, lost):
    files, out = (
        in_files(quotes[:-EACH], tmp_path / "quotes", weeks(quotes)[:-EACH]),
        tmp_path / "out",
    )
    before = run(study(files), out, client).results
    for name in lost:
        shutil.rmtree(out / name) if name == "run.cache" else (out / name).unlink()
    min(in_files(quotes, files, weeks(quotes)).iterdir()).unlink()
    for _ in range(2):
        found = run(study(files), out, client)
        xr.testing.assert_identical(found.results.isel(quote=slice(-EACH)), before)
        np.testing.assert_array_equal(found.results["upper"], whole.results["upper"])
        assert found.results["adapted_upper"].count() == DATES * EACH
        assert any("no longer among the inputs" in warning for warning in found.warnings)


def test_an_edit_of_the_source_voids_no_part(whole, tmp_path, processes):
    """The package is copied, with a comment added to each file but the kernels'."""
    package = shutil.copytree(os.path.dirname(chunks.__file__) + "/..", tmp_path / "backtest")
    for file in set(package.rglob("*.py")) - set(package.rglob("*kernels.py")):
        file.write_text(file.read_text() + "# A comment.\n")
    code = f"""from backtest import conformal_band, open_run
band = conformal_band(open_run({str(whole.folder)!r}), kind="put", strike=950, expiry="2021-06-18")
print(band["adapted_upper"].max().item())"""
    (tmp_path / "band.py").write_text(code)
    process = processes.start("band", PYTHONPATH=str(tmp_path), PYTHONSAFEPATH="1")
    assert process.wait(120) == 0, process.said()
    expected = conformal_band(whole, kind="put", strike=950, expiry="2021-06-18")
    assert float(process.said().split()[-1]) == pytest.approx(expected["adapted_upper"].max())


def test_forecasts_after_a_failed_date_are_learnt_again_once_it_is_priced(
    quotes, whole, client, small_blocks, tmp_path
):
    with failing_on(TENTH, ArithmeticError("no luck")):
        flawed = run(study(quotes), tmp_path, client)
    assert flawed.failures == {TENTH: "ArithmeticError: no luck"}
    assert flawed.results["adapted_upper"][-1] != whole.results["adapted_upper"][-1]
    with tasks_run(client) as ended:
        assert_same(run(study(quotes), tmp_path, client), whole)
        assert priced(ended) == [TENTH]


def spoil(file, leaves_a_trace):
    before = file.stat()
    file.write_bytes(bytes(before.st_size))
    if not leaves_a_trace:
        os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))


def test_only_a_run_on_the_same_inputs_searches_for_damage(quotes, client, out, monkeypatch):
    searched, damage = [], "backtest.store.results.ResultStore.damage"
    monkeypatch.setattr("backtest.study.run.open_run", lambda _: None)
    monkeypatch.setattr(damage, lambda store: searched.append(store) or [])
    run(study(quotes), out, client)
    assert not searched
    with writes() as written:
        run(study(quotes), out, client)
        assert searched
        assert not [file for file, _ in written() if ".zarr" in file]


@pytest.mark.slow
@pytest.mark.parametrize("leaves_a_trace", [True, False])
@pytest.mark.parametrize("column", ["upper", "kappa", "naive_upper"])
def test_a_file_that_was_written_to_is_repaired_at_once(
    quotes, whole, client, out, column, leaves_a_trace
):
    spoil(out / f"results.zarr/{column}/c/0", leaves_a_trace)
    assert_same(run(study(quotes), out, client), whole)


@pytest.mark.slow
def test_a_damaged_table_of_any_stage_is_made_again(quotes, whole, client, out, tmp_path):
    stages = [stage.name for stage in (out / "run.cache").iterdir()]
    assert len(stages) > 5
    for stage in stages:
        copy = shutil.copytree(out, tmp_path / stage)
        for file in (copy / "run.cache" / stage).iterdir():
            if file.suffix != ".json":
                spoil(file, leaves_a_trace=False)
        assert_same(run(study(quotes), copy, client), whole)
