"""Bates's model. Its reference rows are in test_bounds.py."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from backtest import Bates, Call, Digital, InputError, Put, Scheme, Uncertainty, bounds
from tests.cases import APPENDIX, BATES, ONE_YEAR, assert_same_band, random_bates, tolerance
from tests.oracles import quantlib_price

MODEL, ERRORS = BATES


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_the_price_is_quantlibs_and_the_engines_agree(seed):
    model, errors, payoff, state = random_bates(seed)
    state["maturity"] = np.ceil(365 * state["maturity"]) / 365
    simulated, solved = (bounds(model, errors, payoff, **state, engine=e) for e in ("bsde", "pde"))
    expected = quantlib_price(model, payoff.strike, isinstance(payoff, Put), **state)
    assert solved.price == pytest.approx(expected, abs=1e-7)
    assert_same_band(simulated, solved, "bsde")
    slack = tolerance("pde", solved)
    assert (
        solved.lower - slack <= solved.formula_lower < solved.formula_upper <= solved.upper + slack
    )


def test_without_jumps_hestons_band_comes_back(engine):
    model = replace(MODEL, intensity=0)
    band = bounds(model, APPENDIX[1], Call(strike=100), **ONE_YEAR, engine=engine)
    expected = pytest.approx((9.63952, 12.36185), abs=tolerance(engine, band))
    assert (band.lower, band.upper) == expected


@pytest.mark.parametrize("intensity", [0, 0.1, 0.5])
def test_an_uncertain_intensity_alone_gives_the_prices_at_its_ends(intensity, engine):
    """A convex payoff gains from jumps in every state. The lower end is truncated at 0."""
    model, errors = replace(MODEL, intensity=intensity), Uncertainty(sd_intensity=0.1, chi=4)
    band = bounds(model, errors, Put(strike=90), **ONE_YEAR, engine=engine)
    ends = [
        quantlib_price(replace(model, intensity=end), 90, True, **ONE_YEAR)
        for end in (max(intensity - 0.2, 0), intensity + 0.2)
    ]
    assert (band.lower, band.upper) == pytest.approx(ends, abs=tolerance(engine, band))
    assert (band.formula_lower, band.formula_upper) == pytest.approx(ends, abs=1e-5)
    worst = band.worst_case(time=0.5, spot=100, variance=0.04)["intensity"].squeeze()
    np.testing.assert_allclose(worst, [max(intensity - 0.2, 0), intensity + 0.2], atol=1e-9)


def test_the_engines_agree_on_a_digital():
    simulated, solved = (
        bounds(*BATES, Digital(strike=95), **ONE_YEAR, engine=e) for e in ("bsde", "pde")
    )
    assert_same_band(simulated, solved, "bsde")


@pytest.mark.slow
def test_an_uncertain_spread_of_the_jumps_gives_the_prices_at_its_ends():
    """With their logs' mean at 0, wider jumps are dearer in every state."""
    model = replace(MODEL, jump_mean=0)
    band = bounds(model, Uncertainty(sd_jump_sd=0.04, chi=4), Call(strike=100), **ONE_YEAR)
    ends = [quantlib_price(replace(model, jump_sd=sd), 100, **ONE_YEAR) for sd in (0.07, 0.23)]
    assert (band.lower, band.upper) == pytest.approx(ends, abs=tolerance("bsde", band))
    assert (band.formula_lower, band.formula_upper) == pytest.approx(ends, abs=1e-5)


@pytest.mark.slow
def test_with_uncertain_sizes_the_band_holds_every_constant_choice():
    errors = Uncertainty(sd_intensity=0.1, sd_jump_mean=0.03, sd_jump_sd=0.03, chi=4)
    band = bounds(MODEL, errors, Put(strike=95), **ONE_YEAR)
    prices = []
    for way in itertools.product((-1, -0.5, 0, 0.5, 1), repeat=3):
        shift = [0.2, 0.06, 0.06] * np.array(way) / (np.linalg.norm(way) or 1)
        intensity, mean, sd = shift + np.array([0.5, -0.1, 0.15])
        model = replace(MODEL, intensity=intensity, jump_mean=mean, jump_sd=sd)
        prices.append(quantlib_price(model, 95, True, **ONE_YEAR))
    slack = tolerance("bsde", band)
    assert band.lower - slack < band.formula_lower <= min(prices) < band.lower + 10 * slack
    assert band.upper + slack > band.formula_upper >= max(prices) > band.upper - 10 * slack


@pytest.mark.parametrize(
    ("terms", "keys", "message"),
    [
        ((MODEL, Uncertainty(sd_jump_mean=0.01)), {"engine": "pde"}, "pde cannot take"),
        ((APPENDIX[0], ERRORS), {}, "Heston's model has no jumps"),
        (BATES, {"scheme": Scheme()}, "Heston's model alone"),
        ((MODEL, Uncertainty(sd_jump_sd=0.01, sd_variance=0.01)), {}, "sd_variance needs"),
    ],
)
def test_what_cannot_be_done_is_refused(terms, keys, message):
    with pytest.raises(InputError, match=message):
        bounds(*terms, Call(strike=100), **ONE_YEAR, **keys)


@pytest.mark.parametrize(
    ("keys", "message"), [({"jump_mean": -10}, "percent"), ({"intensity": -1}, "at least 0")]
)
def test_bad_jumps_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        Bates(**vars(MODEL) | keys)
