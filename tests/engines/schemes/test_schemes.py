from dataclasses import replace

import numpy as np
import pytest

from backtest import Call, Heston, InputError, Portfolio, Put, Scheme, Uncertainty, bounds
from backtest.engines.schemes.backward import Problem, Solution, recurse
from backtest.engines.schemes.drivers import Driver
from backtest.engines.schemes.milstein import simulate
from backtest.models.heston import parameters
from backtest.models.legs import Legs
from backtest.models.state import State
from tests.cases import APPENDIX, EMPIRICAL, ONE_YEAR
from tests.oracles import quantlib_price

CALL = Call(strike=100)


def band(scheme, terms=APPENDIX, payoff=CALL, paths=20_000, **keys):
    return bounds(*terms, payoff, **ONE_YEAR | keys, scheme=scheme, paths=paths)


def test_a_step_is_the_papers():
    model, state = parameters(APPENDIX[0]), State(**ONE_YEAR)
    paths = simulate(model, state, 1000, 25, 1, np.random.default_rng(0))
    v, dw1, dw2 = paths["variance"][:-1], np.diff(paths["w1"], axis=0), np.diff(paths["w2"], axis=0)
    noise = 0.48 * np.sqrt(v) * dw1 + 0.48**2 / 4 * (dw1**2 - 0.04)
    np.testing.assert_allclose(
        paths["variance"][1:], (v + model.beta * 0.04 + noise) / 1.2028, atol=1e-6
    )
    move = (0.05 - v / 2) * 0.04 + np.sqrt(v) * (-0.767 * dw1 + np.sqrt(1 - 0.767**2) * dw2)
    np.testing.assert_allclose(np.diff(np.log(paths["spot"]), axis=0), move, atol=2e-6)


def test_a_fine_grid_sampled_down_prices_where_the_variance_turns_negative():
    model, state = EMPIRICAL[0], State(**ONE_YEAR | {"dividend": 0.02})
    paths = simulate(parameters(model), state, 100_000, 5, 100, np.random.default_rng(0))
    paid = state.discount * np.maximum(paths["spot"][-1] - 100, 0)
    assert paths["variance"].min() < 0
    assert paid.mean() == pytest.approx(quantlib_price(model, 100, **vars(state)), abs=0.12)
    np.testing.assert_allclose(np.cov(paths["w1"][-1], paths["w2"][-1]), np.eye(2), atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"z": "plain"},
        {"z": "plain", "regressor": "knn"},
        # These three turn the noise of a fine fit into bias, on so few paths.
        {"z": "derivative", "min_gain": 0.001},
        {"z": "derivative", "iterations": 2, "min_gain": 0.001},
        {"truncate": True, "min_gain": 0.001},
        {"iterations": 2},
        {"implicit": True},
        {"price_predictor": True},
        {"recursive": False, "min_gain": 0},
        {"implicit": True, "regressor": "knn", "neighbours": 20},
    ],
    ids=str,
)
def test_the_linear_driver_recovers_hestons_formula_at_the_shifted_parameters(options):
    """The shift is worth 1.3. Subtracting the unshifted price on the same paths takes out noise."""
    shifted = replace(APPENDIX[0], kappa=4.07, beta=APPENDIX[0].beta + 0.01)
    worth = quantlib_price(shifted, 100, **ONE_YEAR | {"rate": 0.058}) - 10.9174405
    moved, still = (
        band(Scheme(driver="linear", control=control, **options))
        for control in ((0.008, -1, 0.01), (0, 0, 0))
    )
    assert moved.lower == moved.upper
    assert moved.upper - still.upper == pytest.approx(worth, rel=0.2)
    assert still.upper == pytest.approx(10.9174405, abs=0.35)


def test_without_a_control_the_linear_driver_aims_at_the_formula_optimal_interval():
    found = band(Scheme(driver="linear"), paths=100_000)
    assert (found.lower, found.upper) == pytest.approx((9.755269, 12.211166), abs=0.15)
    assert 0.03 < found.upper_se < 0.06


