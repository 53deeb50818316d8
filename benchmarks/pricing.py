"""One core: a date's task, Heston's formula and its uses, and one solve on the grid."""

import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
import QuantLib as ql
from numpy.typing import ArrayLike

from backtest import Call, bounds, run
from backtest.formula.black_scholes import implied_volatilities
from backtest.formula.fourier import chain_prices
from backtest.formula.optimal_interval import chain_intervals
from backtest.models.heston import DIFFUSION, parameters
from backtest.models.state import Chain
from backtest.study.tasks.price import PRICE, price
from benchmarks.measure import Figure, Missing, baseline_seconds, seconds, usage
from benchmarks.quantlib_engine import fastest_control
from tests.cases import EMPIRICAL, chain_of, for_kernels
from tests.oracles import quantlib_model, quantlib_option, quantlib_price

# The baseline's option: a call at the money with 2.5 years to run, and its reference bounds.
MODEL, ERRORS = EMPIRICAL
MARKET, DAYS = {"spot": 100, "variance": 0.01, "rate": 0.005, "dividend": 0}, 912
BOUNDS = np.array([7.11184, 18.35841])


def price_one_date(
    repeats: int, strike: ArrayLike = 100, days: ArrayLike = DAYS, **sections: object
) -> tuple[float, np.ndarray]:
    """The seconds that a worker takes for a date with these calls, and the bounds."""
    dates = pd.bdate_range("2020-01-01", periods=5)
    expiry = dates[-1] + pd.to_timedelta(np.atleast_1d(days), "D")
    quotes = {"date": dates[-1], "expiry": expiry, "kind": "call", "strike": strike, "mid": 10}
    data = {
        "index": pd.DataFrame({"date": dates, "close": 100, "rv": 0.01 / 252}),
        "quotes": pd.DataFrame(quotes),
        "rates": 0.005,
        "dividends": 0,
    }
    errors = {name: value for name, value in vars(ERRORS).items() if value}
    model = {name: getattr(MODEL, name) for name in DIFFUSION}
    calls = []

    def noting(*arguments):
        calls.append(arguments)
        return price(*arguments)

    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch("backtest.study.tasks.price.PRICE", replace(PRICE, function=noting)),
        mock.patch("backtest.store.location.Location.confirm"),  # the run's lock will be gone
        mock.patch("backtest.study.workers.WorkersOnDemand.start_early"),
    ):
        study = {"data": data, "model": model, "uncertainty": errors} | sections
        with mock.patch("backtest.store.parts.Cache._remove"):
            results = run(study, folder, quiet=True).results
        time = seconds(lambda: price(*calls[0]), repeats)
    return time, np.r_[results["lower"], results["upper"]]


def one_date() -> Iterator[Figure]:
    time, found = price_one_date(repeats=7)
    error = abs(found - BOUNDS).max() / np.ptp(BOUNDS)
    source = f"{time:.3f} s against {baseline_seconds():.0f} s; off by {error:.2%} of the width"
    yield Figure("One date, against R", baseline_seconds() / time, "times", source, at_least=400)


def preset() -> Iterator[Figure]:
    time, (lower, upper) = price_one_date(repeats=3, preset="paper")
    source = f"{time:.1f} s against {baseline_seconds():.0f} s; it gives [{lower:.2f}, {upper:.2f}]"
    ratio = baseline_seconds() / time
    yield Figure("The paper's preset, against R", ratio, "times", source, at_least=10)
    code = "from benchmarks.pricing import price_one_date; price_one_date(1, preset='paper')"
    peak = usage(sys.executable, "-c", code).total_mb
    yield Figure("Its peak memory", peak, "MB", "a process of its own", at_most=1000)


def usual_chain(strikes: int, put: bool | list[bool] = False) -> Chain:
    """12 expiries, each with this many strikes from 70 to 130."""
    expiries = [7, 14, 30, 60, 91, 122, 182, 273, 365, 547, 730, 1095]
    columns = np.meshgrid(np.linspace(70, 130, strikes), expiries, put)
    strike, days, is_put = (column.ravel() for column in columns)
    return chain_of(put=is_put, strike=strike, maturity=days / 365, **MARKET)


