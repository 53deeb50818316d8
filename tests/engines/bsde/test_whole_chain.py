"""Calls and puts from shared paths, against the PDE engine and QuantLib."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import chi2

from backtest import Bates, Heston, Uncertainty
from backtest.engines.bsde import backward_pass
from backtest.engines.bsde.inversion import FREQUENCIES, frequency_counts, inversion_weights
from backtest.engines.bsde.simulation import Simulation, tolerance
from backtest.engines.bsde.transform_kernels import affine_terms
from backtest.engines.choice import choose
from backtest.engines.interface import ChainProblem
from backtest.formula.fourier import value_chain
from backtest.models.heston import parameters
from tests.cases import APPENDIX, BATES, EMPIRICAL, chain_of, for_kernels
from tests.oracles import quantlib_price

MODEL, ERRORS = EMPIRICAL
CASES = {
    "empirical": EMPIRICAL,
    "truncated": (MODEL, replace(ERRORS, sd_kappa=2.45, sd_beta=0.06)),
    "calibrated": (
        Heston(kappa=6, beta=0.5, sigma=2.5, rho=-0.75),
        Uncertainty(sd_rate=5e-5, sd_kappa=0.5, sd_beta=0.04, corr=0.8, sd_variance=0.004),
    ),
    "jumps": (Bates(**vars(MODEL), intensity=1.5, jump_mean=-0.08, jump_sd=0.06), ERRORS),
}


def quotes(maturities=(1 / 365, 0.1, 0.5, 2), distances=(-3, -1, 0, 1, 2)):
    """Calls and puts in no order of expiry, with strikes `distances` standard deviations away."""
    distance, put, maturity = map(np.ravel, np.meshgrid(distances, [False, True], maturities))
    strike = 100 * np.exp(0.2 * distance * np.sqrt(maturity))
    market = {"spot": 100 + put, "variance": 0.02, "rate": 0.02 + 0.01 * put, "dividend": 0.01}
    return chain_of(put=put, strike=strike, maturity=maturity, **market)


def chain_bounds(name, terms, chain, seed=0):
    engine, (model, ellipsoid) = choose(name, None, None, None), for_kernels(*terms)
    price = value_chain(model, chain)
    problem = ChainProblem(model=model, ellipsoid=ellipsoid, chain=chain, price=price, seed=(seed,))
    prepared = engine.prepare(model, ellipsoid.controls, chain.maturity.max(), [False, True])
    return engine.chain_bounds(problem, prepared)


def assert_matches_the_pde(terms, chain):
    found, expected = (chain_bounds(name, terms, chain) for name in ("bsde", "pde"))
    allowed = tolerance(expected[1, 0] - expected[0, 0], chain.spot)
    assert (np.abs(found[:, 0] - expected[:, 0]) < 0.7 * allowed).all()
    assert (found[:, 1] < allowed / 3).all()
    np.testing.assert_allclose(found[:, 2], expected[:, 2], atol=0.005)
    np.testing.assert_allclose(found[:, 3], expected[:, 3], rtol=0.03, atol=0.2)


@pytest.fixture
def priced_alone(monkeypatch):
    """The payoffs that get a backward pass of their own."""
    payoffs, bounds = [], Simulation.bounds

    def recorded(self, legs):
        payoffs.append(legs)
        return bounds(self, legs)

    monkeypatch.setattr(Simulation, "bounds", recorded)
    return payoffs


@pytest.mark.parametrize(
    "case", ["empirical", *(pytest.param(name, marks=pytest.mark.slow) for name in list(CASES)[1:])]
)
def test_shared_paths_give_the_pdes_bounds_and_slopes(case, priced_alone):
    assert_matches_the_pde(CASES[case], quotes())
    assert all(put.cash > 130 for put in priced_alone)  # deep in the money, the rate may compete


def test_the_rates_part_is_added_deep_in_the_money(priced_alone):
    """Here it is most of the width."""
    terms = APPENDIX[0], replace(APPENDIX[1], sd_rate=1e-4)
    assert_matches_the_pde(terms, quotes([0.25, 1], [-6, 4]))
    assert not priced_alone


def test_the_rates_part_leaves_delta_alone_where_only_jumps_are_left():
    """The lower bound holds beta at 0, so vega is smaller than its table's noise."""
    model = Bates(**vars(APPENDIX[0]), intensity=8, jump_mean=-0.015, jump_sd=0.015)
    errors = Uncertainty(sd_rate=5e-5, sd_kappa=0.3, sd_beta=0.1, corr=0.6)
    assert_matches_the_pde((model, errors), quotes([1.4], [-0.8]))


