import numpy as np
import pytest

from backtest import InputError, estimate
from tests.markets import simulated_index, with_jumps

JUMPS = {"intensity": 4.0, "jump_mean": -0.05, "jump_sd": 0.04}
YEARS = 20


@pytest.fixture(scope="module")
def calm():
    return [simulated_index(252 * YEARS, seed, start="1990-01-01") for seed in range(12)]


@pytest.fixture(scope="module")
def jumpy(calm):
    return [with_jumps(index, **JUMPS, seed=seed) for seed, index in enumerate(calm)]


@pytest.fixture(scope="module")
def fits(jumpy):
    return [estimate(index, model="bates") for index in jumpy]


@pytest.mark.parametrize("name", JUMPS)
def test_the_jumps_are_found_within_their_standard_errors(fits, name):
    gaps = np.array([getattr(fit.model, name) for fit in fits]) - JUMPS[name]
    z = gaps / [(vars(fit.uncertainty) | vars(fit))[f"sd_{name}"] for fit in fits]
    assert abs(z.mean()) < 1
    assert 0.5 < z.std() < 1.6


def test_jump_variance_is_not_counted_twice(calm, jumpy, fits):
    """The jumps add 0.0164 to a variance of 0.04."""
    without = np.mean([estimate(index).model.theta for index in calm])
    assert np.mean([estimate(index).model.theta for index in jumpy]) > without + 0.012
    assert np.mean([fit.model.theta for fit in fits]) == pytest.approx(without, abs=0.001)


def test_a_market_without_jumps_gets_next_to_none(calm):
    for index in calm[:4]:
        model = estimate(index, model="bates").model
        assert model.intensity * (model.jump_mean**2 + model.jump_sd**2) < 0.03 * model.theta


def test_later_days_change_no_estimate(jumpy):
    index = jumpy[0]
    end = index["date"][999].date()
    assert estimate(index, model="bates", end=end) == estimate(index[:1000], model="bates")


def test_weekly_closes_are_refused(calm):
    with pytest.raises(InputError, match="too few") as caught:
        estimate(calm[0][4::5], model="bates")
    assert caught.value.reason == "the closes are too few"
