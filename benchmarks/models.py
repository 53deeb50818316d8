"""One core: bands with jumps and on several assets, against Heston's."""

import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from backtest import Assets, Basket, BestOf, Call, bounds
from backtest.engines.pde import one_payoff
from backtest.models.legs import Legs
from backtest.models.state import State
from benchmarks.measure import Figure, seconds, usage
from tests.cases import APPENDIX, BATES, ONE_YEAR, for_kernels

FREQUENT = (  # of the sizes that the S&P 500's returns give
    replace(BATES[0], intensity=18, jump_mean=-0.006, jump_sd=0.012),
    replace(BATES[1], sd_intensity=3),
)
BASKET = Basket(weights=[0.2] * 5, strike=100)


def call(case: tuple, engine: str) -> None:
    bounds(*case, Call(strike=100), **ONE_YEAR, engine=engine)


def five(case: tuple = APPENDIX, payoff: Basket | BestOf = BASKET) -> None:
    model, errors = case
    bounds(Assets(models=[model] * 5, correlation=0.5), errors, payoff, **ONE_YEAR)


def jumps() -> Iterator[Figure]:
    """With `pde`, Heston's time is also given for the full equation in x and v."""
    legs, state = Legs.vanilla(100, put=False), State(**ONE_YEAR)
    full = seconds(lambda: one_payoff.bounds(*for_kernels(*APPENDIX), legs, state))
    for engine in ("bsde", "pde"):
        heston = seconds(partial(call, APPENDIX, engine), 15)
        for what, case in (("Rare", BATES), ("Frequent", FREQUENT)):
            bates = seconds(partial(call, case, engine), 15)
            name, source = f"{what} jumps against none, {engine}", f"{bates:.3f} s, {heston:.3f} s"
            yield Figure(name, bates / heston, "times", source, at_most=3)
    yield Figure(
        "The last, against the full equation", bates / full, "times", f"{full:.3f} s", at_most=3
    )


def assets() -> Iterator[Figure]:
    one = seconds(partial(call, APPENDIX, "bsde"), 15)
    for what, terms in (
        ("A basket of five", (APPENDIX, BASKET)),
        ("The same with jumps", (BATES, BASKET)),
        ("The best of five", (APPENDIX, BestOf(strike=100))),
    ):
        time = seconds(partial(five, *terms))
        source = f"{time:.2f} s against {one:.3f} s"
        yield Figure(f"{what}, against one asset", time / one, "times", source, at_most=25)
    peak = usage(sys.executable, "-c", "from benchmarks.models import five; five()").total_mb
    yield Figure("The basket's peak memory", peak, "MB", "a process of its own", at_most=2000)