def arrays() -> Iterator[Figure]:
    """Both get 1,200 calls, on expiries that are weekdays. The run stores no paths."""
    days = 7 * np.array([[1], [2], [4], [9], [13], [17], [26], [39], [52], [78], [104], [156]])
    strike, days = (terms.ravel() for terms in np.broadcast_arrays(np.linspace(70, 130, 100), days))
    sections = {"quotes": {"check_prices": False}, "select": {"contracts": "all"}}
    sections["output"] = {"paths": "none"}
    for engine in ("bsde", "pde"):
        task, theirs = price_one_date(3, strike, days, solver={"engine": engine}, **sections)
        terms = MARKET | {"maturity": days / 365, "engine": engine}
        call = partial(bounds, MODEL, ERRORS, Call(strike=strike), **terms)
        band, time = call(), seconds(call, 3)
        gap = abs(np.r_[band.lower, band.upper] - theirs).max()
        source = f"{time:.3f} s against {task:.3f} s; the bounds differ by {gap:.1g} at most"
        what = f"bounds on {strike.size:,} calls with {engine}, over a date's task"
        yield Figure(what, time / task, "times", source, at_most=1.5)


def formula() -> Iterator[Figure]:
    chain, model = usual_chain(100), parameters(MODEL)
    terms = list(zip(chain.strike, chain.maturity, strict=True))
    options = [quantlib_option(strike, round(365 * maturity)) for strike, maturity in terms]
    exact = np.array([quantlib_price(MODEL, k, maturity=tau, **MARKET) for k, tau in terms])
    tolerance = 1e-8 * MARKET["spot"]
    control, theirs = fastest_control(quantlib_model(MODEL, **MARKET), options, exact, tolerance)
    ours = seconds(lambda: chain_prices(model, chain))
    error = abs(chain_prices(model, chain) - exact).max() / MARKET["spot"]
    each = 1e6 / len(chain)
    source = f"{ours * each:.2f} µs a price against {theirs * each:.0f} µs with {control}"
    yield Figure("Heston prices, against QuantLib", theirs / ours, "times", source, at_least=10)
    yield Figure("Their error", error, "of the spot", "QuantLib, adaptive, at 1e-12", at_most=1e-8)


def volatilities() -> Iterator[Figure]:
    """Jäckel's method gets all quotes in one call, undiscounted and in units of their forwards."""
    try:
        from lbriv import vectorized_implied_vol_strikes
    except ImportError:
        raise Missing("needs lbriv") from None

    chain = usual_chain(1000)
    chain = chain.take(abs(chain.moneyness) < 0.4 * np.sqrt(chain.maturity))
    price = chain_prices(parameters(MODEL), chain)
    normalised = price / (chain.discount * chain.forward), 1.0, chain.strike / chain.forward, 1
    theirs = seconds(lambda: vectorized_implied_vol_strikes(*normalised))
    ours = seconds(lambda: implied_volatilities(chain, price))
    each = 1e9 / len(chain)
    source = f"{ours * each:.0f} ns a quote against {theirs * each:.0f} ns by lbriv"
    yield Figure("Implied volatilities, against Jäckel", theirs / ours, "times", source, at_least=1)
    expected = vectorized_implied_vol_strikes(*normalised) / np.sqrt(chain.maturity)
    error = abs(implied_volatilities(chain, price) - expected).max()
    yield Figure("Their error", error, "in volatility", "Jäckel's method", at_most=1e-10)


def intervals() -> Iterator[Figure]:
    model, ellipsoid = for_kernels(MODEL, ERRORS)

    def search(*chains: Chain) -> None:
        for chain in chains:
            chain_intervals(model, ellipsoid, chain, chain_prices(model, chain))

    for strikes in (10, 200):
        chain = usual_chain(strikes, put=[False, True])
        together = seconds(partial(search, chain))
        alone = seconds(partial(search, *(chain.take([i]) for i in range(len(chain)))), 1)
        what = f"Formula-optimal intervals of {len(chain):,} quotes, against each alone"
        source = f"{1e6 * together / len(chain):.1f} µs a quote"
        yield Figure(what, alone / together, "times", source, at_least=5)


def grid() -> Iterator[Figure]:
    """QuantLib gets the coarsest of its grids that reaches an error of 4e-4 in the plain price."""
    option, model = quantlib_option(100, DAYS), quantlib_model(MODEL, **MARKET)
    exact = quantlib_price(MODEL, 100, maturity=DAYS / 365, **MARKET)
    for n in range(20, 400, 10):
        option.setPricingEngine(ql.FdHestonVanillaEngine(model, n, 2 * n, n))
        if abs(option.NPV() - exact) <= 4e-4:
            break
    theirs = seconds(option.recalculate)

    def solve():
        return bounds(MODEL, ERRORS, Call(strike=100), **MARKET, maturity=2.5, engine="pde")

    ours, band = seconds(solve) / 2, solve()
    error = abs(np.array([band.lower, band.upper]) - BOUNDS).max()
    source = f"{ours:.3f} s against {theirs:.3f} s ({n} by {2 * n} by {n})"
    yield Figure("One grid bound, against QuantLib", theirs / ours, "times", source, at_least=1)
    yield Figure("Its error", error, "", "the reference bounds", at_most=4e-4)
