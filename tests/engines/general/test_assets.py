from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import chi2, norm

from backtest import (
    Assets,
    Basket,
    BestOf,
    Call,
    Heston,
    InputError,
    JointUncertainty,
    Spread,
    Uncertainty,
    bounds,
)
from tests import cases
from tests.cases import APPENDIX, BATES, ONE_YEAR, assert_same_band, tolerance
from tests.oracles import monte_carlo

CALM = Heston(kappa=2, theta=0.04, sigma=0.3, rho=-0.5)
MODELS = [CALM, APPENDIX[0], BATES[0]]
CORRELATION = [[1, 0.6, -0.2], [0.6, 1, 0.3], [-0.2, 0.3, 1]]
MARKET = {"spot": [100, 90, 110], "variance": [0.03, 0.05, 0.04], "maturity": 0.5, "rate": 0.03}
ROWS = [r for r in cases.rows("bounds.csv") if r.payoff in ("call", "put") and r.maturity <= 1]


@pytest.mark.slow
@pytest.mark.parametrize("row", ROWS[::3], ids=lambda r: f"{r.case} {r.payoff} {r.strike}")
def test_a_basket_of_one_gives_the_reference_bounds(row):
    errors = cases.uncertainty_of(row)
    errors = replace(errors, level=None, chi=chi2.ppf(row.level, 3 + (row.sd_intensity > 0)))
    assets = Assets(models=[cases.model_of(row)] * 2, correlation=0.4)
    basket = Basket(weights=[0, 1], strike=row.strike, kind=row.payoff)
    assert_same_band(bounds(assets, errors, basket, **cases.state_of(row)), row, "bsde")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("payoff", "function"),
    [
        (Basket(weights=[0.5, 0.3, 0.2], strike=100), lambda s: s @ [0.5, 0.3, 0.2] - 100),
        (Basket(weights=[1, 1, -1], strike=85, kind="put"), lambda s: 85 - s @ [1, 1, -1]),
        (BestOf(strike=115), lambda s: s.max(axis=1) - 115),
    ],
)
def test_no_uncertainty_gives_the_plain_monte_carlo_price(payoff, function):
    market = MARKET | {"dividend": [0.01, 0, 0.03]}
    band = bounds(Assets(models=MODELS, correlation=CORRELATION), Uncertainty(), payoff, **market)
    price, error = monte_carlo(MODELS, CORRELATION, lambda s: function(s).clip(min=0), **market)
    assert band.lower == band.price == band.upper == pytest.approx(price, abs=3 * error)
    assert 0 < band.price_se < error


def test_without_noise_in_the_variances_an_exchange_has_margrabes_bounds():
    """Uncorrelated variances add up, so the worst case raises both drifts alike."""
    assets = Assets(models=[Heston(kappa=0, beta=0.04, sigma=0, rho=0)] * 2, correlation=0)
    market = {"spot": [100, 95], "variance": [0.03, 0.05], "maturity": 1, "rate": 0.04}
    band = bounds(assets, Uncertainty(sd_beta=0.01, chi=4), Spread(strike=0), **market)
    sd = np.sqrt(0.08 + 0.04 + np.array([-1, 0, 1]) * 0.02 / np.sqrt(2))
    d = np.log(100 / 95) / sd + sd / 2
    expected = pytest.approx(100 * norm.cdf(d) - 95 * norm.cdf(d - sd), abs=tolerance("bsde", band))
    assert np.array([band.lower, band.price, band.upper]) == expected


@pytest.mark.slow
def test_a_baskets_band_holds_its_prices_at_constant_parameters():
    sd = {"rate": 0.003, "kappa[0]": 0.4, "beta[0]": 0.015, "beta[1]": 0.04}
    errors = JointUncertainty(sd=sd, corr={("beta[0]", "beta[1]"): 0.6}, chi=4)
    basket = Basket(weights=[0.5, 0.5], strike=95)
    market = {"spot": [100, 90], "variance": 0.04, "maturity": 0.5}
    band = bounds(Assets(models=MODELS[:2], correlation=0.6), errors, basket, **market, rate=0.03)

    root, prices = np.eye(4), []
    root[3, 2:] = 0.6, 0.8
    for way in (*np.random.default_rng(0).standard_normal((2, 4)), [0.3, -0.2, 1, 0.5]):
        for sign in (-2, 2):
            r, k, a, b = sign * root @ way / np.linalg.norm(way) * list(sd.values())
            models = [replace(CALM, kappa=2 + k, beta=0.08 + a), MODELS[1]]
            models[1] = replace(models[1], beta=models[1].beta + b)
            assets = Assets(models=models, correlation=0.6)
            prices.append(bounds(assets, Uncertainty(), basket, **market, rate=0.03 + r).price)
    assert band.lower < min(prices) < band.lower + 0.1 * (band.upper - band.lower)
    assert band.upper > max(prices) > band.upper - 0.1 * (band.upper - band.lower)


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        (-0.6, "not positive semi-definite"),
        ([[1, 0.5], [0.5, 1]], "3 rows of 3"),
        ([[1, 0.5, 0], [0.4, 1, 0], [0, 0, 1]], "not symmetric"),
        (0.5 * np.eye(3), "diagonal"),
        (60, "from -1 to 1"),
        (np.nan, "from -1 to 1"),
        ([[1, 0], [0], [1]], "not a matrix"),
    ],
)
def test_a_bad_correlation_is_refused(correlation, message):
    with pytest.raises(InputError, match=message):
        Assets(models=MODELS, correlation=correlation)


@pytest.mark.parametrize(
    ("errors", "payoff", "keys", "message"),
    [
        (Uncertainty(), BestOf(strike=100), {"spot": [100, 90]}, "2 values for 3 assets"),
        (Uncertainty(), BestOf(strike=100), {"engine": "pde"}, "pde cannot take several assets"),
        (Uncertainty(), Spread(strike=0), {}, "2 weights, and there are 3"),
        (Uncertainty(), Call(strike=100), {}, "a payoff on one asset"),
        (JointUncertainty(sd={"kappa": 1}), BestOf(strike=100), {}, r"from rate, kappa\[0\]"),
    ],
)
def test_what_does_not_fit_together_is_refused(errors, payoff, keys, message):
    with pytest.raises(InputError, match=message):
        bounds(Assets(models=MODELS, correlation=0.3), errors, payoff, **ONE_YEAR | keys)
