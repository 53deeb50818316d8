"""The fast path for calls and puts, against formulas and the full equation in x and v."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import ndtr

from backtest import Heston, Put, Uncertainty
from backtest.engines.by_pde import FiniteDifferences
from backtest.engines.pde import one_payoff
from backtest.engines.pde.reduced_problem import ReducedBound
from backtest.formula.fourier import chain_prices, value_chain
from backtest.models.legs import Legs
from backtest.models.state import Chain, State
from backtest.models.uncertainty import SIDES
from tests import full_equation
from tests.cases import (
    BATES,
    EMPIRICAL,
    ONE_YEAR,
    chain_of,
    chain_problem,
    for_kernels,
    random_bates,
    random_case,
)

ABSORBED = (136, 373)  # seeds with a very uncertain rate, where beta reaches 0
ENGINE = FiniteDifferences()
CALIBRATED = (  # of the sizes that the S&P 500's smiles give: Feller's condition is far from met
    Heston(kappa=4, theta=0.055, sigma=1.15, rho=-0.79),
    Uncertainty(sd_rate=5e-5, sd_kappa=0.4, sd_beta=0.02, corr=0.88, sd_variance=0.003),
)


def wide_chain(variance=0.026, maturities=(2 / 365, 0.05, 0.22, 1.1)):
    distance, maturity, put = (
        axis.ravel() for axis in np.meshgrid(np.linspace(-4, 2.5, 14), maturities, [False, True])
    )
    strike = 100 * np.exp(distance * np.sqrt(0.03 * maturity))
    market = {"spot": 100, "variance": variance, "rate": 0.02, "dividend": 0.01}
    return chain_of(put=put, strike=strike, maturity=maturity, **market)


def tolerances(found):
    return np.maximum(5e-4 * (found[1, 0] - found[0, 0]), 2e-4)


def assert_agrees(found, reference):
    assert (found[:, 1] <= tolerances(found)).all()
    assert (abs(found[:, 0] - reference[:, 0]) <= tolerances(found)).all()


@pytest.mark.parametrize(
    "seed",
    [*range(4), *(pytest.param(n, marks=pytest.mark.slow) for n in [*range(4, 24), *ABSORBED])],
)
def test_a_random_option_has_the_full_equations_bounds_alone_and_in_a_chain(seed):
    model, errors, payoff, state = (random_bates if seed % 3 == 2 else random_case)(seed)
    terms, state, put = for_kernels(model, errors), State(**state), isinstance(payoff, Put)
    legs, chain = Legs.vanilla(payoff.strike, put), Chain.single(payoff.strike, put, state)
    full, alone = (
        np.array([side[:4] for side in sides])[..., None]
        for sides in (
            one_payoff.bounds(*terms, legs, state),
            ENGINE.bounds(*terms, legs, state, seed=()),
        )
    )
    for found in (alone, ENGINE.chain_bounds(chain_problem(*terms, chain))):
        assert_agrees(found, full)
        np.testing.assert_allclose(found[:, 2], full[:, 2], atol=1e-3)
        np.testing.assert_allclose(found[:, 3], full[:, 3], rtol=5e-3, atol=0.01)


@pytest.mark.slow
def test_a_calibrated_chain_has_the_full_equations_bounds_far_from_the_money():
    terms, chain = for_kernels(*CALIBRATED), wide_chain()
    reference = full_equation.whole_chain(*terms, chain, density=(1.75, 1.5, 2))
    assert_agrees(ENGINE.chain_bounds(chain_problem(*terms, chain)), reference)


def test_without_volatility_of_variance_a_bound_is_black_scholes_on_the_worst_path():
    model = Heston(kappa=4.6, theta=0.03, sigma=0, rho=0)
    errors = Uncertainty(sd_kappa=1, sd_beta=0.02, corr=0.5)
    chain = replace(wide_chain(0.09, [0.5]), rate=np.zeros(28), dividend=np.zeros(28))
    terms = for_kernels(model, errors)
    found, radius = ENGINE.chain_bounds(chain_problem(*terms, chain)), np.sqrt(7.814727903)
    for side, (value, *_) in zip(SIDES, found, strict=True):

        def drift(_, y, side=side):
            spread = np.sqrt(0.02**2 - 2 * 0.5 * 0.02 * y[0] + y[0] ** 2)
            return model.beta - model.kappa * y[0] + side * radius * spread, y[0]

        sd = np.sqrt(solve_ivp(drift, (0, 0.5), (0.09, 0), rtol=1e-10, atol=1e-12).y[1, -1])
        d = np.log(100 / chain.strike) / sd + sd / 2
        exact = 100 * ndtr(d) - chain.strike * ndtr(d - sd) + chain.put * (chain.strike - 100)
        assert (abs(value - exact) <= tolerances(found)).all()


@pytest.mark.parametrize("model", [CALIBRATED[0], BATES[0]], ids=["heston", "bates"])
def test_with_kappa_alone_uncertain_a_bound_is_the_formulas_price_at_one_end(model):
    (centre, ellipsoid), chain = for_kernels(model, Uncertainty(sd_kappa=1)), wide_chain()
    found = ENGINE.chain_bounds(chain_problem(centre, ellipsoid, chain))
    ends = [centre._replace(kappa=centre.kappa - side * ellipsoid.kappa) for side in SIDES]
    np.testing.assert_allclose(found[:, 0], [chain_prices(end, chain) for end in ends], atol=2e-5)


@pytest.mark.parametrize("side", SIDES)
def test_the_reduced_problem_converges_faster_than_second_order_and_within_its_estimate(side):
    model, ellipsoid = for_kernels(EMPIRICAL[0], replace(EMPIRICAL[1], sd_rate=0))
    x = np.linspace(-0.5, 0.5, 21)
    coarse, fine, finest = (
        ReducedBound(side, model, ellipsoid, 1.0, refinement).at(x, 0 * x + 0.01, 0 * x + 1)
        for refinement in range(3)
    )
    assert abs(fine[0] - finest[0]).max() < abs(coarse[0] - finest[0]).max() / 5
    assert (abs(coarse[0] - finest[0]) < coarse[3]).all()


def test_a_quotes_bounds_depend_neither_on_other_quotes_nor_on_what_was_prepared():
    (model, ellipsoid), chain = for_kernels(*CALIBRATED), wide_chain()
    problem, rows = chain_problem(model, ellipsoid, chain), np.array([41, 2, 17, 66])
    whole = ENGINE.chain_bounds(problem)[..., rows]
    for prepared in (None, ENGINE.prepare(model, ellipsoid.controls, 0.01, [True])):
        np.testing.assert_allclose(
            ENGINE.chain_bounds(problem.take(rows), prepared), whole, rtol=1e-12, atol=1e-12
        )


def test_a_variance_that_only_the_upper_bound_moves_from_zero_has_that_bounds_vega():
    terms = for_kernels(Heston(kappa=3, theta=0, sigma=0.4, rho=-0.5), Uncertainty(sd_beta=0.02))
    chain = chain_of(strike=[90, 100, 110], spot=100, variance=0, maturity=1, rate=0, dividend=0)
    upper = ENGINE.chain_bounds(chain_problem(*terms, chain))[1]
    exact = value_chain(terms[0]._replace(beta=terms[1].beta), chain)
    np.testing.assert_allclose(upper[[0, 3]], [exact.price, exact.d_variance], rtol=1e-3)


def test_noise_gives_worthless_options_no_premium():
    state = ONE_YEAR | {"maturity": 2 / 365}
    chain = chain_of(strike=np.linspace(130, 200, 30), **state)
    problem = chain_problem(*for_kernels(*EMPIRICAL), chain)
    assert (ENGINE.chain_bounds(problem)[:, 0] == problem.price.price).all()
