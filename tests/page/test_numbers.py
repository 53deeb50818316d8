"""The page's numbers, against the run's statistics and against plain pandas on its results."""

import re
import shutil
from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd
import pytest

from backtest import open_run, run
from backtest.analysis.groups import spelt_out
from backtest.analysis.volatilities import at_maturity, at_the_money
from backtest.bands import BANDS
from backtest.store.results import StoredRows
from tests.page.runs import (
    CAUSE,
    FAILED,
    assert_has_the_statistics,
    by_date,
    chains,
    page_of,
    study,
)
from tests.released.test_folders import FINISHED, QUICK, STOPPED, contents, unpack

DAY = "2020-10-06"


@pytest.fixture(scope="module")
def ask(finished):
    return page_of(finished.folder)


@pytest.fixture(scope="module")
def results(finished):
    return finished.results.to_dataframe().query("status == 1")


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished.folder, tmp_path / "copy")


def is_covered(quotes, band):
    lower, upper = quotes[f"{band.prefix}lower"], quotes[f"{band.prefix}upper"]
    return ((lower <= quotes["bid"]) & (quotes["ask"] <= upper)).astype(float).where(upper.notna())


def test_the_table_and_the_map_have_the_statistics_of_the_run(ask, finished):
    assert_has_the_statistics(ask(), finished)
    for band in BANDS:
        grid, expected = ask(band=band)["grid"], finished.coverage.sel(band=band)
        found = {
            (row, column): [int(n) for n in re.findall(r"^(\d+)(?: of )?", tile[2], re.M)[-3:]]
            for row, tiles in zip(grid["rows"], grid["tiles"], strict=True)
            for column, tile in zip(grid["columns"], tiles, strict=True)
            if tile
        }
        names = [f"{name}_by_cell" for name in ("coverage", "above", "below", "quotes")]
        cells = expected[names].to_dataframe().query("quotes_by_cell > 0")[names]
        assert found == {
            (spelt_out("maturity", days), spelt_out("moneyness", strike)): [
                round(share * quotes) for share in shares
            ]
            for (days, strike), *shares, quotes in cells.itertuples()
        }


@pytest.mark.parametrize("band", BANDS.values(), ids=BANDS)
def test_coverage_by_date(ask, results, band):
    covered = is_covered(results, band).groupby(results["date"]).agg(["sum", "count"])
    covered, name = covered[covered["count"] > 0], f"{band.prefix}covered"
    assert 0 < covered["sum"].sum() < covered["count"].sum()
    each, so_far = (100 * t["sum"] / t["count"] for t in (covered, covered.cumsum()))
    for window, expected in (("1", each), ("all", so_far)):
        found = by_date(ask(window=window))
        for column, values in ((name, so_far), (f"{name}_on_date", each)):
            np.testing.assert_allclose(found[column], values.reindex(found.index), atol=1e-4)
        np.testing.assert_allclose(found[f"{name}_in_window"].dropna(), expected, atol=1e-4)


def test_a_failed_date_has_its_cause_and_no_numbers(ask):
    answer = ask()
    assert answer["failures"] == [{"cause": CAUSE, "dates": [FAILED]}]
    assert (answer["figures"]["dates done"], answer["figures"]["failed"]) == ("8 of 9", "1")
    assert by_date(answer).loc[FAILED].drop("revision").dropna().tolist() == [f"failed: {CAUSE}"]
    assert CAUSE in ask(date=FAILED)["caption"]


@pytest.mark.parametrize("days", [30, 91, 365])
def test_the_volatilities_at_a_constant_maturity(ask, results, days):
    found = by_date(ask(band="adapted", days=str(days))).drop(index=pd.Timestamp(FAILED))
    for column, name in (("mid_iv", "mid_iv"), ("upper_iv", "adapted_upper_iv")):
        expected = []
        for _, calls in results.query("kind == 'call'").groupby("date"):
            totals = {}
            for years, smile in calls.groupby("maturity"):
                forward = smile["spot"] * np.exp((smile["rate"] - smile["dividend"]) * years)
                at_forward = np.interp(0, np.log(smile["strike"] / forward), smile[name])
                totals[years] = at_forward**2 * years
            total = np.interp(days / 365, list(totals), list(totals.values()))
            expected.append(100 * np.sqrt(total * 365 / days))
        np.testing.assert_allclose(found[column], expected, atol=1e-4)
    assert found["nearest_mid"].isna().all()


@pytest.mark.parametrize(("days", "nearest"), [(7, "min"), (730, "max")])
def test_no_maturity_is_extrapolated(ask, results, days, nearest):
    answer = ask(days=str(days))
    found = by_date(answer)
    assert found[["mid_iv", "lower_iv", "upper_iv"]].isna().all(axis=None)
    expected = 365 * results.groupby("date")["maturity"].agg(nearest)
    np.testing.assert_allclose(found["nearest_days"].dropna(), expected)
    assert "On 8 of 8 dates the quotes do not lie" in answer["charts"][1]["caption"]


