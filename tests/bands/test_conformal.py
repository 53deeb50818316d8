"""What the model adds to the informed benchmark."""

import numpy as np
import pandas as pd
import pytest

from backtest.bands.conformal import CONFORMAL
from backtest.bands.informed import INFORMED
from backtest.formula.black_scholes import implied_volatilities, price_limits
from backtest.formula.fourier import chain_prices
from backtest.models.heston import Parameters
from backtest.models.state import Chain
from tests.bands.smile_market import market, score, with_band

MODEL = {"kappa": 3.0, "beta": 0.12, "sigma": 0.5, "rho": -0.6}


def with_model(quotes, width=1.0, price_iv=np.nan):
    """The bounds' level says nothing, and their width whatever the test likes."""
    return quotes.assign(**MODEL, **{"lambda": 0.0}, price_iv=price_iv, lower=0.0).assign(
        upper=width
    )


def score_ratio(quotes):
    """The conformal band's score over the informed benchmark's."""
    scores = []
    for band in (CONFORMAL, INFORMED):
        found = with_band(band, quotes)
        scores.append(score(found, found[f"{band.prefix}lower"], found[f"{band.prefix}upper"]))
    return scores[0] / scores[1]


def test_the_bounds_set_the_width_where_they_know_the_days_noise_and_not_otherwise():
    quotes = market(noise=np.random.default_rng(1).choice([0.005, 0.05], 300))
    vega = quotes["spot"] * np.sqrt(quotes["maturity"]) / 10
    assert score_ratio(with_model(quotes, 4 * vega * quotes["noise"])) < 0.8
    assert score_ratio(with_model(quotes, 4 * vega * 0.02)) == pytest.approx(1, abs=0.03)


def heston_market(variance, misfit=0.0):
    """`misfit` is each date's error in the slope of the smile."""
    quotes = market(len(variance))
    day = quotes["date"].rank(method="dense").astype(int) - 1
    chain = Chain.of(quotes.assign(variance=variance[day]))
    price = chain_prices(Parameters(**MODEL), chain)
    time_value = price - price_limits(chain)[0]
    slope = np.broadcast_to(misfit, len(variance))[day]
    mid = price + time_value * np.expm1(slope * np.tanh(5 * chain.moneyness))
    quotes = quotes.assign(bid=mid, ask=mid, model_variance=chain.variance)
    return with_model(quotes, price_iv=implied_volatilities(chain, price))


def test_a_model_that_knows_the_days_variance_moves_the_band():
    variance = 0.04 * np.exp(0.3 * np.random.default_rng(0).standard_normal(200))
    assert score_ratio(heston_market(variance)) < 0.6


def test_a_misfit_that_does_not_last_is_not_carried_forward():
    """No rule without the model can tell it from the smile that the wandering variance gives."""
    random = np.random.default_rng(0)
    variance = 0.04 * np.exp(0.02 * random.standard_normal(200).cumsum())
    quotes = heston_market(variance, 0.1 * random.standard_normal(200))
    assert score_ratio(quotes.assign(price_iv=np.nan)) < 0.95


def test_the_fit_of_a_date_changes_no_band_of_that_date():
    quotes = heston_market(np.linspace(0.03, 0.05, 20))
    later = quotes["date"] >= quotes["date"].unique()[12]
    refitted = quotes.assign(model_variance=quotes["model_variance"] + 0.01 * later)
    before, after = (with_band(CONFORMAL, each)["adapted_upper"] for each in (quotes, refitted))
    known = quotes["date"] <= quotes["date"][later].iloc[0]
    pd.testing.assert_series_equal(before[known], after[known], check_exact=True)
    assert (before != after)[~known].mean() > 0.9


def test_a_failed_date_has_no_band_and_the_first_date_has_the_bounds():
    quotes = with_model(market(5), width=30.0)
    first, failed = (quotes["date"] == date for date in quotes["date"].unique()[[0, 2]])
    quotes.loc[failed, ["lower", "upper"]] = np.nan
    found = with_band(CONFORMAL, quotes)
    for name in ("adapted_lower", "adapted_upper", "adapted_covered"):
        assert found[name].isna().equals(failed)
    assert found["adapted_upper"][first].median() == 30
