"""What a study makes of calendars, times of day, forwards and units."""

import tomllib
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from backtest import InputError, conformal_band, run
from backtest.market.calendars import calendar_named
from backtest.market.closed_days import HOLIDAY, REPEATED
from backtest.market.forms import QuotesForm
from backtest.market.price_check import findings
from backtest.store.location import Location
from backtest.study.settings.loading import load_study
from backtest.study.tasks.clean import market_of
from tests.markets import GIVEN
from tests.other_markets import flat_chains, listed_chains, repeating, steady_index
from tests.plans import planned

WEEKDAYS = pd.bdate_range("2025-02-17", "2025-03-07")
CHAINS = flat_chains(WEEKDAYS[-3:], spot=112).drop(columns="forward")


def study(quotes, index=None, **sections):
    index = steady_index(WEEKDAYS) if index is None else index
    data = {"index": index, "quotes": quotes, "rates": 0.0, "dividends": 0.0}
    exact = {"index": {"overnight": False}}  # so that the variance is the index's own
    return GIVEN | exact | {"select": {"contracts": "all"}, "data": data} | sections


def test_the_quotes_symbol_gives_the_index_its_year_and_its_week():
    dates = pd.date_range("2025-02-20", "2025-03-09")
    index = steady_index(dates, rv=np.where(dates.day_of_week < 5, 0.06, 0.025) / 365)
    quotes = flat_chains(dates[-3:], spot=115).assign(underlying="BTC")
    found = planned(study(quotes, index)).quotes
    assert found["date"].nunique() == 3
    np.testing.assert_allclose(found["variance"], 0.05)


@pytest.mark.parametrize(("time", "close"), [("15:45", 113), ("16:00", 114), ("16:15", 114)])
def test_a_bar_that_closes_after_the_quote_is_not_known_to_it(time, close):
    index = steady_index(WEEKDAYS[1:], close=101, rv=[1e-4] * 13 + [6e-4])
    quotes = CHAINS[CHAINS["date"] == WEEKDAYS[-1]].drop(columns="spot").assign(time=time)
    found = planned(study(quotes, index, market={"calendar": "XNYS"})).quotes
    assert set(found["spot"]) == {close}
    np.testing.assert_allclose(found["variance"], 252 * (1e-4 if close == 113 else 2e-4))
    assert set(planned(study(quotes, index)).quotes["spot"]) == {113}  # no close is known


def test_futures_replace_the_dividends():
    quotes = flat_chains(WEEKDAYS[-1:], spot=114, growth=0.07)
    sections = study(quotes.rename(columns={"forward": "future"}))
    sections["data"] |= {"rates": 0.02}
    np.testing.assert_allclose(planned(sections).quotes["dividend"], 0.02 - 0.07)
    del sections["data"]["dividends"]
    np.testing.assert_allclose(planned(sections).quotes["dividend"], 0.02 - 0.07)


def daily_files(chains, folder):
    for date, chain in chains.groupby("date"):
        (folder / f"date={date:%Y-%m-%d}").mkdir(parents=True)
        chain.drop(columns="date").to_csv(folder / f"date={date:%Y-%m-%d}/q.csv", index=False)
    return str(folder)


def ingested(sections, folder, calendar=None):
    return market_of(load_study(sections), calendar or calendar_named("XNYS"), Location.of(folder))


def days_of(found):
    return [int(date[-2:]) for block in found.blocks for date in block.dates]


def test_a_repeated_chain_is_dropped_across_files_blocks_and_nights(tmp_path, monkeypatch):
    monkeypatch.setattr("backtest.blocks.BLOCK_DATES", 1)
    chains = repeating(listed_chains(WEEKDAYS[-4:], spot=112), WEEKDAYS[-3:-1])
    for night, expected in zip(WEEKDAYS[-4:], ([4], [4], [4], [4, 7]), strict=True):
        quotes = daily_files(chains[chains["date"] == night], tmp_path / "quotes")
        found = ingested(study(quotes), tmp_path / "run")
        assert days_of(found) == expected
    assert found.dropped == {REPEATED: len(chains) / 2}
    assert days_of(ingested(study(quotes, select={"start": "2025-03-05"}), tmp_path / "b")) == [7]


@pytest.mark.slow
def test_a_run_is_extended_over_a_repeated_chain(client, tmp_path):
    chains = repeating(listed_chains(WEEKDAYS[-3:], spot=112), WEEKDAYS[-2:-1])
    for night, expected in zip(WEEKDAYS[-3:], ([5], [5], [5, 7]), strict=True):
        quotes = daily_files(chains[chains["date"] == night], tmp_path / "quotes")
        finished = run(study(quotes, solver={"engine": "pde"}), tmp_path / "run", client)
        assert np.unique(finished.results["date"].dt.day).tolist() == expected


