"""What a worker does: the task of one option date, and the grid solve that dates may share."""

import time
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from threadpoolctl import ThreadpoolController

from backtest.arrays import Bools, Floats
from backtest.engines.bsde.simulation import MIN_PATHS
from backtest.engines.choice import Method
from backtest.engines.pde import one_payoff as pde
from backtest.engines.pde.chain import ChainSolution
from backtest.formula.black_scholes import implied_volatilities
from backtest.formula.fourier import Valuation, value_chain
from backtest.formula.interval import chain_intervals
from backtest.models.heston import Parameters
from backtest.models.legs import Legs
from backtest.models.state import Chain
from backtest.models.todays_variance import over_variances, variance_ends
from backtest.models.uncertainty import Ellipsoid
from backtest.store.paths import PathSlot, minutes
from backtest.variables import ENDS, at_level


@dataclass(frozen=True, kw_only=True)
class DateTask:
    """All that pricing one date needs, so that workers never read the input files."""

    day: int  # the date's ordinal
    chain: Chain
    bid: Floats
    ask: Floats
    checked: Bools  # which quotes the other engine prices too
    model: Parameters
    ellipsoid: Ellipsoid
    further: dict[float, Ellipsoid]  # by level
    method: Method
    seed: int
    write_to: dict[int, PathSlot]  # by minutes to settlement
    read_from: dict[int, PathSlot]


@dataclass(frozen=True)
class SolveTask:
    model: Parameters
    ellipsoids: list[Ellipsoid]
    longest: float
    puts: list[bool]


Solutions = dict[Ellipsoid, ChainSolution]


def solve(task: SolveTask) -> Solutions:
    with one_thread():
        return {e: ChainSolution(task.model, e, task.longest, task.puts) for e in task.ellipsoids}


def price_date(task: DateTask, solutions: Solutions | None = None) -> dict[str, Floats]:
    """The outputs of the date's quotes: from `solutions` if there are any, else by simulation."""
    with one_thread():
        valued = value_chain(task.model, task.chain)
        out = {"price": valued.price, **_bands(task, valued, solutions)}
        for level, ellipsoid in task.further.items():
            bands = _bands(replace(task, ellipsoid=ellipsoid, write_to={}), valued, solutions)
            out |= {at_level(name, level): bands[name] for name in ENDS}
        if not np.isfinite(list(out.values())).all():
            raise ArithmeticError(
                "a result is not finite; check the date's variance and parameters"
            )
        check = (_simulated if solutions else _on_grids)(task, task.checked)
    out["check_lower"], out["check_upper"] = check[:, 0].clip(min=0)

    prices = {"mid": (task.bid + task.ask) / 2} | {name: out[name] for name in ("price", *ENDS)}
    volatilities = implied_volatilities(task.chain, np.array(list(prices.values())))
    out |= {f"{name}_iv": iv for name, iv in zip(prices, volatilities, strict=True)}
    for band in ("", "formula_"):
        inside = (out[f"{band}lower"] <= task.bid) & (task.ask <= out[f"{band}upper"])
        out[f"{band}covered"] = inside.astype(float)
    return out


def _bands(task: DateTask, valued: Valuation, solutions: Solutions | None) -> dict[str, Floats]:
    chain, out = task.chain, {}
    intervals = chain_intervals(task.model, task.ellipsoid, chain, valued.price)
    if solutions:
        bounds = solutions[task.ellipsoid.controls].bounds(chain, valued, task.ellipsoid.variance)
    else:
        bounds = _simulated(task, np.full(len(chain), True))
    for side, end, (value, *rest) in zip(("lower", "upper"), intervals, bounds, strict=True):
        out[side], out[f"formula_{side}"] = value.clip(min=0), end
        out[f"{side}_se"], out[f"{side}_delta"], out[f"{side}_variance_delta"] = rest
    return out


def warm_up(trial: tuple[DateTask, bool]) -> float | None:
    """Compile the kernels on one quote of a task. If asked, return the seconds to simulate one."""
    task, timed = trial
    first = {name: getattr(task, name)[:1] for name in ("bid", "ask", "checked")}
    task = replace(task, chain=task.chain.take(slice(1)), write_to={}, read_from={}, **first)
    if task.method.engine == "pde":
        price_date(
            replace(task, further={}),
            solve(SolveTask(task.model, [task.ellipsoid.controls], 1e-4, [False])),
        )
        return None
    price_date(replace(task, method=replace(task.method, paths=MIN_PATHS)))
    if not timed:
        return None
    start = time.perf_counter()
    price_date(task)
    return time.perf_counter() - start


def one_thread() -> AbstractContextManager[object]:
    """One task takes one core, and has the same sums on any machine."""
    return _thread_pools().limit(limits=1)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _simulated(task: DateTask, wanted: Bools) -> Floats:
    """[side, (value, error, d_spot, d_variance), quote], by the forward-backward engine."""
    chain, out = task.chain, np.full((2, 4, len(task.chain)), np.nan)
    lives = minutes(chain.maturity)
    for life in np.unique(lives[wanted]).tolist():
        rows = np.flatnonzero(wanted & (lives == life))
        seed, source = (task.seed, task.day, life), task.read_from.get(life)
        start = partial(task.method.simulation, task.model, task.ellipsoid.controls, seed=seed)
        stored = source.read(task.method.recorded) if source else None
        first = start(chain.state(rows[0]), stored=stored)
        if life in task.write_to:
            task.write_to[life].write(first.record)
        simulations = {first.state: first}
        for i in rows:  # quotes may carry spots or rates of their own
            legs = Legs.vanilla(chain.strike[i], chain.put[i])
            ends = [
                replace(chain.state(i), variance=v)
                for v in variance_ends(chain.variance[i], task.ellipsoid.variance)
            ]
            simulations = {s: simulations.get(s) or start(s) for s in ends}
            found = {state: simulation.bounds(legs) for state, simulation in simulations.items()}
            out[..., i] = [found[state][side][:4] for side, state in enumerate(ends)]
    return out


def _on_grids(task: DateTask, wanted: Bools) -> Floats:
    """Like `_simulated`, by the control equation."""
    chain, out = task.chain, np.full((2, 4, len(task.chain)), np.nan)
    for i in np.flatnonzero(wanted):
        legs = Legs.vanilla(chain.strike[i], chain.put[i])
        solve_at = partial(pde.bounds, task.model, task.ellipsoid.controls, legs)
        out[..., i] = [
            b[:4] for b in over_variances(solve_at, chain.state(i), task.ellipsoid.variance, 1)
        ]
    return out
