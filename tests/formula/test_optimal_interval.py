from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from backtest import Heston, Put
from backtest.formula.fourier import chain_prices
from backtest.formula.optimal_interval import chain_intervals, legs_optima
from backtest.models.legs import Legs
from backtest.models.state import State
from tests.cases import APPENDIX, ONE_YEAR, chain_of, for_kernels, random_case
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
