"""What a worker does: the task of one option date, and the grid solve that dates may share."""

import time
from dataclasses import dataclass, fields, replace
from functools import cache, partial

import numpy as np
from threadpoolctl import ThreadpoolController

from backtest.arrays import Bools, Floats
from backtest.bsde.engine import MIN_PATHS
from backtest.formula.black_scholes import implied_volatilities
from backtest.formula.heston import value_chain
from backtest.formula.interval import chain_intervals
from backtest.method import Method
from backtest.models.heston import Parameters
from backtest.models.legs import Legs
from backtest.models.state import Chain
from backtest.models.uncertainty import Ellipsoid
from backtest.pde import engine as pde
from backtest.pde.chain import ChainSolution
from backtest.study.paths import PathSlot, minutes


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
    method: Method
    seed: int
    write_to: dict[int, PathSlot]  # by minutes to settlement
    read_from: dict[int, PathSlot]


@dataclass(frozen=True)
class SolveTask:
    model: Parameters
    ellipsoid: Ellipsoid
    longest: float
    puts: list[bool]


def solve(task: SolveTask) -> ChainSolution:
    return ChainSolution.solve(task.model, task.ellipsoid, task.longest, task.puts)


def price_date(task: DateTask, solution: ChainSolution | None = None) -> dict[str, Floats]:
    """The outputs of the date's quotes: from `solution` if there is one, else by simulation."""
    chain = task.chain
    with _thread_pools().limit(limits=1):  # one task, one core, and the same sums on any machine
        heston = value_chain(task.model, chain)
        interval = chain_intervals(task.model, task.ellipsoid, chain, heston.price)
        if solution:
            bounds, check = solution.bounds(chain, heston), _simulated(task, task.checked)
        else:
            bounds = _simulated(task, np.full(len(chain), True))
            check = _on_grids(task, task.checked)

    if not (np.isfinite(bounds).all() and np.isfinite([heston.price, *interval]).all()):
        raise ArithmeticError("a result is not finite; check the date's variance and parameters")
    lower, upper = bounds[:, 0].clip(min=0)
    mid = (task.bid + task.ask) / 2
    prices = {"mid": mid, "price": heston.price, "lower": lower, "upper": upper}
    volatilities = implied_volatilities(chain, np.array(list(prices.values())))
    out = {f"{name}_iv": iv for name, iv in zip(prices, volatilities, strict=True)}
    for n, side in enumerate(("lower", "upper")):
        out[side], out[f"formula_{side}"] = prices[side], interval[n]
        out[f"check_{side}"] = check[n, 0].clip(min=0)
        out[f"{side}_se"], out[f"{side}_delta"], out[f"{side}_variance_delta"] = bounds[n, 1:]
    for band in ("", "formula_"):
        inside = (out[f"{band}lower"] <= task.bid) & (task.ask <= out[f"{band}upper"])
        out[f"{band}covered"] = inside.astype(float)
    return out | {"price": heston.price}


def warm_up(trial: tuple[DateTask, bool]) -> float | None:
    """Compile the kernels on one quote of a task. If asked, return the seconds to simulate one."""
    task, timed = trial
    first = {name: getattr(task, name)[:1] for name in ("bid", "ask", "checked")}
    chain = Chain(**{f.name: getattr(task.chain, f.name)[:1] for f in fields(Chain)})
    task = replace(task, chain=chain, write_to={}, read_from={}, **first)
    if task.method.engine == "pde":
        price_date(task, solve(SolveTask(task.model, task.ellipsoid, 1e-4, [False])))
        return None
    price_date(replace(task, method=replace(task.method, paths=MIN_PATHS)))
    if not timed:
        return None
    start = time.perf_counter()
    price_date(task)
    return time.perf_counter() - start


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
        start = partial(task.method.simulation, task.model, task.ellipsoid, seed=seed)
        stored = source.read(task.method.recorded) if source else None
        first = start(chain.state(rows[0]), stored=stored)
        if life in task.write_to:
            task.write_to[life].write(first.record)
        for i in rows:  # quotes may carry spots or rates of their own
            simulation = first if chain.state(i) == first.state else start(chain.state(i))
            legs = Legs.vanilla(chain.strike[i], chain.put[i])
            out[..., i] = [bound[:4] for bound in simulation.bounds(legs)]
    return out


def _on_grids(task: DateTask, wanted: Bools) -> Floats:
    """Like `_simulated`, by the control equation."""
    chain, out = task.chain, np.full((2, 4, len(task.chain)), np.nan)
    for i in np.flatnonzero(wanted):
        legs = Legs.vanilla(chain.strike[i], chain.put[i])
        out[..., i] = [b[:4] for b in pde.bounds(task.model, task.ellipsoid, legs, chain.state(i))]
    return out
