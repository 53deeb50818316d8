"""The simulation of a book, against the PDE solver and against its own symmetries."""

from dataclasses import replace

import numpy as np
import pytest

from backtest import BacktestWarning, Book, Call, Digital, Heston, Put, Uncertainty, bounds
from backtest.engines.bsde.basis_kernels import anchor_exposure, grid_exposure
from backtest.engines.bsde.greek_table import GreekTable
from backtest.engines.bsde.spline_basis import Axis, SplineBasis
from backtest.engines.by_simulation import Converged
from backtest.models.heston import parameters
from tests.cases import (
    APPENDIX,
    BATES,
    BOOK_CASE,
    EMPIRICAL,
    TODAY,
    assert_same_band,
    for_kernels,
    tolerance,
)

CURVES = TODAY | {"rate": {0.2: 0.01, 1.0: 0.3}, "dividend": {0.2: 0.05, 1.0: -0.02}}
CALENDAR = [(-1, Call(strike=100), 146 / 365), (1, Call(strike=100), 1.0)]
SHORT = [(-1, Put(strike=98), 0.05), (2, Call(strike=103), 0.06), (1, Put(strike=95), 0.06)]
ROUGHLY = {"steps": 20, "paths": 512}


def band(legs, terms=BOOK_CASE, market=TODAY, **options):
    return bounds(*terms, Book(legs=legs), **market, **({"engine": "bsde"} | options))


def test_a_calendar_spread_has_the_reference_bounds_and_the_pde_solvers_worst_case():
    found, exact = band(CALENDAR), band(CALENDAR, engine="pde")
    assert (found.lower, found.upper) == pytest.approx((1.5924, 5.0533), abs=0.0346)
    for side in ("lower", "upper"):
        for name, allowed in (("delta", 0.02), ("variance_delta", 1.0)):
            slope = f"{side}_{name}"
            assert getattr(found, slope) == pytest.approx(getattr(exact, slope), abs=allowed)

    grid = {"time": [0.35, 0.4, 0.8], "spot": [85, 100, 120], "variance": [0.01, 0.04]}
    ours, theirs = found.worst_case(**grid), exact.worst_case(**grid)
    assert ours.beta.values == pytest.approx(theirs.beta.values, abs=0.01)


def test_a_negative_multiple_in_another_order_mirrors_the_bounds():
    one = band(SHORT, **ROUGHLY)
    other = band([(-4 * quantity, *rest) for quantity, *rest in SHORT[::-1]], **ROUGHLY)
    expected = -4 * one.upper, -4 * one.lower, 4 * one.upper_se
    assert (other.lower, other.upper, other.lower_se) == pytest.approx(expected, rel=1e-12)
    assert band(SHORT, seed=1, **ROUGHLY).upper != one.upper


def test_splines_reproduce_a_smooth_function_its_slopes_and_its_mean_after_a_jump():
    x_axis = Axis.up_to(3, scale=0.2, spacing=0.1, density=3, signed=True)
    basis = SplineBasis(x_axis, Axis.up_to(1, scale=0.05, spacing=0.2, density=1, signed=False))
    x, v = basis.points()
    fit = basis.regress(np.exp(x - v))

    x, v = np.random.default_rng(0).uniform([-1, 0], [1, 0.5], (50, 2)).T
    exact, model = np.exp(x - v), parameters(BATES[0])
    assert basis.gradient(fit, x, v) == pytest.approx(np.outer([1, 1, -1], exact), rel=2e-3)
    change = basis.values((x_axis.jump_change(model) @ fit)[None], x, v)[0]
    assert change == pytest.approx(model.jump_return * exact, rel=2e-3)


def test_the_exposure_on_a_grid_is_that_at_each_of_its_points():
    table = GreekTable.build(parameters(BATES[0]), 1.0).at(0.3)
    legs = np.array([[-0.1, 1.0, 0.0], [0.05, -2.0, 0.7]])
    x, v = np.linspace(-1, 1, 21), np.array([0, 0.01, 0.2])
    each = anchor_exposure(*table, legs, np.repeat(x, v.size), np.tile(v, x.size))
    assert grid_exposure(*table, legs, x, v).reshape(3, -1) == pytest.approx(each, abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "legs"),
    [
        pytest.param(
            (BATES[0], Uncertainty(sd_beta=0.005, sd_intensity=0.12)),
            [(-2, Put(strike=92), 0.2), (1, Call(strike=105), 0.6), (5, Digital(strike=95), 0.6)],
            id="an uncertain intensity",
        ),
        pytest.param(
            (APPENDIX[0], replace(APPENDIX[1], sd_rate=0.03)),
            [(2, Put(strike=105), 0.2), (-1, Put(strike=110), 1.0), (1, Call(strike=140), 1.0)],
            id="a very uncertain rate",
        ),
        pytest.param(
            (APPENDIX[0], replace(APPENDIX[1], sd_variance=0.02)),
            [(-1, Call(strike=100), 0.02), (3, Call(strike=100), 0.3)],
            id="a worst variance today inside its range",
        ),
        pytest.param(
            (EMPIRICAL[0], Uncertainty(sd_kappa=2, sd_beta=0.06)),
            [(1, Put(strike=97), 0.1), (2, Call(strike=105), 0.4)],
            id="a convex book in a truncated ellipsoid",
        ),
    ],
)
def test_books_agree_with_the_pde_solver(terms, legs):
    assert_same_band(band(legs, terms, CURVES), band(legs, terms, CURVES, engine="pde"), "bsde")


@pytest.mark.slow
def test_a_hundred_positions_agree_with_the_pde_solver():
    random = np.random.default_rng(0)
    maturities = np.repeat([0.05, 0.1, 0.15, 0.2], 25)
    strikes = 100 * np.exp(0.17 * np.sqrt(maturities) * random.uniform(-2, 2, 100))
    options = [(Call, Put)[n % 2](strike=strike) for n, strike in enumerate(strikes)]
    legs = list(zip(random.choice([-1, 1], 100), options, maturities, strict=True))
    assert_same_band(band(legs), band(legs, engine="pde"), "bsde")


@pytest.mark.slow
def test_a_band_that_changes_with_the_resolution_is_refined_and_flagged():
    """So large a sigma keeps the variance near 0, where a digital's value is nearly a step."""
    terms = Heston(kappa=4.59, theta=0.0307, sigma=2.0, rho=-0.274), BOOK_CASE[1]
    legs = [(100, Digital(strike=100), 0.05), (-100, Digital(strike=103), 0.08)]
    with pytest.warns(BacktestWarning, match="numerical error"):
        found = band(legs, terms, **ROUGHLY)
    assert max(found.lower_se, found.upper_se) > tolerance("bsde", found) / 3


def test_an_ellipsoid_that_nearly_reaches_beta_of_zero_gives_a_warning():
    _, ellipsoid = for_kernels(BOOK_CASE[0], replace(BOOK_CASE[1], sd_beta=0.045))
    assert not ellipsoid.is_cut
    assert "or nearly so" in Converged().caveat(0, ellipsoid)
    assert Converged().caveat(1, ellipsoid) is None
