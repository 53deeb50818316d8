"""One core: a date's task, Heston's formula, and one solve on the grid."""

import sys
import tempfile
from collections.abc import Iterator

import numpy as np
import pandas as pd
import QuantLib as ql

from backtest import Call, bounds
from backtest.formula.fourier import chain_prices
from backtest.models.heston import DIFFUSION, parameters
from backtest.store.location import Location
from backtest.store.paths import PATHS, slots
from backtest.study.planning.path_plan import planned_layout
from backtest.study.settings.loading import load_study
from backtest.study.stages.price import Pricing
from benchmarks.measure import Figure, baseline_seconds, seconds, usage
from tests.cases import EMPIRICAL, chain_of
from tests.oracles import quantlib_model, quantlib_option, quantlib_price
from tests.plans import planned_store

# The baseline's option: a call at the money with 2.5 years to run, and its reference bounds.
MODEL, ERRORS = EMPIRICAL
MARKET, DAYS = {"spot": 100, "variance": 0.01, "rate": 0.005, "dividend": 0}, 912
BOUNDS = np.array([7.11184, 18.35841])


def price_one_date(repeats: int, **sections: object) -> tuple[float, np.ndarray]:
    """The seconds that a worker takes for the option's date, and the bounds."""
    dates = pd.bdate_range("2020-01-01", periods=5)
    quote = {"date": dates[-1], "expiry": dates[-1] + pd.Timedelta(days=DAYS), "kind": "call"}
    data = {
        "index": pd.DataFrame({"date": dates, "close": 100, "rv": 0.01 / 252}),
        "quotes": pd.DataFrame([quote | {"strike": 100, "mid": 10}]),
        "rates": 0.005,
        "dividends": 0,
    }
    errors = {name: value for name, value in vars(ERRORS).items() if value}
    study = load_study(
        {
            "data": data,
            "model": {name: getattr(MODEL, name) for name in DIFFUSION},
            "uncertainty": errors,
        }
        | sections
    )
    with tempfile.TemporaryDirectory() as folder:
        out = Location.of(folder)
        plan, store = planned_store(study, out)
        write_to = slots(planned_layout(study, plan.horizons), out / PATHS)
        (job,) = Pricing(study, plan, store, write_to, {}).jobs()
        result = job.function(job.argument)
        time = seconds(lambda: job.function(job.argument), repeats)
    return time, np.r_[result["lower"], result["upper"]]


def one_date() -> Iterator[Figure]:
    time, found = price_one_date(repeats=7)
    error = abs(found - BOUNDS).max() / np.ptp(BOUNDS)
    source = f"{time:.3f} s against {baseline_seconds():.0f} s; off by {error:.2%} of the width"
    yield Figure("One date, against R", baseline_seconds() / time, "times", source, at_least=100)


def preset() -> Iterator[Figure]:
    time, (lower, upper) = price_one_date(repeats=3, preset="paper")
    source = f"{time:.1f} s against {baseline_seconds():.0f} s; it gives [{lower:.2f}, {upper:.2f}]"
    ratio = baseline_seconds() / time
    yield Figure("The paper's preset, against R", ratio, "times", source, at_least=10)
    code = "from benchmarks.pricing import price_one_date; price_one_date(1, preset='paper')"
    peak = usage(sys.executable, "-c", code).total_mb
    yield Figure("Its peak memory", peak, "MB", "a process of its own", at_most=1000)


def formula() -> Iterator[Figure]:
    """A day's chain of the usual size: 12 expiries of 100 strikes."""
    expiries = [7, 14, 30, 60, 91, 122, 182, 273, 365, 547, 730, 1095]
    strikes, days = (a.ravel() for a in np.meshgrid(np.linspace(70, 130, 100), expiries))
    chain = chain_of(strike=strikes, maturity=days / 365, **MARKET)
    engine = ql.AnalyticHestonEngine(quantlib_model(MODEL, **MARKET))
    options = [quantlib_option(*terms) for terms in zip(strikes, days, strict=True)]
    for option in options:
        option.setPricingEngine(engine)

    theirs = seconds(lambda: [(option.recalculate(), option.NPV()) for option in options])
    ours = seconds(lambda: chain_prices(parameters(MODEL), chain))
    exact = [
        quantlib_price(MODEL, strike, maturity=maturity, **MARKET)
        for strike, maturity in zip(strikes, chain.maturity, strict=True)
    ]
    error = abs(chain_prices(parameters(MODEL), chain) - exact).max() / MARKET["spot"]
    each = 1e6 / len(chain)
    source = f"{ours * each:.1f} µs a price against {theirs * each:.0f} µs"
    yield Figure("Heston prices, against QuantLib", theirs / ours, "times", source, at_least=10)
    yield Figure("Their error", error, "of the spot", "QuantLib, adaptive, at 1e-12", at_most=1e-8)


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
