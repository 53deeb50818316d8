"""Which option prices a date's bands rest on: lags, parity, and contracts without a quote."""

import itertools
import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from backtest import BacktestWarning, InputError, conformal_band, open_run, run
from backtest.cli.summary import summary
from backtest.market.calendars import WEEKDAYS
from backtest.market.unquoted_terms import unquoted_terms
from backtest.study.inputs.lag import first_unknown_dates
from tests.markets import DIVIDEND, simulated_chains, simulated_index, study_of, with_twins

INDEX = simulated_index()
ROWS = [*range(700, 707), *range(708, 714)]  # one trading date has no quotes
DATES = INDEX["date"][ROWS].tolist()
PREFIXES = ("", "formula_", "naive_", "informed_", "adapted_")
ENDS = [prefix + end for prefix in PREFIXES for end in ("lower", "upper")]


@pytest.fixture(scope="module")
def chains():
    return with_twins(simulated_chains(INDEX, ROWS, wander=0.03), INDEX)


def study(quotes, source="quotes", select=None, **data):
    return study_of(
        INDEX,
        quotes,
        data=data,
        select=select or {"contracts": "all"},
        model={"source": source},
        uncertainty={"adapt": True, "levels": [0.5]},
        solver={"engine": "pde"},
    )


CASES = [
    pytest.param(*case, marks=[] if case == ("quotes", "parity", 3) else pytest.mark.slow)
    for case in itertools.product(["quotes", "index"], [DIVIDEND, "parity"], [1, 3])
]


@pytest.mark.parametrize(("source", "dividends", "lag"), CASES)
def test_prices_within_the_lag_change_no_band(chains, client, tmp_path, source, dividends, lag):
    """The calls alone become dearer, so the parity forward moves too."""
    factor = np.where((chains["date"] >= DATES[9]) & (chains["kind"] == "call"), 1.03, 1)
    dearer = chains.assign(bid=factor * chains["bid"], ask=factor * chains["ask"])
    before, after = (
        run(study(quotes, source, dividends=dividends, quote_lag=lag), tmp_path / name, client)
        .results.to_dataframe()
        .set_index("date")[ENDS]
        for name, quotes in (("before", chains), ("after", dearer))
    )
    last = DATES[8 + lag]
    pd.testing.assert_frame_equal(before[:last], after[:last], check_exact=True)
    moved = (before.loc[DATES[9 + lag]] != after.loc[DATES[9 + lag]]).mean()
    assert (moved[["informed_upper", "adapted_upper"]] > 0.9).all()
    assert (moved["upper"] > 0.9) == (source == "quotes" or dividends == "parity")


def test_a_lag_counts_trading_dates_whether_or_not_they_have_quotes():
    names = [f"{date:%Y-%m-%d}" for date in DATES]
    assert first_unknown_dates(names, list(INDEX["date"].astype(str)), 1) == dict(
        zip(names, names, strict=True)
    )
    found = first_unknown_dates(names, list(INDEX["date"].astype(str)), 5)
    assert list(found.values()) == [f"{INDEX['date'][row - 4]:%Y-%m-%d}" for row in ROWS]


@pytest.fixture(scope="module")
def whole(chains, client, tmp_path_factory):
    """The dividend yield that it is given is far too high."""
    return run(study(chains, dividends=0.05), tmp_path_factory.mktemp("whole"), client)


def test_a_chain_is_fitted_at_its_parity_forward(whole):
    assert (whole.fits["rmse"] < 1e-3).all()


def test_an_earlier_dates_parity_gives_the_yield_across_blocks(
    chains, client, tmp_path, monkeypatch
):
    monkeypatch.setattr("backtest.blocks.BLOCK_DATES", 2)
    keys = study(chains, "index", {"contracts": "atm"}, dividends="parity", quote_lag=3)
    finished = run(keys, tmp_path, client)
    np.testing.assert_allclose(finished.results["dividend"], DIVIDEND, atol=1e-9)
    assert finished.dropped["no implied forward of an earlier date"] == 3 * 40
    assert "below intrinsic value" not in summary(finished)
    assert not finished.results.attrs["look_ahead"]
    assert_band_can_be_asked_for(finished, DATES[5])
    assert_band_can_be_asked_for(finished, DATES[-1])


def test_a_forecast_needs_no_pair_on_its_own_date_and_starts_before_its_selection(
    chains, client, tmp_path
):
    calls = chains[(chains["date"] < DATES[-1]) | (chains["kind"] == "call")]
    select = {"start": DATES[-1].date(), "contracts": "all", "days": [20, 200]}
    finished = run(study(calls, "index", select, dividends="parity", quote_lag=2), tmp_path, client)
    assert finished.results["informed_upper"].count() == 15
    np.testing.assert_allclose(finished.results["dividend"], DIVIDEND, atol=1e-9)
    with pytest.warns(BacktestWarning, match="1 contract lies outside"):
        conformal_band(finished, kind="put", strike=800, expiry=["2020-12-18", "2022-12-16"])


