"""Reference rows, the paper's two parameter sets, and seeded random cases."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from backtest import Bates, Call, Heston, Portfolio, Put, Uncertainty
from backtest.engines.interface import ChainProblem
from backtest.formula.fourier import value_chain
from backtest.models.heston import JUMPS, parameters
from backtest.models.state import Chain
from backtest.models.uncertainty import Ellipsoid

REFERENCE = Path(__file__).parent / "reference"
STATE = ("spot", "variance", "maturity", "rate", "dividend")

APPENDIX = (
    Heston(kappa=5.07, theta=0.0457, sigma=0.48, rho=-0.767),
    Uncertainty(sd_rate=0.005, sd_kappa=0.5, sd_beta=0.01),
)
EMPIRICAL = (
    Heston(kappa=4.59, theta=0.0307, sigma=0.775, rho=-0.274),
    Uncertainty(sd_rate=0.00005, sd_kappa=1.395, sd_beta=0.0269, corr=0.621),
)
BATES = (
    Bates(**vars(APPENDIX[0]), intensity=0.5, jump_mean=-0.1, jump_sd=0.15),
    replace(APPENDIX[1], sd_intensity=0.1),
)
ONE_YEAR = {"spot": 100, "variance": 0.0457, "maturity": 1, "rate": 0.05, "dividend": 0.0}
BOOK_CASE = EMPIRICAL[0], replace(EMPIRICAL[1], sd_rate=0.001)  # that of reference/books.csv
TODAY = {"spot": 100, "variance": 0.02, "rate": 0.03, "dividend": 0.015}  # and its market
TOLERANCES = {"bsde": (1e-2, 2e-5), "pde": (5e-4, 2e-6)}  # of the width and of the spot


def tolerance(engine, band, spot=100):
    of_width, of_spot = TOLERANCES[engine]
    return max(of_width * (band.upper - band.lower), of_spot * spot)


def assert_same_band(band, other, engine):
    expected = pytest.approx((other.lower, other.upper), abs=tolerance(engine, other))
    assert (band.lower, band.upper) == expected


def rows(name):
    return list(pd.read_csv(REFERENCE / name).itertuples(index=False))


def model_of(row):
    model = Heston(kappa=row.kappa, theta=row.theta, sigma=row.sigma, rho=row.rho)
    if not getattr(row, "intensity", 0):
        return model
    return Bates(**vars(model), **{name: getattr(row, name) for name in JUMPS})


def uncertainty_of(row):
    names = ("sd_rate", "sd_kappa", "sd_beta", "corr", "sd_intensity", "level")
    return Uncertainty(**{name: getattr(row, name) for name in names})


def state_of(row):
    return {name: getattr(row, name) for name in STATE}


def payoff_of(row):
    low, call, high = (Call(strike=share * row.strike) for share in (0.8, 1, 1.2))
    put = Put(strike=row.strike)
    legs = {
        "straddle": [(1, call), (1, put)],
        "spread": [(1, call), (-1, high)],
        "butterfly": [(1, low), (-2, call), (1, high)],
    }
    return {"call": call, "put": put}.get(row.payoff) or Portfolio(legs=legs[row.payoff])


def for_kernels(model, uncertainty):
    return parameters(model), Ellipsoid.around(model, uncertainty)


def chain_of(*, put=False, **columns):
    put, *values = np.broadcast_arrays(np.atleast_1d(put), *columns.values())
    return Chain(
        put=put.copy(), **{k: v.astype(float) for k, v in zip(columns, values, strict=True)}
    )


def chain_problem(model, ellipsoid, chain):
    price = value_chain(model, chain)
    return ChainProblem(model=model, ellipsoid=ellipsoid, chain=chain, price=price, seed=(0,))


def random_case(seed):
    """(model, uncertainty, payoff, state) of the sizes that an index gives; many are truncated."""
    uniform = np.random.default_rng(seed).uniform
    model = Heston(
        kappa=uniform(0.5, 8),
        theta=uniform(0.015, 0.09),
        sigma=uniform(0.2, 1.1),
        rho=uniform(-0.85, 0.2),
    )
    errors = Uncertainty(
        sd_rate=uniform(0, 0.005),
        sd_kappa=model.kappa * uniform(0.05, 0.5),
        sd_beta=model.beta * uniform(0.05, 0.5),
        corr=uniform(-0.3, 0.8),
    )
    variance, maturity = np.exp(uniform(np.log([0.004, 0.02]), np.log([0.4, 4])))
    strike = 100 * np.exp(uniform(-1.5, 1.5) * np.sqrt((variance + model.theta) / 2 * maturity))
    state = dict(zip(STATE, (100, variance, maturity, *uniform(0, [0.06, 0.03])), strict=True))
    return model, errors, (Put if seed % 2 else Call)(strike=strike), state


def random_bates(seed):
    """`random_case` with jumps, from rare crashes to a dozen small ones a year."""
    model, errors, payoff, state = random_case(seed)
    uniform = np.random.default_rng([seed, 1]).uniform
    intensity = np.exp(uniform(np.log(0.1), np.log(12)))
    size, angle = min(uniform(0.05, 0.2) / np.sqrt(intensity), 0.3), uniform(-1.4, 0.4)
    jumps = {"jump_mean": size * np.sin(angle), "jump_sd": size * np.cos(angle)}
    errors = replace(errors, sd_intensity=intensity * uniform(0.05, 0.5))
    return Bates(**vars(model), intensity=intensity, **jumps), errors, payoff, state
