"""What a worker does: the task of one option date, and the grid solve that dates may share."""

import time
from dataclasses import dataclass, fields, replace
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from backtest.arrays import Bools, Floats, Ints
from backtest.bsde.engine import Simulation
from backtest.formula.black_scholes import implied_volatilities
from backtest.formula.heston import value_chain
from backtest.formula.interval import chain_intervals
from backtest.models.heston import Parameters
from backtest.models.legs import Legs
from backtest.models.state import Chain, State
from backtest.models.uncertainty import Ellipsoid
from backtest.pde import engine as pde
from backtest.pde.chain import ChainSolution
from backtest.study.paths import PathSlot
from backtest.study.settings import Solver


@dataclass(frozen=True, kw_only=True)
class DateTask:
    """All that pricing one date needs, so that workers never read the input files."""

    day: int  # the date's ordinal
    chain: Chain
    days_left: Ints
    bid: Floats
    ask: Floats
    checked: Bools  # which quotes the other engine prices too
    model: Parameters
    ellipsoid: Ellipsoid
    solver: Solver
    slot: PathSlot | None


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
            bounds, check = (
                _simulated(task, np.full(len(chain), True)),
                _on_grids(task, task.checked),
            )

    if not (np.isfinite(bounds).all() and np.isfinite([heston.price, *interval]).all()):
        raise ArithmeticError("a result is not finite; check the date's variance and parameters")
    lower, upper = bounds[:, 0].clip(min=0)
    prices = {
        "mid": (task.bid + task.ask) / 2,
        "price": heston.price,
        "lower": lower,
        "upper": upper,
    }
    volatilities = implied_volatilities(chain, np.array(list(prices.values())))
    out = {f"{name}_iv": iv for name, iv in zip(prices, volatilities, strict=True)}
    for n, side in enumerate(("lower", "upper")):
        out[side], out[f"formula_{side}"], out[f"check_{side}"] = (
            prices[side],
            interval[n],
            check[n, 0].clip(min=0),
        )
        out[f"{side}_se"], out[f"{side}_delta"], out[f"{side}_variance_delta"] = bounds[n, 1:]
    for band in ("", "formula_"):
        inside = (out[f"{band}lower"] <= task.bid) & (task.ask <= out[f"{band}upper"])
        out[f"{band}covered"] = inside.astype(float)
    return out | {"price": heston.price}


def warm_up(task: DateTask) -> float:
    """Compile the kernels on one quote of `task`. Returns the seconds to simulate a quote."""
    first = {name: getattr(task, name)[:1] for name in ("days_left", "bid", "ask")}
    chain = Chain(**{f.name: getattr(task.chain, f.name)[:1] for f in fields(Chain)})
    task = replace(
        task, chain=chain, checked=np.array([task.solver.cross_check > 0]), slot=None, **first
    )
    if task.solver.engine == "pde":
        price_date(task, solve(SolveTask(task.model, task.ellipsoid, 1e-4, [False])))
        return 0.0
    price_date(task)
    start = time.perf_counter()
    _simulated(task, np.array([True]))
    return time.perf_counter() - start


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _simulated(task: DateTask, wanted: Bools) -> Floats:
    """[side, (value, error, d_spot, d_variance), quote], by the forward-backward engine."""
    chain, solver, out = task.chain, task.solver, np.full((2, 4, len(task.chain)), np.nan)
    for tenor, days in enumerate(np.unique(task.days_left)):
        simulation = None
        for i in np.flatnonzero(wanted & (task.days_left == days)):
            state: State = chain.state(i)
            if simulation is None or simulation.state != state:
                is_first = simulation is None
                simulation = Simulation(
                    model=task.model,
                    ellipsoid=task.ellipsoid,
                    state=state,
                    seed=(solver.seed, task.day, int(days)),
                    paths=solver.paths,
                    steps=solver.steps,
                )
                if is_first and task.slot:
                    task.slot.write(tenor, simulation.forward.spot(state), simulation.forward.v)
            out[..., i] = [
                b[:4] for b in simulation.bounds(Legs.vanilla(chain.strike[i], chain.put[i]))
            ]
    return out


def _on_grids(task: DateTask, wanted: Bools) -> Floats:
    """Like `_simulated`, by the control equation."""
    chain, out = task.chain, np.full((2, 4, len(task.chain)), np.nan)
    for i in np.flatnonzero(wanted):
        legs = Legs.vanilla(chain.strike[i], chain.put[i])
        out[..., i] = [b[:4] for b in pde.bounds(task.model, task.ellipsoid, legs, chain.state(i))]
    return out
