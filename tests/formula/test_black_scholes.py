import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given
from hypothesis import strategies as st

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
