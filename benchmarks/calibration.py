"""One core: Heston's model fitted to six whole S&P 500 chains, here and by QuantLib.

Both get the same quotes and forwards, and minimise the error in implied volatility. QuantLib starts
each date from its last fit, and its own pricer, ExponentialFittingHestonEngine, judges both.
"""

import time
from collections.abc import Iterator
from functools import partial

import numpy as np
import QuantLib as ql

from backtest import Heston
from backtest.estimation.calibration import calibrate
from backtest.estimation.smiles import Smiles
from backtest.models.heston import DIFFUSION
from backtest.models.state import Chain
from backtest.study.inputs.carry import parity_yields
from benchmarks.measure import Figure, market_data, seconds
from benchmarks.quantlib_engine import engine, fastest_control
from tests.oracles import quantlib_model, quantlib_option, quantlib_price
from tests.plans import planned

START = Heston(kappa=2, theta=0.04, sigma=0.5, rho=-0.6), 0.02
_SAME = 1e-3  # percent: two searches that end at one minimum


def chains() -> Iterator[Smiles]:
    files = {"index": "oxford-man-v03.csv", "quotes": "chains-2019"}
    files |= {"rates": "treasury-1990-2022.csv", "dividends": "shiller.csv"}
    data = {role: market_data() / name for role, name in files.items()}
    model = {name: getattr(START[0], name) for name in DIFFUSION}
    quotes = planned({"data": data, "select": {"contracts": "all"}, "model": model}).quotes
    quotes["dividend"] = parity_yields(quotes).fillna(quotes["dividend"])
    quotes["maturity"] = np.ceil(365 * quotes["maturity"] - 1e-6) / 365  # QuantLib's whole days
    for _, day in quotes.groupby("date"):
        yield Smiles.of(Chain.of(day), day["bid"].to_numpy(), day["ask"].to_numpy())


def best_control(smiles: Smiles) -> str:
    """QuantLib's fastest accurate setting, on a sample of the chain and at its fit."""
    ((model, variance),) = our_fits([smiles], warm=False)
    market = {"spot": 1, "variance": variance, "rate": 0, "dividend": 0}
    terms = list(zip(np.exp(-smiles.chain.moneyness), smiles.chain.maturity, strict=True))[::10]
    options = [quantlib_option(strike, round(365 * maturity)) for strike, maturity in terms]
    exact = np.array([quantlib_price(model, k, maturity=tau, **market) for k, tau in terms])
    return fastest_control(quantlib_model(model, **market), options, exact, 1e-8)[0]


def in_quantlib(
    smiles: Smiles, model: Heston, variance: float, control: str = "OptimalCV"
) -> tuple[ql.HestonModel, list]:
    """Implied volatilities depend on the strike over the forward alone."""
    theirs = quantlib_model(model, spot=1, variance=variance, rate=0, dividend=0)
    flat = ql.YieldTermStructureHandle(ql.FlatForward(0, ql.NullCalendar(), 0, ql.Actual365Fixed()))
    pricer, chain, helpers = engine(theirs, control), smiles.chain, []
    for maturity, x, iv in zip(chain.maturity, chain.moneyness, smiles.volatility, strict=True):
        terms = ql.Period(round(365 * maturity), ql.Days), ql.NullCalendar(), 1, np.exp(-x)
        error = ql.BlackCalibrationHelper.ImpliedVolError
        helpers.append(ql.HestonModelHelper(*terms, ql.makeQuoteHandle(iv), flat, flat, error))
        helpers[-1].setPricingEngine(pricer)
    return theirs, helpers


def rmse(smiles: Smiles, model: Heston, variance: float) -> float:
    _, helpers = in_quantlib(smiles, model, variance)
    return np.sqrt(np.mean([helper.calibrationError() ** 2 for helper in helpers]))


def our_fits(days: list[Smiles], warm: bool) -> list[tuple[Heston, float]]:
    fit, fits = None, []
    for smiles in days:
        fit = calibrate(smiles, jumps=False, last=fit if warm else None, age=5)
        model = Heston(**{name: getattr(fit.model, name) for name in DIFFUSION})
        fits.append((model, fit.variance))
    return fits


def their_fits(days: list[Smiles], control: str) -> tuple[list[tuple[Heston, float]], float]:
    """And the seconds of the optimiser alone."""
    fits, spent = [START], 0.0
    for smiles in days:
        model, helpers = in_quantlib(smiles, *fits[-1], control)
        spent -= time.perf_counter()
        model.calibrate(helpers, ql.LevenbergMarquardt(), ql.EndCriteria(400, 40, *[1e-8] * 3))
        spent += time.perf_counter()
        theta, kappa, sigma, rho, variance = model.params()
        fits.append((Heston(kappa=kappa, theta=theta, sigma=sigma, rho=rho), variance))
    return fits[1:], spent


def against_quantlib() -> Iterator[Figure]:
    days = list(chains())

    def errors(fits: list[tuple[Heston, float]]) -> np.ndarray:
        return 100 * np.array([rmse(day, *fit) for day, fit in zip(days, fits, strict=True)])

    control = best_control(days[0])
    fits, theirs = their_fits(days, control)
    quotes = sum(len(day.chain) for day in days)
    for warm, what in ((False, "Each chain alone"), (True, "Regularised toward the week before")):
        ours = seconds(partial(our_fits, days, warm), 3)
        source = f"{ours:.2f} s against {theirs:.0f} s with {control}; {quotes:,} quotes"
        yield Figure(f"{what}, against QuantLib", theirs / ours, "times", source, at_least=5)
        found, expected = errors(our_fits(days, warm)), errors(fits)
        source = f"volatility points: {found.round(6)} against {expected.round(6)}"
        excess = 100 * (found / expected - 1).max()
        yield Figure("Its error above QuantLib's, at worst", excess, "%", source, at_most=_SAME)
