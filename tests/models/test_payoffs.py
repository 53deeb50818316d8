import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from backtest import Call, Custom, Digital, InputError, Portfolio, Put
from backtest.models.payoffs import as_legs

PRICES = np.geomspace(40.1, 250.1, 997)
PAYS = {
    Call: lambda k: np.maximum(PRICES - k, 0),
    Put: lambda k: np.maximum(k - PRICES, 0),
    Digital: lambda k: k < PRICES,
}


@given(
    st.lists(
        st.tuples(st.integers(-3, 3), st.sampled_from(list(PAYS)), st.integers(50, 150)),
        min_size=1,
        max_size=6,
    )
)
def test_a_portfolio_pays_the_sum_of_its_legs(legs):
    portfolio = Portfolio(legs=[(n, kind(strike=k)) for n, kind, k in legs])
    expected = sum(n * PAYS[kind](k) for n, kind, k in legs)
    np.testing.assert_allclose(as_legs(portfolio, 100, 0.2).at(PRICES), expected, atol=1e-10)


@pytest.mark.parametrize(
    "function",
    [np.log, np.sqrt, lambda s: (s - 100) ** 2, lambda s: s * (s > 110), lambda s: 7.0 + 0 * s],
)
def test_a_function_is_traced(function):
    traced = as_legs(Custom(function=function), 100, 0.2).at(PRICES)
    np.testing.assert_allclose(traced, function(PRICES), atol=2e-5 * abs(function(PRICES)).max())


@pytest.mark.parametrize(
    ("function", "message"),
    [(lambda s: max(s - 100, 0), "NumPy"), (lambda s: np.where(s > 200, np.inf, s), "not finite")],
)
def test_an_unusable_function_is_refused(function, message):
    with pytest.raises(InputError, match=message):
        as_legs(Custom(function=function), 100, 0.2)