def test_saved_rows_do_not_outlive_the_calendar_that_they_were_read_by(tmp_path):
    sections, old = study(listed_chains(WEEKDAYS[-3:], spot=112)), calendar_named("XNYS")
    assert days_of(ingested(sections, tmp_path)) == [5, 6, 7]
    is_open = old.is_open.copy()
    is_open[(pd.Timestamp("2025-03-06") - pd.Timestamp("1800-01-01")).days] = False
    found = ingested(sections, tmp_path, replace(old, is_open=is_open))
    assert (days_of(found), found.dropped) == ([5, 7], {HOLIDAY: 28})

    timed = study(sections["data"]["quotes"].assign(time="15:00"))
    blocks = (
        ingested(timed, tmp_path, c).blocks for c in (old, replace(old, hours=(0, 17 * 3600)))
    )
    before, after = (block.quotes.read()["maturity"] for (block,) in blocks)
    np.testing.assert_allclose(after - before, 1 / 24 / 365)


def scaled(factor):
    return CHAINS.assign(bid=CHAINS["bid"] * factor, ask=CHAINS["ask"] * factor)


@pytest.mark.parametrize(
    ("quotes", "keys"),
    [
        (scaled(100), {"price_divisor": 100}),
        (scaled(10), {"price_divisor": 10}),
        (scaled(100).query("kind == 'call'"), {"price_divisor": 100}),
        (scaled(1e9), {"price_divisor": 1e9}),
        (scaled(1 / 112), {"price_unit": "underlying"}),
        (CHAINS.assign(strike=10 * CHAINS["strike"]), {"strike_divisor": 10}),
        (
            CHAINS.assign(kind=np.where(CHAINS["kind"] == "put", "Call", "Put")),
            {"kinds": {"call": "P", "put": "C"}},
        ),
    ],
    ids=lambda value: str(value) if isinstance(value, dict) else "",
)
def test_a_wrong_unit_is_named_and_its_remedy_works(quotes, keys):
    with pytest.raises(InputError, match=r"quotes\.check_prices = false") as error:
        planned(study(quotes))
    assert tomllib.loads(str(error.value).partition("\n\n")[2]) == {"quotes": keys}
    found = planned(study(quotes) | {"quotes": keys}).quotes
    np.testing.assert_allclose(found["bid"][:7], CHAINS["bid"][:7], rtol=1e-6)


def test_the_check_can_be_overruled_and_one_odd_date_only_warns():
    assert len(planned(study(scaled(100)) | {"quotes": {"check_prices": False}}).quotes) == 84
    one_odd = scaled(np.where(CHAINS["date"] == "2025-03-06", 100, 1))
    assert "On 2025-03-06, many imply" in planned(study(one_odd)).warnings[0]


def test_another_underlyings_spot_is_noticed():
    with pytest.raises(InputError, match="that the spot is that of the options' underlying"):
        planned(study(CHAINS.assign(spot=135)))


@settings(max_examples=25)
@given(st.floats(0.05, 2.5), st.floats(-0.15, 0.25), st.integers(1, 700), st.integers(-2, 5))
def test_sound_prices_of_any_market_pass(volatility, growth, days, digits):
    quotes = flat_chains(["2025-03-04"], 10.0**digits, volatility, [days, days + 30], growth)
    quotes["maturity"] = (quotes["expiry"] - quotes["date"]).dt.days / 365
    assert [found.fault for found in findings(quotes.assign(rate=0), QuotesForm())] == [""]


def test_only_a_calibrated_study_does_without_an_index():
    sections = study(CHAINS.drop(columns="spot"))
    del sections["data"]["index"], sections["index"]
    with pytest.raises(InputError, match=r"data\.index is missing.*model\.source"):
        planned(sections)
    with pytest.raises(InputError, match=r"have no spot.*quotes\.columns\.spot"):
        planned(sections | {"model": {"source": "quotes"}})


@pytest.mark.slow
def test_a_calibrated_study_of_coin_prices_alone(client, tmp_path):
    quotes = flat_chains(pd.date_range("2025-03-06", periods=4), 5e4, 0.6, [29, 92], growth=0.08)
    future = quotes.pop("forward")
    in_coin = quotes.assign(bid=quotes["bid"] / future, ask=quotes["ask"] / future, future=future)
    timed = in_coin.assign(time="20:00", expiry_time="08:00", underlying="BTC")
    sections = {"data": {"quotes": timed, "rates": 0.0}, "model": {"source": "quotes"}}
    sections |= {"select": {"contracts": "all"}, "solver": {"engine": "pde"}}
    finished = run(sections | {"uncertainty": {"adapt": True}}, tmp_path, client)
    found = finished.results.to_dataframe()
    assert finished.results.attrs["calendar"] == "24/7"
    assert found["date"].dt.day_name().unique().tolist() == ["Friday", "Saturday", "Sunday"]
    np.testing.assert_allclose(np.unique(found["maturity"]), np.array([28.5, 91.5]) / 365)
    np.testing.assert_allclose(found["price"], (found["bid"] + found["ask"]) / 2, rtol=0.01)

    last = found.iloc[-1]
    band = conformal_band(finished, kind=last["kind"], strike=last["strike"], expiry=last["expiry"])
    assert band["maturity"].item() == pytest.approx(last["maturity"])
    assert band["adapted_upper"].item() == pytest.approx(last["adapted_upper"], rel=1e-3)