def test_quotes_may_have_variances_of_their_own():
    chain = quotes([0.25], [0, 1])
    assert_matches_the_pde(EMPIRICAL, replace(chain, variance=np.array([0.01, 0.09, 0.09, 0.01])))


@pytest.mark.slow
def test_a_quote_gets_its_own_control_where_the_rate_competes_with_the_variance(priced_alone):
    chain = quotes([1], [0, 3.5])
    assert_matches_the_pde((MODEL, replace(ERRORS, sd_rate=5e-4)), chain)
    assert 0 < len(priced_alone) < len(chain)


@pytest.mark.slow
def test_every_quote_gets_its_own_control_if_the_intensity_is_uncertain(priced_alone):
    chain = quotes([0.25], [-2])
    assert_matches_the_pde((BATES[0], replace(BATES[1], sd_rate=0)), chain)
    assert len(priced_alone) == len(chain)


def test_other_strikes_move_no_result_and_other_expiries_none_beyond_its_error():
    chain = quotes()
    whole = chain_bounds("bsde", EMPIRICAL, chain)
    few = chain_bounds("bsde", EMPIRICAL, chain.take(chain.strike == 100))
    np.testing.assert_allclose(few, whole[..., chain.strike == 100], rtol=1e-6)
    for maturity in (0.1, 2):
        rows = chain.maturity == maturity
        moved = chain_bounds("bsde", EMPIRICAL, chain.take(rows))[:, 0] - whole[:, 0, rows]
        assert (np.abs(moved) < whole[:, 1, rows]).all()


def test_the_backward_regression_halves_the_variance_at_least(monkeypatch):
    monkeypatch.setattr("backtest.engines.bsde.whole_chain.acceptable_error", lambda w, spot: spot)
    chain = quotes([1], [0])
    hedged = chain_bounds("bsde", EMPIRICAL, chain)[:, 1]
    monkeypatch.setattr(backward_pass, "_regress", lambda *_: 0)
    assert (chain_bounds("bsde", EMPIRICAL, chain)[:, 1] > 1.4 * hedged).all()


@pytest.mark.slow
def test_the_standard_errors_of_a_chain_match_the_scatter_over_seeds():
    chain = quotes([0.1, 1], [-1, 0, 1])
    found = np.array([chain_bounds("bsde", CASES["truncated"], chain, seed) for seed in range(50)])
    ratio = found[:, :, 0].std(axis=0, ddof=1) / np.sqrt(np.mean(found[:, :, 1] ** 2, axis=0))
    low, high = np.sqrt(chi2.ppf([1e-4, 1 - 1e-4], 49) / 49)
    assert low < ratio.min() <= ratio.max() < high


@pytest.mark.parametrize("days", [1, 91, 3650])
def test_the_inversion_gives_the_difference_of_two_of_quantlibs_prices(days):
    models = [CASES["jumps"][0], replace(CASES["jumps"][0], kappa=4)]
    chain, anchor = quotes([days / 365]), parameters(models[0])
    count = frequency_counts(anchor, chain.maturity, 0.02)[0]
    w = FREQUENCIES[:count]
    terms = np.array([affine_terms(parameters(m), chain.maturity[:1], w)[0] for m in models])
    before, after = np.exp(terms[..., 0] + 0.02 * terms[..., 1])
    c = (before - after) / (w**2 + 1 / 4)
    weights = inversion_weights(anchor, days / 365, 0.02, count, chain.moneyness)[0]
    found = chain.strike * chain.discount * np.tensordot(weights, [c.real, c.imag])

    options = [(chain.strike[i], chain.put[i], vars(chain.state(i))) for i in range(len(chain))]
    prices = [[quantlib_price(m, k, put, **state) for k, put, state in options] for m in models]
    expected = np.diff(prices, axis=0)[0]
    np.testing.assert_allclose(found, expected, atol=2e-3 * expected.max())
