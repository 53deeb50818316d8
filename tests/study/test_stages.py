"""Results do not depend on blocks, files, workers or restarts, and each stage keeps its work."""

import os
import re
import shutil
from collections import Counter
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from backtest import InputError, RunStopped, open_run, run
from backtest.market.quote_table import joined, quote_table
from tests.crashes import (
    FULL_DISK,
    Killed,
    failing_from,
    hidden_from_workers,
    on_write,
    tasks_run,
    writes,
)
from tests.markets import GIVEN, simulated_index, simulated_quotes, study_of
from tests.plans import planned

INDEX, DATES, EACH = simulated_index(), 24, 8


def study(quotes, **sections):
    keys = {"select": {"contracts": "all"}, "solver": {"engine": "pde"}, "model": GIVEN["model"]}
    keys["uncertainty"] = GIVEN["uncertainty"] | {"adapt": True, "level": 0.8}
    unchecked = {"quotes": {"check_prices": False}}  # the fixture gives prices to other contracts
    return study_of(INDEX, quotes, **keys | sections) | unchecked


@pytest.fixture(scope="module")
def quotes():
    """Eight contracts on each date, over the end of a month and of a quarter."""
    table = simulated_quotes(INDEX, range(704, 704 + DATES))
    expiry = np.where(table.index % EACH < 4, "2020-12-18", "2021-09-17").astype("datetime64[s]")
    centre = np.round(INDEX["close"][704], -1)
    return table.assign(expiry=expiry, strike=np.where(table.index % 4 < 2, centre - 20, centre))


@pytest.fixture(scope="module")
def whole(quotes, client, tmp_path_factory):
    finished = run(study(quotes), tmp_path_factory.mktemp("whole"), client)
    assert finished.results["naive_upper"].count() > 50
    return finished


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr("backtest.blocks.BLOCK_QUOTES", 4 * EACH)


def in_files(quotes, folder, groups):
    folder.mkdir(exist_ok=True)
    for name, rows in quotes.groupby(groups):
        rows.to_parquet(folder / f"{name}.parquet", index=False)
    return folder


def weeks(quotes):
    return quotes["date"].dt.strftime("%W")


def assert_same(found, expected):
    xr.testing.assert_identical(found.results, expected.results)
    stored = xr.open_zarr(found.folder / "coverage.zarr", chunks=None).load()
    xr.testing.assert_allclose(stored, expected.coverage, 1e-12)
    assert (found.dropped, found.warnings) == (expected.dropped, expected.warnings)


@pytest.mark.parametrize("block_quotes", [pytest.param(1, marks=pytest.mark.slow), 5 * EACH])
def test_blocks_and_the_order_of_rows_make_no_difference(
    quotes, whole, client, tmp_path, monkeypatch, block_quotes
):
    monkeypatch.setattr("backtest.blocks.BLOCK_QUOTES", block_quotes)
    shuffled = quotes.sample(frac=1, random_state=block_quotes)
    files = in_files(shuffled, tmp_path / "quotes", np.arange(len(quotes)) % 3)
    assert_same(run(study(files), tmp_path / "out", client), whole)


def test_one_large_shuffled_file_is_never_held_whole(quotes, small_blocks, tmp_path, monkeypatch):
    monkeypatch.setattr("backtest.market.parts._BATCH_ROWS", 10)
    monkeypatch.setattr("backtest.study.tasks.read._HELD_ROWS", 20)
    repeated = pd.concat([quotes, quotes[:3]]).sample(frac=1, random_state=0)
    repeated.to_parquet(file := tmp_path / "quotes.parquet", index=False)
    held = []

    def noting(function):
        return lambda batches, *rest: (
            held.append(sum(batch["date"].size for batch in batches)) or function(batches, *rest)
        )

    monkeypatch.setattr("backtest.study.tasks.read.joined", noting(joined))
    monkeypatch.setattr("backtest.study.tasks.clean.quote_table", noting(quote_table))
    found = planned(study(file))
    assert max(held) == 4 * EACH
    assert found.dropped == {"a repeat of another row": 3}
    np.testing.assert_array_equal(
        found.quotes["bid"], quotes.sort_values(["date", "expiry", "kind", "strike"])["bid"]
    )


def test_a_weekends_chain_is_judged_alike_wherever_a_batch_ends(quotes, monkeypatch):
    monkeypatch.setattr("backtest.market.parts._BATCH_ROWS", EACH)
    saturday = quotes[:EACH].assign(date=pd.Timestamp("2020-09-19"))
    new_york = {"market": {"calendar": "XNYS"}}
    without_friday = quotes[quotes["date"] != "2020-09-18"]
    for order in (1, -1):
        found = planned(study(pd.concat([saturday, quotes][::order])))
        assert found.dropped == {"the date is on a weekend": EACH}
        moved = planned(study(pd.concat([saturday, without_friday][::order])) | new_york).quotes
        assert set(moved["bid"][moved["date"] == "2020-09-18"]) == set(saturday["bid"])


