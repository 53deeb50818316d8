import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chi2

from backtest import Heston, InputError, Uncertainty
from backtest.models.control_kernels import best_constants
from backtest.models.uncertainty import Ellipsoid
from tests.oracles import covariance, rim

MODEL = Heston(kappa=2, theta=0.04, sigma=0.5, rho=-0.5)
share = st.just(0.0) | st.floats(0.02, 1.5)
component = st.just(0.0) | st.floats(0.01, 1) | st.floats(-1, -0.01)


def best_shift(n, errors):
    return np.array(best_constants((*n, 0.0, 0.0), 0.04, Ellipsoid.around(MODEL, errors))[:3])


@given(st.tuples(share, share, share), st.floats(-1, 1), st.tuples(component, component, component))
def test_the_best_shift_is_in_the_set_and_beats_a_search_of_it(shares, corr, direction):
    sizes = np.array([0.01, MODEL.kappa, MODEL.beta])
    sd_rate, sd_kappa, sd_beta = sizes * shares
    errors = Uncertainty(sd_rate=sd_rate, sd_kappa=sd_kappa, sd_beta=sd_beta, corr=corr)
    n = direction / sizes
    shift = best_shift(n, errors)

    room = chi2.ppf(0.95, 3) * covariance(errors) - np.outer(shift, shift)
    assert np.linalg.eigvalsh(room / np.outer(sizes, sizes)).min() > -1e-7
    assert (shift[1:] >= -sizes[1:] * (1 + 1e-12)).all()
    assert shift @ n >= (rim(MODEL, errors, 20_000) @ n).max() - 1e-7


def test_without_floors_it_is_the_papers_driver():
    errors, n = Uncertainty(sd_rate=0.005, sd_kappa=0.3, sd_beta=0.01, corr=0.6), np.r_[3, -0.1, 2]
    shift = best_shift(n, errors)
    assert n @ shift == pytest.approx(np.sqrt(7.814727903 * n @ covariance(errors) @ n))


def test_chi_stands_in_for_the_level():
    assert Ellipsoid.around(MODEL, Uncertainty(sd_kappa=0.1, chi=9)).kappa == pytest.approx(0.3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"corr": 1.2}, "not positive semi-definite"),
        ({"sd_kappa": -1}, "at least 0"),
        ({"level": 95}, "such as 0.95"),
        ({"level": 0.9, "chi": 4}, "one of them"),
        ({"sd_beta": float("nan")}, "finite"),
    ],
)
def test_a_bad_uncertainty_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        Uncertainty(**keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"rho": -1}, "strictly between"),
        ({"kappa": -1}, "at least 0"),
        ({"beta": 0.1}, "one of theta and beta"),
        ({"sigma": "0.5"}, "finite number"),
    ],
)
def test_a_bad_model_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        Heston(**{"kappa": 2, "theta": 0.04, "sigma": 0.5, "rho": 0} | keys)