def test_a_short_expirys_vast_yield_does_not_spread_to_an_unquoted_neighbour():
    """The forward is 0.5% below the spot at every expiry."""
    days, date = np.array([1, 60]), np.datetime64("2024-01-02")
    state = {"date": date, "morning": False, "spot": 100, "variance": 0.04, "rate": 0}
    terms = {"expiry": date + days, "maturity": days / 365, "dividend": 0.005 * 365 / days}
    contract = pd.DataFrame({"expiry": [date + 30], "morning": False})
    found = unquoted_terms(contract, pd.DataFrame(state | terms), WEEKDAYS)
    assert found["maturity"] == pytest.approx(30 / 365)
    assert (found["dividend"] * found["maturity"]).item() == pytest.approx(0.005)


def test_a_run_says_when_its_bands_reach_below_intrinsic_value(chains, client, tmp_path):
    wide = chains.assign(bid=(chains["bid"] - 30).clip(lower=0.01), ask=chains["ask"] + 30)
    text = summary(run(study(wide, "index"), tmp_path, client))
    assert "below intrinsic value" in text
    assert "Check the dividends" not in text


@pytest.mark.slow
def test_a_stored_run_at_its_own_forwards_says_that_it_looks_ahead_and_is_not_continued(
    chains, client, tmp_path, command
):
    keys = study(chains, "index", {"contracts": "atm"}, dividends="parity")
    run(keys | {"select": {"end": DATES[4].date()}}, tmp_path, client)
    manifest = json.loads((tmp_path / "run.json").read_text())
    manifest["attributes"]["own_forward"] = 1
    (tmp_path / "run.json").write_text(json.dumps(manifest))

    with pytest.raises(InputError, match="own parity forward, which looks ahead"):
        run(keys, tmp_path, client)
    stored = open_run(tmp_path)
    assert stored.results.attrs["look_ahead"]
    assert "own option prices" in stored.warnings[0]
    command("report", tmp_path)
    assert 'class="alert">These results look ahead' in (tmp_path / "report.html").read_text()


def assert_band_can_be_asked_for(finished, date, among=None):
    stored = (among or finished).results.to_dataframe().query("date == @date")[::7]
    found = conformal_band(finished, date, **stored[["kind", "strike", "expiry"]])
    slack = 1e-3 * (stored["adapted_upper"] - stored["adapted_lower"]).to_numpy()
    for end, (level, ending) in itertools.product(ENDS[-2:], ((0.95, ""), (0.5, "_at_0.5"))):
        assert (abs(found[end].sel(level=level).values - stored[end + ending]) <= slack).all()
    np.testing.assert_allclose(found["price"], stored["price"], rtol=1e-9)


def test_a_contract_without_a_quote_gets_the_band_that_it_would_have_had(
    chains, whole, client, tmp_path
):
    is_dropped = (chains["date"] == DATES[-1]) & (chains["expiry"] - chains["date"] < "100D")
    fewer = run(study(chains[~is_dropped], dividends=0.05), tmp_path, client)
    assert_band_can_be_asked_for(fewer, DATES[-1], among=whole)
    assert_band_can_be_asked_for(whole, DATES[3])


def test_the_last_date_is_the_default_and_a_saturday_settles_on_friday(whole):
    found = conformal_band(whole, kind="put", strike=[700, 800.5], expiry="2021-06-18")
    again = conformal_band(
        whole, DATES[-1], kind=["put"] * 2, strike=[700, 800.5], expiry=np.datetime64("2021-06-19")
    )
    xr.testing.assert_identical(found, again)
    assert found["adapted_upper"].sizes == {"level": 2, "quote": 2}
    assert (found["adapted_upper"].diff("quote") > 0).all()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"kind": "straddle"}, 'Give "call" or "put"'),
        ({"strike": [-1.0]}, "above 0"),
        ({"strike": []}, "No contract"),
        ({"strike": [1, 2], "kind": ["call"] * 3}, "equally many"),
        ({"expiry": "2020-01-01"}, "a date after 2020-09-24"),
        ({"expiry": 0.5}, "YYYY-MM-DD"),
        ({"expiry": "2021"}, "YYYY-MM-DD"),
        ({"expiry": "9999-01-01"}, "within 50 years"),
        ({"date": "2020-09-16"}, "nearest date"),
    ],
)
def test_a_contract_that_makes_no_sense_is_refused(whole, keys, message):
    with pytest.raises(InputError, match=message):
        conformal_band(whole, **{"kind": "call", "strike": 900, "expiry": "2021-06-18"} | keys)


@pytest.mark.slow
def test_without_its_cache_a_run_says_how_to_get_it_back(chains, whole, client, tmp_path):
    shutil.copytree(whole.folder, tmp_path / "copy", ignore=shutil.ignore_patterns("run.cache"))
    with pytest.raises(InputError, match="Run its study into the same folder"):
        assert_band_can_be_asked_for(open_run(tmp_path / "copy"), DATES[4])
    again = run(study(chains, dividends=0.05), tmp_path / "copy", client)
    assert_band_can_be_asked_for(again, DATES[4])
