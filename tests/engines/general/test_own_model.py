"""The examples of docs/models.md, and models like them."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

from backtest import Call, InputError, JointUncertainty, Uncertainty, bounds
from tests.cases import tolerance

PAGE = Path(__file__).parents[3] / "docs/models.md"
*EXAMPLES, THREE_HALVES = re.findall("```python(.*?)```", PAGE.read_text(), re.DOTALL)
MARKET = {"spot": 100, "variance": 0.04, "maturity": 0.5}


@pytest.fixture(scope="module")
def example():
    exec(THREE_HALVES, names := {})
    return names


def three_halves_call(model):
    """At the money. 1 / V is a square-root process, and given its path the price is log-normal."""
    random, paths, steps = np.random.default_rng(0), 100_000, 50
    h, sigma, rho = 0.5 / steps, model.sigma, model.rho
    scale = sigma**2 * -np.expm1(-model.beta * h) / (4 * model.beta)
    degrees, y, total = 4 * (model.kappa + sigma**2) / sigma**2, np.full(paths, 25.0), 0
    for _ in range(steps):
        after = scale * random.noncentral_chisquare(degrees, y * np.exp(-model.beta * h) / scale)
        y, total = after, total + h * (1 / y + 1 / after) / 2
    noise = (np.log(25 / y) - model.beta * 0.5 + (model.kappa + sigma**2 / 2) * total) / sigma
    forward, sd = np.exp(rho * noise - rho**2 * total / 2), np.sqrt((1 - rho**2) * total)
    d = np.log(forward) / sd + sd / 2
    return 100 * np.mean(forward * norm.cdf(d) - norm.cdf(d - sd) - 0.5 * (forward - 1))


@pytest.mark.slow
@pytest.mark.parametrize("code", EXAMPLES, ids=["jumps", "assets"])
def test_the_other_examples_run(code):
    exec(code, names := {})
    assert 0 < names["band"].lower < names["band"].price < names["band"].upper


@pytest.mark.slow
def test_the_three_halves_model_has_the_prices_of_an_exact_simulation(example):
    """A call gains from beta in every state."""
    model, band = example["model"], example["band"]
    assert band.lower < band.price == pytest.approx(three_halves_call(model), abs=0.015)
    band = bounds(model, Uncertainty(sd_beta=0.5, chi=4), Call(strike=100), **MARKET)
    ends = [three_halves_call(replace(model, beta=beta)) for beta in (1, 3)]
    assert (band.lower, band.upper) == pytest.approx(ends, abs=0.015)


class Hump:
    """The variance grows at a rate that is highest inside the range of a."""

    estimates = property(lambda _: {"a": 0.0})
    floors = property(lambda _: {})

    def drift(self, variance, control):
        return 0.1 - 0.05 * (control["a"] - 0.3) ** 2

    def step(self, variance, control, dt, noise):
        after = variance + dt * self.drift(variance, control)
        sd = np.sqrt((variance + after) / 2 * dt)
        return sd * noise[0] - sd**2 / 2, after


def test_a_driver_that_is_not_linear_finds_an_inner_optimum():
    band = bounds(Hump(), JointUncertainty(sd={"a": 1}, chi=1), Call(strike=100), **MARKET)
    sd = np.sqrt(0.02 + (0.1 - 0.05 * np.array([1.3, 0.3, 0]) ** 2) / 8)
    expected = pytest.approx(100 * (2 * norm.cdf(sd / 2) - 1), abs=tolerance("bsde", band))
    assert np.array([band.lower, band.price, band.upper]) == expected


@pytest.mark.parametrize(
    ("flaw", "message"),
    [
        (lambda x, v, dt: (x + 0.02 * dt, v), "needs the term -variance dt / 2"),
        (lambda x, v, dt: (2 * x, v), "at first order"),
        (lambda x, v, dt: (x, v + dt), "but its drift is"),
        (lambda x, v, dt: (x, 0.04), "two arrays"),
    ],
)
def test_a_step_that_breaks_the_protocol_is_refused(flaw, message):
    class Flawed(Hump):
        def step(self, variance, control, dt, noise):
            return flaw(*super().step(variance, control, dt, noise), dt)

    with pytest.raises(InputError, match=message):
        bounds(Flawed(), Uncertainty(), Call(strike=100), **MARKET)