def test_neither_noise_nor_a_quote_on_one_side_counts_as_at_the_money():
    quotes = pd.DataFrame(
        [
            (0.1, "put", 90.0, 1.0, 0.3),
            (0.1, "call", 101.0, 1e-4, 0.01),  # next to no time value
            (0.1, "call", 100 / 0.9, 1.0, 0.2),
            (0.5, "call", 120.0, 1.0, 0.15),
        ],
        columns=["maturity", "kind", "strike", "bid", "mid_iv"],
    ).assign(date=pd.Timestamp(DAY), spot=100.0, rate=0.0, dividend=0.0, ask=lambda t: t["bid"])
    expiries = at_the_money({k: values.to_numpy() for k, values in quotes.items()}, ["mid"])
    np.testing.assert_allclose(expiries.volatilities[:, 0], [0.25, 0.15])
    np.testing.assert_allclose(expiries.moneyness, [1, 1.2])
    assert [at_maturity(expiries, years)[1].item() for years in (0.1, 0.3, 0.5)] == [1, 0, 0]


@pytest.mark.parametrize("band", [BANDS["bounds"], BANDS["adapted"]], ids=["bounds", "adapted"])
def test_the_smiles_show_every_miss(ask, results, band):
    quotes = results[results["date"] == DAY].assign(missed=lambda t: is_covered(t, band) == 0)
    answer = ask(date=DAY, band=band.name)
    assert answer["caption"] == f"{band.title}: {quotes['missed'].sum()} of 40 quotes missed"
    assert 0 < quotes["missed"].sum() < 40
    for chart, (_, expiry) in zip(answer["charts"], quotes.groupby("maturity"), strict=True):
        found = pd.DataFrame(chart["columns"]).drop(columns=["quote", "other"]).astype(float)
        is_out = (expiry["kind"] == "put") == (expiry["strike"] < expiry["spot"])
        out, within = (expiry[rows].sort_values("strike") for rows in (is_out, ~is_out))
        np.testing.assert_allclose(found[chart["x"]], out["strike"] / out["spot"], atol=1e-4)
        upper = chart["band"][band.label][1]
        np.testing.assert_allclose(found[upper], 100 * out[f"{band.prefix}upper_iv"], atol=1e-4)
        crosses = 100 * out["mid_iv"].where(out["missed"])
        np.testing.assert_allclose(found["missed"], crosses, atol=1e-4)
        assert found["ticked"].notna().tolist() == within["missed"].tolist()
        assert (found["bid_iv"] < found["ask_iv"]).all()
        said = ["within" not in text for text in chart["columns"]["quote"]]
        assert said == out["missed"].tolist()


def test_the_fitted_parameters(ask, finished):
    found = {chart["title"]: chart["columns"]["value"] for chart in ask()["small_charts"]}
    np.testing.assert_allclose(found["rho, fitted"], finished.fits["rho"], atol=1e-6)
    volatility = 100 * np.sqrt(finished.fits["variance"])
    np.testing.assert_allclose(found["volatility (%), fitted"], volatility, atol=1e-6)


def test_the_cache_saves_reading_the_quotes_and_changes_no_number(ask, copy, monkeypatch):
    monkeypatch.setattr("backtest.blocks.BLOCK_QUOTES", 200)
    with mock.patch.object(StoredRows, "read", side_effect=AssertionError):
        cached = page_of(copy)()
    shutil.rmtree(copy / "run.cache")
    read = page_of(copy)()
    for key in ("columns", "table", "grid", "small_charts"):
        assert cached[key] == read[key] == ask()[key]


def test_an_answer_that_the_page_has_is_not_sent_again(ask):
    version = ask()["version"]
    assert "columns" not in ask(have=version)
    assert "columns" in ask(have=version, band="naive")


def test_a_new_band_needs_no_edit(finished):
    renamed = replace(BANDS["informed"], label="new band", colour="#123456")
    with mock.patch.dict(BANDS, informed=renamed):
        ask = page_of(finished.folder)
        for chart in (ask()["charts"][0], ask(date=DAY)["charts"][0]):
            assert "new band" in chart["thin"]
            assert chart["colours"]["new band"] == "#123456"


def test_damaged_dates_are_pending(copy):
    (copy / "results.zarr/upper/c/0").write_bytes(b"")
    answer = page_of(copy)()
    assert (answer["state"], answer["figures"]["dates done"]) == ("stopped", "0 of 9")
    assert "8 of the dates are damaged" in answer["alerts"][0]
    assert answer["table"]["cells"]["bounds"] == ["-", "-", "-", "0"]


@pytest.mark.slow
def test_an_open_page_follows_a_run_that_is_extended(client, tmp_path):
    run(study(chains().query("date < @FAILED")), tmp_path, client)
    ask = page_of(tmp_path)
    assert_has_the_statistics(ask(), open_run(tmp_path))
    extended = run(study(chains()), tmp_path, client)
    assert_has_the_statistics(ask(), extended)


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[] if n in QUICK else [pytest.mark.slow]) for n in FINISHED + STOPPED],
)
def test_a_folder_of_an_earlier_release_is_shown_and_left_as_it_is(name, tmp_path):
    out = unpack(name, tmp_path)
    before, ask = contents(out), page_of(out)
    answer = ask()
    assert answer["state"] == ("stopped" if name in STOPPED else "finished")
    if not answer["columns"]["date"]:
        assert answer["small_charts"]
        return
    assert_has_the_statistics(answer, opened := open_run(out))
    assert bool(answer["alerts"]) == opened.results.attrs["look_ahead"]
    assert ask(date=answer["shortcuts"]["latest"])["charts"]
    for chart in ask(date=answer["shortcuts"]["latest"], kinds="put")["charts"]:
        assert all("put" in text for text in chart["columns"]["quote"])
    assert contents(out) == before
