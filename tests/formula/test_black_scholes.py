import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

from backtest.formula.black_scholes import implied_volatilities, prices
from tests.cases import ONE_YEAR, chain_of


@given(st.floats(0.02, 3), st.floats(1 / 365, 10), st.floats(-4, 4), st.booleans())
def test_prices_are_quantlibs_and_invert(volatility, maturity, distance, put):
    sd = volatility * np.sqrt(maturity)
    forward = 100 * np.exp(0.05 * maturity)
    strike = forward * np.exp(distance * min(sd, 1))
    chain = chain_of(put=put, strike=strike, **ONE_YEAR | {"maturity": maturity})
    kind = ql.Option.Put if put else ql.Option.Call
    price = ql.blackFormula(kind, strike, forward, sd, np.exp(-0.05 * maturity))
    assert prices(chain, np.array([volatility]))[0] == pytest.approx(price, abs=1e-10)
    assert implied_volatilities(chain, np.array([price]))[0] == pytest.approx(volatility, rel=1e-6)


def test_a_price_outside_its_limits_has_no_volatility():
    chain = chain_of(strike=[80] * 4, **ONE_YEAR)
    assert np.isnan(implied_volatilities(chain, np.array([0, 23.9, 100, np.nan]))).all()


def random_options(count):
    """Out-of-the-money options, from an hour to 50 years and up to 6 standard deviations away."""
    uniform = np.random.default_rng(0).uniform
    maturity, volatility = np.exp(uniform(np.log([1e-4, 0.02]), np.log([50, 1.5]), (count, 2))).T
    distance = uniform(-6, 6, count) * uniform(0, 1, count) ** 3
    distance[::10] = 0
    strike = 100 * np.exp(distance * np.minimum(volatility * np.sqrt(maturity), 1))
    market = ONE_YEAR | {"maturity": maturity, "rate": 0}
    return chain_of(put=distance < 0, strike=strike, **market), volatility


def test_the_inverse_of_scipys_price_is_exact_to_rounding():
    chain, volatility = random_options(20_000)
    sign, sd = np.where(chain.put, -1, 1), volatility * np.sqrt(chain.maturity)
    d1 = chain.moneyness / sd + sd / 2
    price = sign * (100 * ndtr(sign * d1) - chain.strike * ndtr(sign * (d1 - sd)))
    np.testing.assert_allclose(prices(chain, volatility), price, rtol=0, atol=2e-13)

    found, clear = implied_volatilities(chain, price), price > 1e-10
    np.testing.assert_array_equal(np.isfinite(found), clear)
    np.testing.assert_allclose(found[clear], volatility[clear], rtol=1e-9)


def test_a_volatility_does_not_depend_on_its_place_in_the_chain():
    chain, volatility = random_options(103)
    price = prices(chain, np.array([volatility, volatility / 2]))
    alone = [implied_volatilities(chain.take([i]), price[:, [i]]) for i in range(len(chain))]
    np.testing.assert_array_equal(implied_volatilities(chain, price), np.hstack(alone))


def test_without_volatility_a_price_is_the_intrinsic_value():
    chain = chain_of(strike=[80, 100, 120], **ONE_YEAR | {"rate": 0})
    np.testing.assert_array_equal(prices(chain, np.zeros(3)), [20, 0, 0])
    assert np.isnan(prices(chain, np.full(3, np.nan))).all()
