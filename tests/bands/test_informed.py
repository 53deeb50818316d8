"""The forecast that the informed benchmark and the conformal band share."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from backtest.bands.informed import INFORMED
from tests.bands.smile_market import RATE, best_score, market, score, with_band

ENDS = ["informed_lower", "informed_upper"]


def covered(found, ending=""):
    lower, upper = (found[end + ending] for end in ENDS)
    return (lower <= found["bid"].where(found["bid"] > 0, found["ask"])) & (found["ask"] <= upper)


def limits(quotes):
    bond = quotes["strike"] * np.exp(-RATE * quotes["maturity"])
    is_put = quotes["kind"] == "put"
    gain = np.where(is_put, 1, -1) * (bond - quotes["spot"])
    return np.maximum(gain, 0), np.where(is_put, bond, quotes["spot"])


@pytest.mark.parametrize(
    "keys",
    [{}, {"dividend": 0.04}, {"quirks": 0.05}],
    ids=["plain", "an unknown dividend", "a lasting misfit of each strike"],
)
def test_it_scores_nearly_as_well_as_the_band_that_knows_the_markets_law(keys):
    found = with_band(INFORMED, market(**keys))
    best = best_score(found, keys.get("dividend", 0))
    assert 0.95 * best < score(found, *(found[end] for end in ENDS)) < 1.3 * best


@pytest.mark.slow
def test_each_level_holds_bid_and_ask_although_the_noise_triples():
    """A date's quotes are missed together, so it takes 2,000 dates to tell 98% from 97%."""
    quotes = market(2100, noise=np.repeat([0.02, 0.06], [300, 1800]), half_spread=0.02)
    found = with_band(INFORMED, quotes, (0.9, 0.5, 0.95, 0.98))[len(quotes) // 21 :]
    for ending, level in (("", 0.9), ("_at_0.5", 0.5), ("_at_0.95", 0.95), ("_at_0.98", 0.98)):
        assert covered(found, ending).mean() == pytest.approx(level, abs=0.01)


def test_each_level_holds_bid_and_ask_and_the_bands_of_lower_levels():
    found = with_band(INFORMED, market(300, half_spread=0.02), (0.9, 0.5, 0.98))[78:]
    for ending, level, slack in (("", 0.9, 0.03), ("_at_0.5", 0.5, 0.04), ("_at_0.98", 0.98, 0.01)):
        assert covered(found, ending).mean() == pytest.approx(level, abs=slack)
    lower, upper = ([f"{end}_at_0.5", end, f"{end}_at_0.98"] for end in ENDS)
    assert (np.diff(found[[*lower[::-1], *upper]]) >= 0).all()


def test_quotes_without_a_bid_do_not_count_as_misses_to_learn_from():
    """Their bid of 0 is below intrinsic value, which would make the band give up that floor."""
    quotes = market(60)
    quotes.loc[(quotes["strike"] == 70) & (quotes["kind"] == "call"), "bid"] = 0.0
    found = with_band(INFORMED, quotes, (0.99,)).dropna(subset=ENDS)
    assert (found["informed_lower"] >= limits(found)[0] - 1e-12).all()


def test_a_further_level_leaves_the_first_as_it_is():
    quotes = market(20)
    alone, among = (with_band(INFORMED, quotes, levels) for levels in [(0.9,), (0.9, 0.89, 0.91)])
    pd.testing.assert_frame_equal(alone[ENDS], among[ENDS], check_exact=True)


def test_a_contract_that_was_not_quoted_before_is_covered_too():
    quotes = market(400)
    quotes = quotes[np.random.default_rng(0).random(len(quotes)) < 0.15]
    age = quotes["date"] - quotes.groupby(["expiry", "kind", "strike"])["date"].shift()
    found = with_band(INFORMED, quotes)[~(age <= pd.Timedelta(days=10))][300:]
    assert len(found) > 1000
    assert covered(found).mean() == pytest.approx(0.95, abs=0.025)
    assert score(found, *(found[end] for end in ENDS)) < 1.6 * best_score(found)


@pytest.mark.parametrize("lag", [1, 2, 5])
def test_the_prices_within_the_lag_change_no_band_and_the_last_before_it_do(lag):
    quotes = market(30, lag=lag, half_spread=0.01)
    dates = quotes["date"].unique()
    changed = quotes.copy()
    changed.loc[quotes["date"] >= dates[20], ["bid", "ask", "basis"]] += [0.1, 0.2, 0.001]
    before, after = (
        with_band(INFORMED, each).set_index("date")[ENDS] for each in (quotes, changed)
    )
    pd.testing.assert_frame_equal(
        *(x[: dates[19 + lag]] for x in (before, after)), check_exact=True
    )
    assert (before.loc[dates[20 + lag]] != after.loc[dates[20 + lag]]).mean(axis=None) > 0.7
    assert before[: dates[lag - 1]].isna().all(axis=None)
    assert before[dates[lag] :].notna().all(axis=None)


@pytest.mark.parametrize(("lag", "dates_in_a_block"), [(1, 1), (4, 3), (12, 7)])
def test_blocks_make_no_difference(lag, dates_in_a_block):
    quotes = market(40, lag=lag, half_spread=0.01).sample(frac=0.6, random_state=0).sort_index()
    whole, parts = (with_band(INFORMED, quotes, (0.9, 0.5), n) for n in (40, dates_in_a_block))
    pd.testing.assert_frame_equal(whole, parts, check_exact=True)


def test_a_sample_of_each_date_teaches_as_much_as_the_whole_chain(monkeypatch):
    quotes = market(300, half_spread=0.01)
    whole = with_band(INFORMED, quotes)
    monkeypatch.setattr("backtest.bands.forecaster.days.SAMPLE", 30)  # of 78
    sampled, in_blocks = (with_band(INFORMED, quotes, (0.95,), n) for n in (300, 7))
    pd.testing.assert_frame_equal(sampled, in_blocks, check_exact=True)
    assert not sampled[ENDS].equals(whole[ENDS])
    assert covered(sampled[78:]).mean() == pytest.approx(covered(whole[78:]).mean(), abs=0.01)
    scores = [score(found, *(found[end] for end in ENDS)) for found in (sampled, whole)]
    assert scores[0] < 1.03 * scores[1]


def test_the_ends_stay_within_the_limits_of_arbitrage():
    found = with_band(INFORMED, market(60, noise=0.3), (0.999,)).dropna(subset=ENDS)
    least, most = limits(found)
    assert (found["informed_lower"] >= least - 1e-12).all()
    assert (found["informed_upper"] <= most + 1e-12).all()
    assert (np.isclose(found["informed_lower"], least) & (least > 0)).mean() > 0.05


def test_a_market_that_keeps_trading_below_intrinsic_value_is_followed_there():
    found = with_band(INFORMED, market(dividend=0.06))[-10_000:]
    assert (found["bid"] < limits(found)[0]).mean() > 0.1
    assert covered(found).mean() > 0.92
    assert (found["informed_lower"] >= 0).all()


@pytest.mark.slow
def test_a_few_bids_below_intrinsic_value_are_missed_and_made_up_for():
    quotes = market(500)
    is_low = (quotes["strike"] == 70) & (quotes["kind"] == "call") & (quotes["maturity"] < 0.29)
    quotes.loc[is_low, "bid"] = limits(quotes)[0][is_low] - 0.02
    found = with_band(INFORMED, quotes, (0.96, 0.99))[len(quotes) // 5 :]
    plain = with_band(INFORMED, market(500), (0.96, 0.99))[len(quotes) // 5 :]
    assert (found["informed_lower"] >= limits(found)[0] - 1e-12).all()
    for ending in ("", "_at_0.99"):
        assert covered(found, ending).mean() > covered(plain, ending).mean() - 0.008


@pytest.mark.filterwarnings("error")
@settings(max_examples=25)
@given(st.integers(0, 10_000), st.sampled_from([0.02, 0.2, 1.0]), st.sampled_from([0.05, 0.6]))
def test_thin_chains_and_absurd_prices_give_ordered_finite_ends(seed, kept, spoilt):
    random = np.random.default_rng(seed)
    quotes = market(12, seed, half_spread=0.05)
    factor = random.choice([0, 1e-9, 0.3, 3, 1e3], len(quotes))
    factor[(random.random(len(quotes)) > spoilt) | (quotes["date"] == quotes["date"][0])] = 1
    quotes[["bid", "ask"]] *= factor[:, None]
    quotes["basis"] = np.where(factor == 1, np.nan, np.log(factor + 0.01))
    is_first = quotes["date"] == quotes["date"][0]
    found = with_band(INFORMED, quotes[is_first | (random.random(len(quotes)) < kept)])
    found = found[is_first.sum() :]
    assert (found["informed_lower"] >= 0).all()
    assert (found["informed_lower"] <= found["informed_upper"]).all()
    assert (found["informed_upper"] <= limits(found)[1] + 1e-9).all()
