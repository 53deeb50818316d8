import numpy as np
import pandas as pd
import pytest

from backtest.bands.naive import NAIVE
from backtest.formula.black_scholes import prices
from backtest.models.state import Chain
from tests.bands import smile_market


def with_band(market, level, dates_in_a_block=1000, lag=1):
    dates = market["date"].unique()
    known_before = dates[np.maximum(dates.searchsorted(market["date"]) - lag + 1, 0)]
    market = market.assign(known_before=known_before, in_limits=True)
    return smile_market.with_band(NAIVE, market, (level, 0.5), dates_in_a_block)


@pytest.fixture
def market():
    """Forty contracts whose log volatilities walk at random, by 2% a day."""
    rows = pd.MultiIndex.from_product(
        [pd.bdate_range("2020-01-06", periods=200), 80.0 + np.arange(40)]
    )
    quotes = rows.to_frame(index=False, name=["date", "strike"])
    quotes = quotes.assign(
        expiry=pd.Timestamp("2023-01-06"),
        morning=False,
        kind="put",
        maturity=2.0,
        spot=100,
        variance=0,
        rate=0.01,
        dividend=0,
    )
    quotes["iv"] = (
        0.2 * np.exp(np.random.default_rng(0).normal(0, 0.02, (200, 40)).cumsum(axis=0)).ravel()
    )
    mid = prices(Chain.of(quotes), quotes["iv"].to_numpy())
    return quotes.assign(bid=mid, ask=mid)


def test_the_band_is_the_last_volatility_and_the_quantiles_of_its_changes(market):
    found = with_band(market, 0.9)
    assert found["naive_upper"][:200].isna().all()  # the first week has no past
    steps = np.log(found["naive_upper_iv"] / found["iv"].shift(40))
    assert steps[4000:].values == pytest.approx(0.02 * 1.645, rel=0.06)
    covered = found["bid"].between(found["naive_lower"], found["naive_upper"])
    assert covered[200:].mean() == pytest.approx(0.9, abs=0.015)


def test_it_uses_no_price_of_its_own_date_and_none_older_than_a_week(market):
    market = market.drop(range(4000, 4200, 40))  # one contract is not quoted for a week
    before = with_band(market, 0.9)["naive_upper_iv"]
    assert before.loc[4200:4240].isna().tolist() == [True] + [False] * 40
    market.loc[6000:, ["bid", "ask"]] *= 2
    after = with_band(market, 0.9)["naive_upper_iv"]
    pd.testing.assert_series_equal(before.loc[:6039], after.loc[:6039])


@pytest.mark.parametrize(
    ("dates_in_a_block", "lag"),
    [pytest.param(1, 1, marks=pytest.mark.slow), (7, 1), (64, 1), (3, 8)],
)
def test_blocks_make_no_difference(market, dates_in_a_block, lag):
    """Quotes are missing at random, some have no volatility, and there are two pools."""
    random = np.random.default_rng(dates_in_a_block)
    market = market.assign(maturity=np.where(market["strike"] < 100, 2.0, 0.5))
    market.loc[random.random(len(market)) < 0.1, ["bid", "ask"]] = 1000.0
    market = market[random.random(len(market)) < 0.4]
    expected = with_band(market, 0.8, lag=lag)
    assert 0.5 < expected["naive_upper"].notna().mean() < 0.95
    pd.testing.assert_frame_equal(
        with_band(market, 0.8, dates_in_a_block, lag), expected, check_exact=True
    )


def test_it_holds_bid_and_ask_as_often_as_it_holds_a_mid(market):
    """The spread is several times the daily move."""
    wide = market.assign(bid=market["bid"] - 0.5, ask=market["ask"] + 0.5)
    found = with_band(wide, 0.9)[200:]
    for ending, level in (("", 0.9), ("_at_0.5", 0.5)):
        lower, upper = found[f"naive_lower{ending}"], found[f"naive_upper{ending}"]
        covered = (lower <= found["bid"]) & (found["ask"] <= upper)
        assert covered.mean() == pytest.approx(level, abs=0.02)


def test_with_a_lag_it_starts_from_an_older_quote_and_takes_longer_steps(market):
    found = with_band(market, 0.9, lag=9)
    steps = np.log(found["naive_upper_iv"] / found["iv"].shift(9 * 40))
    assert steps[4000:].values == pytest.approx(3 * 0.02 * 1.645, rel=0.12)
    market.loc[6000 - 8 * 40 :, ["bid", "ask"]] *= 2
    after = with_band(market, 0.9, lag=9)["naive_upper"]
    pd.testing.assert_series_equal(found["naive_upper"][:6040], after[:6040])
