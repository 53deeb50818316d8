from dataclasses import replace

import numpy as np
import pytest

from backtest.formula.fourier import chain_prices, prices_and_gradient, value_chain
from backtest.models.heston import parameters
from backtest.models.parameters import Parameters
from tests.cases import chain_of, model_of, random_bates, random_case, rows, state_of
from tests.oracles import quantlib_price


@pytest.mark.parametrize("row", rows("prices.csv"), ids=lambda row: f"{row.case} {row.strike}")
def test_published_prices(row):
    price = chain_prices(parameters(model_of(row)), chain_of(strike=row.strike, **state_of(row)))
    assert price[0] == pytest.approx(row.price, abs=row.tolerance)


@pytest.mark.parametrize("seed", range(8))
def test_a_shuffled_chain_agrees_with_quantlib(seed):
    model, _, _, state = random_case(seed)
    random = np.random.default_rng(seed)
    state["maturity"] = random.choice([7, 91, 365, 3650], 20) / 365
    chain = chain_of(put=random.random(20) < 0.5, strike=random.uniform(70, 140, 20), **state)
    expected = [
        quantlib_price(model, chain.strike[i], chain.put[i], **vars(chain.state(i)))
        for i in range(20)
    ]
    np.testing.assert_allclose(chain_prices(parameters(model), chain), expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("name", ["spot", "rate", "variance", "kappa", "beta"])
def test_derivatives_agree_with_differences(name):
    model, _, _, state = random_case(3)
    model, chain = parameters(model), chain_of(put=[False, True], strike=[90, 105], **state)

    def price(h):
        if name in model._fields:
            return chain_prices(model._replace(**{name: getattr(model, name) + h}), chain)
        return chain_prices(model, replace(chain, **{name: getattr(chain, name) + h}))

    slope = getattr(value_chain(model, chain), f"d_{name}")
    np.testing.assert_allclose(slope, (price(1e-5) - price(-1e-5)) / 2e-5, rtol=1e-5)


@pytest.mark.parametrize("seed", range(10))
def test_the_calibrations_gradient_agrees_with_differences(seed):
    model, _, _, state = (random_bates if seed % 2 else random_case)(seed)
    random = np.random.default_rng(seed)
    state["maturity"] = random.choice([14, 91, 365, 3650], 20) / 365
    chain = chain_of(put=random.random(20) < 0.5, strike=random.uniform(70, 140, 20), **state)
    centre = np.array([state["variance"], *parameters(model)])

    def price(values):
        return chain_prices(
            Parameters(*values[1:]), replace(chain, variance=np.full(20, values[0]))
        )

    bumps = 1e-6 * np.eye(8)[: 8 if seed % 2 else 5]
    expected = [(price(centre + h) - price(centre - h)) / 2e-6 for h in bumps]
    found, gradient = prices_and_gradient(parameters(model), chain, 1e-11)
    np.testing.assert_allclose(found, price(centre), rtol=0, atol=1e-8)
    np.testing.assert_allclose(gradient, expected, rtol=1e-6, atol=1e-6)
