import numpy as np
import pytest
from scipy.stats import chi2

from backtest import Call, bounds
from backtest.engines.bsde.forward import simulate
from backtest.models.heston import parameters
from backtest.models.state import State
from tests.cases import APPENDIX, EMPIRICAL, ONE_YEAR
from tests.oracles import quantlib_price


@pytest.mark.slow
@pytest.mark.parametrize("terms", [APPENDIX, EMPIRICAL], ids=["appendix", "empirical"])
def test_the_standard_error_matches_the_scatter_over_seeds(terms):
    bands = [bounds(*terms, Call(strike=100), **ONE_YEAR, seed=seed) for seed in range(60)]
    low, high = np.sqrt(chi2.ppf([0.001, 0.999], 59) / 59)
    for side in ("lower", "upper"):
        values, errors = np.array([(getattr(b, side), getattr(b, f"{side}_se")) for b in bands]).T
        assert low < values.std(ddof=1) / np.sqrt(np.mean(errors**2)) < high


def test_a_seed_fixes_the_result():
    first, again, other = (
        bounds(*APPENDIX, Call(strike=90), **ONE_YEAR, seed=s) for s in (1, 1, 2)
    )
    assert first == again
    assert first.upper != other.upper


@pytest.mark.parametrize("strike", [1e-3, 85, 100, 120])
def test_forward_paths_give_quantlibs_price_where_fellers_condition_fails(strike):
    model, state = EMPIRICAL[0], State(**ONE_YEAR | {"dividend": 0.02})
    paths = simulate(parameters(model), state, 100_000, 40, np.random.default_rng(0))
    paid = state.discount * np.maximum(paths.spot(state)[-1] - strike, 0)
    error = paid.std() / np.sqrt(paid.size)
    assert error < 0.07
    assert paid.mean() == pytest.approx(quantlib_price(model, strike, **vars(state)), abs=3 * error)
    assert paths.v.min() >= 0
