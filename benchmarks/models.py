"""One core: bands with jumps and on several assets, against Heston's."""

import sys
from collections.abc import Iterator
from functools import partial

from backtest import Assets, Basket, Call, bounds
from benchmarks.measure import Figure, seconds, usage
from tests.cases import APPENDIX, BATES, ONE_YEAR


def call(case: tuple, engine: str) -> None:
    bounds(*case, Call(strike=100), **ONE_YEAR, engine=engine)


def basket() -> None:
    model, errors = APPENDIX
    five = Assets(models=[model] * 5, correlation=0.5)
    bounds(five, errors, Basket(weights=[0.2] * 5, strike=100), **ONE_YEAR)


def jumps() -> Iterator[Figure]:
    for engine in ("bsde", "pde"):
        heston, bates = (seconds(partial(call, case, engine), 15) for case in (APPENDIX, BATES))
        source = f"{bates:.3f} s against {heston:.3f} s"
        yield Figure(f"Bates against Heston, {engine}", bates / heston, "times", source, at_most=3)


def assets() -> Iterator[Figure]:
    one, five = seconds(partial(call, APPENDIX, "bsde")), seconds(basket)
    source = f"{five:.2f} s against {one:.3f} s"
    yield Figure("A basket of five against one asset", five / one, "times", source, at_most=25)
    peak = usage(sys.executable, "-c", "from benchmarks.models import basket; basket()").total_mb
    yield Figure("Its peak memory", peak, "MB", "a process of its own", at_most=2000)
