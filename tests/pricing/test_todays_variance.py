from dataclasses import replace

import numpy as np
import pytest

from backtest import Call, Portfolio, Put, Uncertainty, bounds
from tests.cases import APPENDIX, ONE_YEAR, tolerance
from tests.oracles import quantlib_price

MODEL, ERRORS = APPENDIX
MONTH = ONE_YEAR | {"maturity": 30 / 365}


@pytest.mark.parametrize("sd", [0.005, 0.05])
def test_alone_it_gives_the_prices_at_its_ends(sd, engine):
    """The larger standard error is truncated at a variance of 0."""
    band = bounds(MODEL, Uncertainty(sd_variance=sd, chi=4), Put(strike=98), **MONTH, engine=engine)
    ends = [
        quantlib_price(MODEL, 98, True, **MONTH | {"variance": max(0.0457 + shift, 1e-12)})
        for shift in (-2 * sd, 2 * sd)
    ]
    found = (band.lower, band.upper, band.formula_lower, band.formula_upper)
    assert found == pytest.approx(ends * 2, abs=1e-5)


def test_the_interval_shares_one_ellipsoid_and_the_bounds_hold_it(engine):
    errors = Uncertainty(sd_beta=0.05, sd_variance=0.005, chi=4)
    band = bounds(MODEL, errors, Call(strike=100), **MONTH, engine=engine)

    def price(beta, variance):
        model = replace(MODEL, beta=MODEL.beta + 0.1 * beta)
        return quantlib_price(model, 100, **MONTH | {"variance": 0.0457 + 0.01 * variance})

    rim = [price(np.cos(angle), np.sin(angle)) for angle in np.linspace(0, 2 * np.pi, 400)]
    assert (band.formula_lower, band.formula_upper) == pytest.approx((min(rim), max(rim)), abs=1e-4)
    corners = pytest.approx((price(-1, -1), price(1, 1)), abs=tolerance(engine, band))
    assert (band.lower, band.upper) == corners


def test_it_adds_a_degree_of_freedom():
    bands = (
        bounds(MODEL, Uncertainty(sd_variance=0.005, **size), Call(strike=100), **MONTH).upper
        for size in ({"level": 0.95}, {"chi": 9.487729})
    )
    assert next(bands) == pytest.approx(next(bands))


@pytest.mark.slow
def test_a_payoff_that_is_not_convex_may_peak_between_the_ends():
    """A butterfly out of the money needs some variance, and loses from much."""
    legs = [(1, 106), (-2, 108), (1, 110)]
    fly = Portfolio(legs=[(n, Call(strike=strike)) for n, strike in legs])
    state = MONTH | {"variance": 0.15}
    band = bounds(MODEL, Uncertainty(sd_variance=0.13, chi=1), fly, **state, engine="pde")
    prices = [
        sum(n * quantlib_price(MODEL, k, **state | {"variance": v}) for n, k in legs)
        for v in np.linspace(0.02, 0.28, 80)
    ]
    assert 0 < np.argmax(prices) < 79
    assert (band.lower, band.upper) == pytest.approx((min(prices), max(prices)), abs=1e-4)