def test_every_stage_runs_on_the_workers_and_leaves_no_copy_of_the_results(
    quotes, whole, client, small_blocks, tmp_path
):
    files = in_files(quotes, tmp_path / "quotes", weeks(quotes))
    with tasks_run(client) as ended:
        assert_same(run(study(files), tmp_path / "out", client), whole)
        counts = Counter(kind for kind, _ in ended())
    assert counts.keys() > {"series", "read", "smooth", "learn", "write", "reduce", "report"}
    assert (counts["clean"], counts["plan"], counts["date"]) == (6, 6, DATES)
    kept = {file.parent.name for file in (tmp_path / "out/run.cache").glob("*/*")}
    assert kept.isdisjoint({"date", "carry", "view", "apply"})  # results.zarr has replaced them


def test_contracts_that_expire_during_the_run_have_their_statistics(client, tmp_path, monkeypatch):
    monkeypatch.setattr("backtest.blocks.BLOCK_QUOTES", 1)
    quotes = simulated_quotes(INDEX, range(704, 722), days=[7, 21], moneyness=[1])
    weekly = quotes.assign(expiry=quotes["expiry"] + pd.offsets.Week(0, weekday=4), strike=3000.0)
    results = run(study(weekly), tmp_path, client).results.to_dataframe()
    stored = xr.open_zarr(tmp_path / "coverage.zarr", chunks=None).sel(band="bounds")
    expected = results.groupby(["expiry", "kind"])["score"].agg(["mean", "size"])
    assert list(stored["contract"]) == [f"{d:%Y-%m-%d} 3000 {kind}" for d, kind in expected.index]
    np.testing.assert_array_equal(stored["quotes_by_contract"], expected["size"])
    np.testing.assert_allclose(stored["score_by_contract"], expected["mean"])


@pytest.mark.slow
def test_the_end_may_move_through_the_files(quotes, whole, client, tmp_path):
    files = in_files(quotes, tmp_path / "quotes", weeks(quotes))
    for end in (quotes["date"][EACH], quotes["date"][12 * EACH]):
        found = run(
            study(files, select={"contracts": "all", "end": end.date()}), tmp_path / "out", client
        )
        assert found.dropped == {"not selected (select.end)": (quotes["date"] > end).sum()}
    assert_same(run(study(files), tmp_path / "out", client), whole)


def dates_to_do(capsys):
    return int(re.search(r"; (\d+) dates? to do", capsys.readouterr().err)[1])


def dates_done(out):
    with suppress(InputError):  # it has no rows yet
        return int(open_run(out).results["price"].count()) // EACH
    return 0


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


WRITES = [
    *(slow("run.cache/.*/", n) for n in (2, 9, 16, 23, 30, 37, 44)),
    slow("results.zarr/kappa/c", 1),
    slow("/run.json", 2),
    slow("results.zarr/rho/zarr.json", 1),
    ("results.zarr/upper/c", 1),
    slow("checksums/bounds", 2),
    slow("results.zarr/status/c", 1),
    slow("results.zarr/adapted_upper/c", 1),
    slow("coverage.zarr/score", 5),
]


@pytest.mark.parametrize(("file", "occurrence"), WRITES)
def test_a_full_disk_in_any_stage_is_named_and_loses_nothing(
    quotes, whole, client, small_blocks, tmp_path, capsys, file, occurrence
):
    files, out = in_files(quotes, tmp_path / "quotes", weeks(quotes)), tmp_path / "out"
    stop = pytest.raises(RunStopped, match=r"No space left on device\. Check .* its disk has room")
    with failing_from(file, occurrence, FULL_DISK), stop:
        run(study(files), out, client)
    done = dates_done(out)
    capsys.readouterr()
    assert_same(run(study(files), out, client), whole)
    assert dates_to_do(capsys) <= DATES - done


def test_a_damaged_cache_costs_time_alone(quotes, whole, tmp_path):
    copy = shutil.copytree(whole.folder, tmp_path / "copy")
    for file in (copy / "run.cache").rglob("*"):
        if file.is_file():
            content = bytearray(file.read_bytes())
            content[-20] ^= 1
            file.write_bytes(content)
    assert_same(run(study(quotes, cluster={"scheduler": "none://here"}), copy), whole)


@pytest.mark.parametrize("is_being_read", [True, False])
def test_an_input_that_changes_during_the_run(quotes, whole, client, tmp_path, is_being_read):
    file, out = tmp_path / "quotes.csv", tmp_path / "out"
    quotes.to_csv(file, index=False)
    changed = quotes.assign(ask=quotes["ask"] + 1).to_csv(index=False)

    def change(written):
        if re.search(r"run.cache/.*\.2020-" if is_being_read else "results.zarr", written):
            file.write_text(changed)

    with on_write(change):
        if is_being_read:
            stop = f"{re.escape(str(file))} changed while it was read"
            with pytest.raises(RunStopped, match=stop):
                run(study(file), out, client)
        else:
            found = run(study(file), out, client)
            assert found.warnings == [
                f"{file} changed during the run, which used its earlier content."
            ]
            xr.testing.assert_allclose(found.results, whole.results)
    if is_being_read:
        quotes.to_csv(file, index=False)
        xr.testing.assert_allclose(run(study(file), out, client).results, whole.results)


