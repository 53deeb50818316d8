import numpy as np
import pandas as pd
import pytest

from backtest import Heston
from backtest.estimation.calibration import calibrate, in_turn, volatilities
from backtest.estimation.forecast import forecast
from backtest.estimation.smiles import Smiles
from backtest.models.heston import DIFFUSION, JUMPS
from tests.cases import chain_of
from tests.markets import DIVIDEND, JUMPY, RATE, TRUE, simulated_chains, simulated_index
from tests.oracles import quantlib_price
from tests.other_markets import black

INDEX, ROW = simulated_index(), 700


def market(model=TRUE, index=INDEX):
    quotes = simulated_chains(index, [ROW], model)
    chain = chain_of(
        strike=quotes["strike"].to_numpy(float),
        maturity=(quotes["expiry"] - quotes["date"]).dt.days.to_numpy() / 365,
        put=(quotes["kind"] == "put").to_numpy(),
        **{"spot": index["close"][ROW], "variance": np.nan, "rate": RATE, "dividend": DIVIDEND},
    )
    return chain, quotes["bid"].to_numpy(), quotes["ask"].to_numpy()


def fits_of(*chains):
    return list(in_turn(dict(zip(INDEX["date"].dt.date, chains, strict=False)), False).values())


def assert_recovered(fit, model, variance=252 * INDEX["rv"][ROW], rel=0.01):
    names = DIFFUSION + JUMPS * fit.model.has_jumps
    found = [fit.variance, *(getattr(fit.model, name) for name in names)]
    assert found == pytest.approx([variance, *(getattr(model, name) for name in names)], rel=rel)


@pytest.mark.parametrize("seed", range(8))
def test_hestons_parameters_are_recovered(seed):
    kappa, theta, sigma, rho, variance = np.random.default_rng(seed).uniform(
        [0.5, 0.02, 0.2, -0.9, 0.015], [6, 0.09, 0.9, -0.1, 0.1]
    )
    model = Heston(kappa=kappa, theta=theta, sigma=sigma, rho=rho)
    smiles = Smiles.of(*market(model, INDEX.assign(rv=variance / 252)))
    assert_recovered(calibrate(smiles, jumps=False), model, variance)


def test_bates_s_parameters_are_recovered():
    assert_recovered(calibrate(Smiles.of(*market(JUMPY)), jumps=True), JUMPY, rel=0.05)


def test_parameters_of_a_cryptocurrencys_size_are_recovered():
    model = Heston(kappa=12, theta=1.2, sigma=7, rho=-0.3)
    fit = calibrate(Smiles.of(*market(model, INDEX.assign(rv=4.5 / 252))), jumps=False)
    assert_recovered(fit, model, 4.5, rel=0.03)
    assert not fit.on_boundary


@pytest.mark.parametrize("seed", range(3))
def test_noisy_closes_on_close_strikes_give_their_volatility(seed):
    strike, maturity = np.tile(np.linspace(2.9, 3.5, 30), 2), np.repeat([0.14, 0.3], 30)
    noise = 0.003 * np.random.default_rng(seed).standard_normal(60)
    close = black(3, strike, maturity, 0.3, put=False) + noise
    state = {"spot": 3, "variance": np.nan, "rate": 0, "dividend": 0}
    chain = chain_of(strike=strike, maturity=maturity, put=False, **state)
    fit = calibrate(Smiles.of(chain, close, close), jumps=False)
    assert volatilities(fit, chain) == pytest.approx(0.3, abs=0.015)


def test_one_expiry_brings_a_fit_up_to_date_but_cannot_start_one():
    state = {"spot": 100, "variance": 0.09, "rate": 0, "dividend": 0}
    strike = np.linspace(98, 108, 12)
    chain = chain_of(strike=strike, maturity=10 / 365, put=False, **state)
    price = np.array([quantlib_price(TRUE, k, False, maturity=10 / 365, **state) for k in strike])
    unstarted, _, updated = fits_of((chain, price, price), market(), (chain, price, price))
    assert unstarted == "thin chain"
    assert_recovered(updated, TRUE, 0.09, rel=0.1)


def test_a_warm_start_does_not_hold_a_fit_back_when_the_market_has_changed():
    changed = Heston(kappa=1, theta=0.08, sigma=0.8, rho=-0.3)
    assert_recovered(fits_of(market(), market(changed))[1], changed)


@pytest.mark.parametrize("row", [1, 7, 12, 18])
def test_one_wild_quote_changes_nothing(row):
    chain, bid, ask = market()
    slip = np.where(np.arange(len(chain)) == row, 3, 1)
    fit = calibrate(Smiles.of(chain, slip * bid, slip * ask), jumps=False)
    assert fit.quotes < len(chain)
    assert_recovered(fit, TRUE)


def test_a_chain_that_gives_no_fit_says_why():
    chain, bid, ask = market()
    first = np.arange(9)
    zigzag = np.where(chain.put, 1.9, 0.45)  # no model joins such puts and calls
    backwards = np.arange(20).reshape(4, 5)[:, [2, 1, 0, 4, 3]].ravel()
    chains = [
        (chain.take(first), bid[first], ask[first]),
        (chain, bid[backwards], ask[backwards]),
        (chain, zigzag * bid, zigzag * ask),
    ]
    assert fits_of(*chains) == ["thin chain", "arbitrageable chain", "failed fit"]


def test_the_standard_errors_are_those_of_the_fits_daily_moves():
    """kappa and beta walk in logs, by 5% and 8% a day with a correlation of 0.6."""
    z = np.random.default_rng(0).standard_normal((2, len(INDEX)))
    fits = pd.DataFrame(
        {
            "kappa": 4 * np.exp(0.05 * z[0].cumsum()),
            "beta": 0.16 * np.exp(0.08 * (0.6 * z[0] + 0.8 * z[1]).cumsum()),
            **{"sigma": 0.4, "rho": -0.6, "variance": 0.04, "spot": 100.0, "rmse": 0.01},
            "problem": "",
        },
        pd.Index(INDEX["date"]),
    )
    dates = INDEX["date"][60:]
    found = forecast(fits, dates, pd.Series(100.0, dates.index), dates)
    np.testing.assert_array_equal(found["kappa"], fits["kappa"][59:-1])
    errors = [found["sd_kappa"] / found["kappa"], found["sd_beta"] / found["beta"], found["corr"]]
    assert np.mean(errors, axis=1) == pytest.approx([0.05, 0.08, 0.6], rel=0.1)


def test_the_variance_forecast_takes_what_the_index_return_says_of_it():
    """With rho = -0.6 the return explains 36% of the variance of the variance's move."""
    variance = 252 * INDEX["rv"].to_numpy()
    true = {name: getattr(TRUE, name) for name in ("kappa", "beta", "sigma", "rho")}
    columns = {"variance": variance, "spot": INDEX["close"].to_numpy(), "rmse": 0, "problem": ""}
    dates = INDEX["date"][1:]
    found = forecast(pd.DataFrame(true | columns, INDEX["date"]), dates, INDEX["close"][1:], dates)
    unexplained = np.var(variance[1:] - found["variance"]) / np.var(np.diff(variance))
    assert unexplained == pytest.approx(1 - TRUE.rho**2, abs=0.07)
