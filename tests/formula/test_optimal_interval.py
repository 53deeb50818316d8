import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from backtest import Call, Heston, Put, Uncertainty
from backtest.formula.fourier import chain_prices
from backtest.formula.optimal_interval import chain_intervals, legs_optima
from backtest.models.legs import Legs
from backtest.models.payoffs import as_legs
from backtest.models.state import State
from tests.cases import APPENDIX, ONE_YEAR, chain_of, for_kernels, random_bates, random_case
from tests.oracles import covariance, quantlib_price, rim


def prices_at(shifts, model, chain, weights):
    return np.array(
        [
            chain_prices(
                model._replace(kappa=max(model.kappa + kappa, 0), beta=max(model.beta + beta, 0)),
                replace(chain, rate=chain.rate + rate),
            )
            @ weights
            for rate, kappa, beta in shifts
        ]
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_the_interval_is_what_brute_force_finds(seed):
    model, errors, payoff, state = random_case(seed)
    centre, ellipsoid = for_kernels(model, errors)
    chain = chain_of(put=isinstance(payoff, Put), strike=payoff.strike, **state)
    lower, upper = np.ravel(chain_intervals(centre, ellipsoid, chain, chain_prices(centre, chain)))
    found = prices_at(rim(model, errors, 2500), centre, chain, [1])
    assert -1e-6 < found.min() - lower < 0.02 * (upper - lower)
    assert -1e-6 < upper - found.max() < 0.02 * (upper - lower)


def test_a_butterflys_interval_is_what_brute_force_finds():
    (model, errors), strikes, weights = (
        APPENDIX,
        np.array([100.0, 120, 140]),
        np.array([1.0, -2, 1]),
    )
    centre, ellipsoid = for_kernels(model, errors)
    legs = Legs(0.0, 0.0, strikes, weights, np.zeros(3))
    interval = [end.price for end in legs_optima(centre, ellipsoid, legs, State(**ONE_YEAR))]
    shifts = rim(model, errors, 2500)
    found = prices_at(
        np.r_[shifts, shifts / 2], centre, chain_of(strike=strikes, **ONE_YEAR), weights
    )
    np.testing.assert_allclose(interval, [found.min(), found.max()], atol=0.003 * np.ptp(found))


def test_the_upper_end_is_the_maximum_of_quantlibs_price():
    model, errors = APPENDIX
    root = np.linalg.cholesky(7.814727903 * covariance(errors))

    def loss(direction):
        rate, kappa, beta = root @ direction / np.linalg.norm(direction)
        moved = Heston(kappa=5.07 + kappa, beta=model.beta + beta, sigma=0.48, rho=-0.767)
        return -quantlib_price(moved, 100, **ONE_YEAR | {"rate": 0.05 + rate})

    chain = chain_of(strike=100, **ONE_YEAR)
    _, upper = chain_intervals(*for_kernels(model, errors), chain, np.array([10.9]))
    assert upper[0] == pytest.approx(-minimize(loss, [1, -1, 1]).fun, abs=1e-6)


def random_expiry(seed):
    """Calls and puts up to six standard deviations away, from one day to ten years."""
    model, errors, _, state = (random_case if seed % 3 else random_bates)(seed)
    uniform = np.random.default_rng([seed, 2]).uniform
    state["maturity"] = np.exp(uniform(np.log(1 / 365), np.log(10)))
    errors = replace(
        errors,
        sd_rate=np.exp(uniform(np.log(5e-5), np.log(0.02))),
        sd_variance=state["variance"] * uniform(0, 0.6) * (seed % 2),
    )
    sd = np.sqrt((state["variance"] + model.theta) / 2 * state["maturity"])
    strikes = 100 * np.exp(np.linspace(-1, 1, 40) * min(6 * sd, 2))
    chain = chain_of(put=np.arange(80) < 40, strike=np.r_[strikes, strikes], **state)
    return *for_kernels(model, errors), chain


def intervals(model, ellipsoid, chain):
    return np.array(chain_intervals(model, ellipsoid, chain, chain_prices(model, chain)))


def by_slsqp(model, ellipsoid, chain, i):
    payoff = (Put if chain.put[i] else Call)(strike=chain.strike[i])
    legs = as_legs(payoff, chain.forward[i], 1.0)
    return [end.price for end in legs_optima(model, ellipsoid, legs, chain.state(i))]


@pytest.mark.parametrize(
    "seed", [*range(12), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(12, 64))]
)
def test_an_expirys_intervals_are_what_slsqp_finds(seed):
    model, ellipsoid, chain = random_expiry(seed)
    rows = np.random.default_rng(seed).choice(len(chain), 4)
    expected = np.transpose([by_slsqp(model, ellipsoid, chain, i) for i in rows])
    found = intervals(model, ellipsoid, chain)[:, rows]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6 * 100)


