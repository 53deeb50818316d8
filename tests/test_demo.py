"""The demos' simulated markets and files. test_notebooks.py runs their studies."""

import os

import numpy as np
import pandas as pd
import pytest

from backtest.demo import daily, write_chains_demo
from backtest.demo.economy import DIVIDEND, RATE
from backtest.formula.black_scholes import implied_volatilities
from backtest.models.state import Chain
from backtest.study.settings.loading import load_study

CALM, CRASH, LAST = pd.to_datetime(["2023-02-01", "2023-02-16", "2023-06-30"])


@pytest.fixture(scope="module")
def market():
    return daily.market_with_crash()


@pytest.fixture
def folder(market, monkeypatch, tmp_path):
    """The demo's default folder. Its files are cut short, to save time."""
    monkeypatch.setattr(daily, "market_with_crash", lambda: [table[:9] for table in market])
    monkeypatch.chdir(tmp_path)
    return tmp_path / "demo-chains"


@pytest.fixture(scope="module")
def index(market):
    return market[0].set_index("date")


@pytest.fixture(scope="module")
def quotes(market):
    table = market[1].reset_index(drop=True)
    maturity = (table["expiry"] - table["date"]).dt.days / 365
    return table.assign(maturity=maturity, rate=RATE, dividend=DIVIDEND, variance=np.nan)


@pytest.fixture(scope="module")
def near_the_money(quotes):
    """Each date's implied volatility and spread, of calls one to two months from expiry."""
    rows = quotes.query("kind == 'call' and 0.08 < maturity < 0.18 and abs(strike - spot) < 25")
    mid = (rows["bid"] + rows["ask"]).to_numpy() / 2
    found = {"iv": implied_volatilities(Chain.of(rows), mid), "spread": rows["ask"] - rows["bid"]}
    return pd.DataFrame(found).groupby(rows["date"]).mean()


def test_a_year_of_daily_chains_follows_five_years_of_the_index(index, quotes):
    dates = pd.DatetimeIndex(quotes["date"].unique())
    assert dates.tolist() == index.index[-261:].tolist()
    assert set(dates.year) == {2022, 2023}
    assert dates[0] - index.index[0] > pd.Timedelta(weeks=261)
    assert (quotes["spot"] == quotes["date"].map(index["close"])).all()


def test_options_carry_a_variance_premium(index, near_the_money):
    coming = 252 * index["rv"].rolling(32).mean().shift(-32)
    ratio = (near_the_money["iv"] ** 2 / coming).dropna()
    assert 1.2 < ratio.median() < 2
    assert (ratio > 1).mean() > 2 / 3
    assert ratio[CALM] < 0.5  # they do not see the crash coming


def test_the_market_crashes_and_recovers(index, near_the_money):
    close = index["close"]
    assert close.pct_change().min() < -0.09
    assert close[CRASH] < 0.8 * close[CALM]
    assert close[LAST] > 0.9 * close[CALM]
    for values in (near_the_money["iv"], near_the_money["spread"]):
        assert values[CRASH] > 2 * max(values[CALM], values[LAST])


def test_a_strike_is_quoted_every_day_until_it_expires(quotes):
    days = quotes.groupby(["expiry", "strike"])["date"].agg(["min", "nunique"]).reset_index()
    end = days["expiry"].clip(upper=LAST + pd.Timedelta(days=1))
    first, end = (column.to_numpy("datetime64[D]") for column in (days["min"], end))
    np.testing.assert_array_equal(days["nunique"], np.busday_count(first, end))


def test_prices_lie_on_ticks(quotes):
    cents = (100 * quotes[["bid", "ask"]]).round(6)
    assert (cents % 5 == 0).all(axis=None)
    assert (cents[quotes["bid"] >= 3] % 10 == 0).all(axis=None)
    assert ((quotes["bid"] > 0) & (quotes["bid"] < quotes["ask"])).all()


def test_no_vertical_spread_or_butterfly_pays_for_itself(quotes):
    by_strike = quotes.groupby(["date", "expiry", "kind"])[["strike", "ask"]]
    low, high = by_strike.shift(1), by_strike.shift(-1)
    dearer = low["ask"].where(quotes["kind"] == "call", high["ask"])
    weight = (high["strike"] - quotes["strike"]) / (high["strike"] - low["strike"])
    for cost in (dearer, weight * low["ask"] + (1 - weight) * high["ask"]):
        assert (cost - quotes["bid"]).min() > -1e-9


def test_put_call_parity_holds_within_the_spreads(quotes):
    pairs = quotes[quotes.duplicated(["date", "expiry", "strike"], keep=False)]
    call, put = (rows.reset_index() for _, rows in pairs.groupby("kind"))
    stock = call["spot"] * np.exp(-DIVIDEND * call["maturity"])
    forward = stock - call["strike"] * np.exp(-RATE * call["maturity"])
    assert forward.between(call["bid"] - put["ask"], call["ask"] - put["bid"]).all()


def test_the_market_is_the_same_every_time(market):
    for first, second in zip(market, daily.market_with_crash(), strict=True):
        pd.testing.assert_frame_equal(first, second, check_exact=True)


def test_the_study_is_calibrated_and_serves_the_index_too(folder):
    study = load_study(path := write_chains_demo(folder))
    assert (study.model.source, study.uncertainty.adapt) == ("quotes", True)
    assert "simulated" in study.output.title
    assert load_study(path, ["model.source=index", "model.window=260"]).model.window == 260


def test_a_second_call_leaves_its_own_files_untouched(folder):
    write_chains_demo(folder)
    os.utime(folder / "quotes.csv", (0, 0))
    write_chains_demo(folder)
    assert (folder / "quotes.csv").stat().st_mtime == 0


def test_no_file_of_the_users_is_replaced(command, folder):
    folder.mkdir()
    (folder / "quotes.csv").write_text("mine")
    status, _, err = command("demo", "--chains")
    assert status == 2
    assert "quotes.csv exists and is not the demo's. Give another --out." in err
    assert [file.read_text() for file in folder.iterdir()] == ["mine"]