def test_the_working_scheme_comes_near_the_bounds_and_their_deltas():
    found, exact = band(Scheme(), paths=100_000), bounds(*APPENDIX, CALL, **ONE_YEAR, engine="pde")
    assert (found.lower, found.upper) == pytest.approx((9.63952, 12.36185), abs=0.25)
    assert found.upper_delta == pytest.approx(exact.upper_delta, abs=0.05)


def test_the_zero_driver_gives_the_undiscounted_mean():
    share = Portfolio(legs=[(1, CALL), (-1, Put(strike=100))])
    found = band(Scheme(driver="zero", regressor="knn", recursive=False), payoff=share)
    assert found.upper == pytest.approx(100 * np.expm1(0.05), abs=3 * found.upper_se)


@pytest.mark.slow
def test_below_the_threshold_the_control_is_off():
    off, certain = band(Scheme(variance_threshold=10)), band(Scheme(), (APPENDIX[0], Uncertainty()))
    assert off.lower == off.upper == pytest.approx(certain.upper)


@pytest.mark.slow
def test_the_implicit_step_discounts_implicitly():
    certain, bond = (APPENDIX[0], Uncertainty()), Put(strike=1e5)
    explicit, implicit, iterated = (
        band(Scheme(recursive=False, **options), certain, bond, paths=500).upper / 1e5 + 1e-3
        for options in ({}, {"implicit": True}, {"iterations": 3})
    )
    assert (explicit, implicit, iterated) == pytest.approx([0.998**25, *[1.002**-25] * 2], abs=3e-5)


@pytest.mark.slow
@pytest.mark.parametrize("put", [False, True])
def test_truncation_keeps_every_path_within_the_no_arbitrage_limits(put):
    model, state = parameters(APPENDIX[0]), State(**ONE_YEAR)
    paths = simulate(model, state, 2000, 10, 1, np.random.default_rng(0))
    problem = Problem(model, state, Legs.vanilla(100, put), paths)
    driver = Driver(0.05, (0.0, -1.0, 0.0))
    free, held = (Solution.at_maturity(problem, Scheme(truncate=t), driver) for t in (False, True))
    worst = 0
    for step in recurse(problem, [free, held]):
        bond = 100 * np.exp(-0.05 * step.tau)
        floor = np.maximum((bond - step.spot) * (1 if put else -1), 0)
        assert (floor - 1e-9 <= held.y).all()
        assert (held.y <= (bond if put else step.spot) + 1e-9).all()
        assert (abs(held.slopes[0]) <= step.spot).all()
        worst = min(worst, (free.y - floor).min())
    assert worst < -0.1


@pytest.mark.slow
def test_a_scheme_that_blows_up_gives_no_number():
    with pytest.raises(InputError, match="blown up"):
        band(
            Scheme(),
            (Heston(kappa=1, theta=0.01, sigma=1, rho=0), EMPIRICAL[1]),
            variance=1e-12,
            paths=2000,
        )


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"regressor": "knn", "z": "derivative"}, "has no derivative"),
        ({"regressor": "knn", "degree": 3}, 'for regressor = "mars"'),
        ({"neighbours": 9}, 'for regressor = "knn"'),
        ({"implicit": True, "iterations": 2}, "Use one of them"),
        ({"control": (0, 1, 0)}, "takes no fixed control"),
        ({"driver": "linear", "control": (0, 1)}, "three shifts"),
        ({"driver": "zero", "variance_threshold": 0.1}, "no control to switch off"),
        ({"substeps": 0.5}, "whole number"),
        ({"recursive": "no"}, "true or false"),
    ],
)
def test_options_that_make_no_sense_are_refused(options, reason):
    with pytest.raises(InputError, match=reason):
        Scheme(**options)


def test_the_pde_solver_takes_no_scheme():
    with pytest.raises(InputError, match="simulates nothing"):
        band(Scheme(), engine="pde")