@pytest.mark.parametrize("seed", range(12))
def test_an_interval_hardly_depends_on_the_other_quotes(seed):
    model, ellipsoid, chain = random_expiry(seed)
    alone = np.hstack([intervals(model, ellipsoid, chain.take([i])) for i in range(len(chain))])
    np.testing.assert_allclose(intervals(model, ellipsoid, chain), alone, rtol=0, atol=2e-7 * 100)


def test_each_maturity_and_variance_is_searched_by_itself_in_any_order():
    random = np.random.default_rng(0)
    state = {"maturity": random.choice([0.1, 2], 40), "variance": random.choice([0.01, 0.2], 40)}
    strikes = random.uniform(70, 140, 40)
    chain = chain_of(put=random.random(40) < 0.5, strike=strikes, **ONE_YEAR | state)
    found = intervals(*for_kernels(*APPENDIX), chain)
    for maturity, variance in itertools.product([0.1, 2], [0.01, 0.2]):
        rows = np.flatnonzero((chain.maturity == maturity) & (chain.variance == variance))[::-1]
        part = intervals(*for_kernels(*APPENDIX), chain.take(rows))
        np.testing.assert_array_equal(found[:, rows], part)


def test_far_strikes_get_the_better_of_two_local_optima():
    """Deep in the money, one optimum spends the whole radius on the rate and one on kappa."""
    model = Heston(kappa=3, theta=0.04, sigma=0.8, rho=-0.1)
    errors = Uncertainty(sd_rate=0.0005, sd_kappa=1.2, sd_beta=0.04, corr=0.4)
    centre, ellipsoid = for_kernels(model, errors)
    chain = chain_of(put=True, strike=np.geomspace(150, 3000, 60), **ONE_YEAR | {"maturity": 2})
    sampled = prices_at(rim(model, errors, 600), centre, chain, np.eye(len(chain)))
    lower, upper = intervals(centre, ellipsoid, chain)
    assert (lower < sampled.min(axis=0) + 1e-5).all()
    assert (upper > sampled.max(axis=0) - 1e-5).all()


def test_a_lower_end_on_a_kink_is_found():
    """This set reaches beta = variance = 0, where only jumps move the price."""
    model, ellipsoid, chain = random_expiry(75)
    chain = chain.take([60])
    low = model._replace(
        kappa=model.kappa - 1.29476, beta=0.0, intensity=model.intensity - 0.051934
    )
    attained = chain_prices(low, replace(chain, variance=np.zeros(1), rate=chain.rate - 0.0263316))
    assert intervals(model, ellipsoid, chain)[0] == pytest.approx(attained, abs=1e-4)


def test_a_failed_quadrature_gives_no_interval():
    model, ellipsoid = for_kernels(*APPENDIX)
    chain = chain_of(strike=[90, 100], **ONE_YEAR)
    found = chain_intervals(model._replace(rho=np.nan), ellipsoid, chain, np.array([18.0, 11]))
    assert np.isnan(found).all()