def test_a_refusal_changes_no_file(quotes, whole, client, small_blocks):
    def contents():
        return {file: file.read_bytes() for file in whole.folder.rglob("*") if file.is_file()}

    before, changed = contents(), quotes.assign(bid=quotes["bid"] - (quotes.index == 100))
    with pytest.raises(InputError, match=f"quotes has changed on {quotes['date'][100]:%Y-%m-%d}"):
        run(study(changed), whole.folder, client)
    assert contents() == before


def with_rates(quotes, rates, **sections):
    curve = pd.DataFrame({"date": INDEX["date"], "rate": rates})
    return study(quotes, data={"rates": curve}, **sections)


@pytest.mark.slow
def test_changed_rates_are_not_hidden_by_damage(quotes, client, tmp_path):
    """Neither the stored rates nor their record can be compared."""
    out, changed = tmp_path / "out", with_rates(quotes[: 2 * EACH], 0.04)
    run(with_rates(quotes[: 2 * EACH], 0.03), out, client)
    (out / "results.zarr/rate/c/0").unlink()
    (out / "inputs.json").unlink()
    with pytest.raises(InputError, match=r"data\.rates has changed"):
        run(changed, out, client)
    redone = run(changed, out, client, redo_changed=True)
    assert_same(redone, run(changed, tmp_path / "fresh", client))


@pytest.mark.slow
def test_rates_of_unselected_dates_count_as_the_benchmark_uses_them(
    quotes, client, small_blocks, tmp_path
):
    def weekly(changed_on):
        rates = np.where(changed_on, 0.1, 0.03)
        return with_rates(quotes, rates, select={"contracts": "all", "every": "week"})

    first, fridays = (
        run(weekly(INDEX.index < 0), tmp_path, client),
        INDEX["date"].dt.day_of_week == 4,
    )
    assert_same(run(weekly(INDEX.index < 100), tmp_path, client), first)  # no quote uses those
    revised = weekly(fridays & (INDEX.index > 704))
    with pytest.raises(InputError, match=r"data\.rates has changed"):
        run(revised, tmp_path, client)
    redone = run(revised, tmp_path, client, redo_changed=True)
    assert not redone.results["naive_upper"].equals(first.results["naive_upper"])
    assert_same(run(weekly(INDEX.index < 0), tmp_path, client, redo_changed=True), first)


def test_a_lost_status_costs_no_pricing(quotes, whole, tmp_path):
    copy = shutil.copytree(whole.folder, tmp_path / "copy")
    (copy / "results.zarr/status/c/0").unlink()
    assert_same(run(study(quotes, cluster={"scheduler": "none://here"}), copy), whole)
    assert (xr.open_zarr(copy / "results.zarr")["status"] == 1).all()


def test_workers_need_see_neither_the_inputs_nor_the_folder(
    quotes, whole, client, small_blocks, tmp_path
):
    files = in_files(quotes, tmp_path / "quotes", weeks(quotes))
    with hidden_from_workers(tmp_path), writes() as written:
        assert_same(run(study(files), tmp_path / "out", client), whole)
        assert written()
        assert [file for file, process in written() if process != os.getpid()] == []


def test_paths_that_workers_cannot_see_never_read_as_nan(quotes, client, tmp_path):
    sections = {"solver": {"paths": 256}, "select": {"kind": "call"}}
    paths = run(study(quotes[:EACH], **sections), tmp_path, client).paths
    assert client.compute(paths["spot"].data.min()).result() > 0
    with hidden_from_workers(tmp_path), pytest.raises(InputError, match="cannot see the folder"):
        client.compute(paths["spot"].data.max()).result()


@pytest.mark.slow
def test_the_cross_check_of_an_extended_run_is_that_of_a_fresh_one(quotes, client, tmp_path):
    solver = {"engine": "pde", "cross_check": 3}
    first = run(study(quotes[:EACH], solver=solver), tmp_path / "grown", client)
    grown, fresh = (
        run(study(quotes, solver=solver), tmp_path / out, client) for out in ("grown", "fresh")
    )
    assert grown.results["check_upper"][:EACH].count() < first.results["check_upper"].count() == 3
    assert grown.results["check_upper"].count() == 3
    assert_same(grown, fresh)


@pytest.mark.slow
def test_a_stop_before_the_plan_binds_the_folder_to_no_study(
    quotes, whole, client, command, tmp_path
):
    with failing_from("results.zarr"), pytest.raises(Killed):
        run(study(quotes, select={"kind": "put"}), tmp_path, client)
    with pytest.raises(InputError, match="stopped before any pricing"):
        open_run(tmp_path)
    assert "no date is priced yet" in command("status", tmp_path)[1]
    assert_same(run(study(quotes), tmp_path, client), whole)
