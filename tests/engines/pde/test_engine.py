import numpy as np
import pytest

from backtest import Call, Put, Uncertainty, bounds
from backtest.engines.by_pde import FiniteDifferences
from backtest.engines.pde.grid import Grid
from backtest.engines.pde.lagrange_kernels import interpolate
from backtest.engines.pde.premium import solve_on
from backtest.formula.fourier import chain_prices
from backtest.models.legs import Legs
from tests import cases
from tests.cases import APPENDIX, EMPIRICAL, chain_of, chain_problem, for_kernels


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "state", "reference"),
    [
        (APPENDIX, (0.05, 0.0457, 1.0), (9.63952, 10.9174405, 12.36185)),
        (EMPIRICAL, (0.005, 0.01, 1.0), (4.1825, 6.2174785, 9.17529)),
    ],
    ids=["appendix", "empirical"],
)
def test_the_scheme_is_of_second_order(terms, state, reference):
    rate, v, tau = state
    grid = Grid(
        centres=np.zeros(1),
        x_range=(-14, 14),
        x_scale=0.02,
        v_max=20,
        v_scale=0.004,
        tau_max=tau,
        tau_scale=0.03,
        intensity=0,
    )
    exact = (np.array(reference[::2]) - reference[1]) / (100 * np.exp(-rate * tau))
    (model, ellipsoid), errors = for_kernels(*terms), []
    for nodes in map(grid.nodes, (1, 2, 3)):
        surfaces = solve_on(model, ellipsoid, [Legs.vanilla(1.0, False)], nodes)
        point = np.array([[rate * tau], [v], [tau]])
        errors.append([interpolate(s, *nodes, *point)[0, 0] for s in surfaces] - exact)
    orders = -np.diff(np.log2(np.abs(errors).max(axis=1)))
    assert orders == pytest.approx([2, 2], abs=0.3)


def chain_bounds(model, errors, chain, longest):
    terms, engine = for_kernels(model, errors), FiniteDifferences()
    solution = engine.prepare(*terms, longest, [False, True])
    return engine.chain_bounds(chain_problem(*terms, chain), solution)[:, 0]


@pytest.mark.parametrize("case", ["appendix", "empirical", "dividend", "cut"])
def test_one_solve_gives_every_reference_row_of_a_model(case):
    rows = [r for r in cases.rows("bounds.csv") if r.case == case and r.payoff in ("call", "put")]
    columns = {name: [getattr(r, name) for r in rows] for name in ("strike", *cases.STATE)}
    chain = chain_of(put=[r.payoff == "put" for r in rows], **columns)
    found = chain_bounds(cases.model_of(rows[0]), cases.uncertainty_of(rows[0]), chain, 10)
    expected = np.array([(r.lower, r.upper) for r in rows]).T
    assert (abs(found - expected) <= np.maximum(5e-4 * np.ptp(expected, axis=0), 2e-4)).all()


@pytest.mark.slow
def test_from_one_day_to_ten_years_and_from_calm_to_panic():
    """With beta alone uncertain, the bounds are Heston's prices at its two ends."""
    model, errors = EMPIRICAL[0], Uncertainty(sd_beta=0.03)
    maturity, variance, distance, put = (
        axis.ravel()
        for axis in np.meshgrid([1 / 365, 0.1, 1, 10], [4e-4, 0.03, 2], [-2, 0, 1], [False, True])
    )
    strike = 100 * np.exp(distance * np.sqrt((variance + 0.01) * np.minimum(maturity, 0.3)))
    state = {
        "spot": 100,
        "variance": variance,
        "maturity": maturity,
        "rate": 0.02,
        "dividend": 0.01,
    }
    chain = chain_of(put=put, strike=strike, **state)
    centre, ellipsoid = for_kernels(model, errors)
    ends = [centre._replace(beta=centre.beta + side * ellipsoid.beta) for side in (-1, 1)]
    expected = np.array([chain_prices(end, chain) for end in ends])
    allowed = np.maximum(5e-4 * np.ptp(expected, axis=0), 2e-4)
    assert (abs(chain_bounds(model, errors, chain, 10) - expected) <= allowed).all()


def test_a_chain_with_minutes_to_live():
    model, ellipsoid = for_kernels(EMPIRICAL[0], Uncertainty(sd_beta=0.01))
    chain = chain_of(
        put=[False], strike=100, spot=100, variance=0.03, maturity=3e-5, rate=0, dividend=0
    )
    found = FiniteDifferences().chain_bounds(chain_problem(model, ellipsoid, chain))
    ends = [model._replace(beta=model.beta + side * ellipsoid.beta) for side in (-1, 1)]
    np.testing.assert_allclose(found[:, 0], [chain_prices(end, chain) for end in ends], atol=2e-5)
    assert (found[:, 1] < 2e-4).all()


@pytest.mark.parametrize(
    ("payoff", "variance", "maturity"),
    [(Put(strike=5000), 0.04, 1), (Call(strike=100), 9, 1), (Call(strike=100), 0.04, 4)],
)
def test_a_point_off_the_shared_grid_is_not_extrapolated(payoff, variance, maturity):
    state = {"spot": 100, "variance": variance, "maturity": maturity, "rate": 0.02, "dividend": 0}
    chain = chain_of(put=isinstance(payoff, Put), strike=payoff.strike, **state)
    simulated = bounds(*APPENDIX, payoff, **state)
    expected = pytest.approx(
        [simulated.lower, simulated.upper], abs=0.01 * (simulated.upper - simulated.lower)
    )
    assert chain_bounds(*APPENDIX, chain, longest=1)[:, 0] == expected
