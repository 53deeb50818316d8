"""Price: one task per option date. Dates with the same parameters share a solve."""

import time
import zlib
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from datetime import date as Day
from datetime import timedelta
from functools import partial
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np

from backtest.arrays import Columns, Floats
from backtest.engines.choice import second_opinion
from backtest.engines.interface import ChainProblem, Engine
from backtest.formula.black_scholes import implied_volatilities
from backtest.formula.fourier import value_chain
from backtest.formula.optimal_interval import chain_intervals
from backtest.models.heston import Parameters, parameters
from backtest.models.rows import ERRORS, model_in, uncertainty_in
from backtest.models.state import Chain
from backtest.models.uncertainty import Ellipsoid, Size, squared_radius
from backtest.store import chunks
from backtest.store.location import Damaged
from backtest.store.parts import Output, digest
from backtest.store.paths import PathSlot, Slots
from backtest.store.results import PRICED, ResultStore, StoredRows
from backtest.study.runner import Graph
from backtest.study.settings.whole_study import Study
from backtest.study.task import Stage, Table, Task
from backtest.study.tasks.plan import Block, OptionDate, dated_output
from backtest.variables import ENDS, Status, at_level, covers
from cluster.progress import say

_CHECKS = ("check_lower", "check_upper")
_SOLVED = {*Parameters._fields, "lambda", *ERRORS} - {"sd_variance"}
_KINDS = {False: "has_call", True: "has_put"}  # by whether it is a put
_WHOLE_CHAIN = 2  # more quotes a date than this

Row = Mapping[str, float]  # has a date's parameters
Paths = dict[int, PathSlot]  # by minutes to settlement
Prepared = dict[Ellipsoid, Any]


class Solver(NamedTuple):
    engine: Engine
    chi: float
    further: dict[float, float]  # chi, by level
    seed: int

    def ellipsoids(self, row: Row) -> list[Ellipsoid]:
        sizes = (self.chi, *self.further.values())
        return [Ellipsoid.around(model_in(row), uncertainty_in(row, chi)) for chi in sizes]


class Priced(NamedTuple):
    """Where a date's bounds are, or will be."""

    table: Table
    checked: list[int]  # the rows that the other engine prices too
    paths: Paths


def price(
    solver: Solver,
    inputs: Table,
    checked: list[int],
    write_to: Paths,
    read_from: Paths,
    prepared: Prepared | None,
) -> Output:
    quotes = {name: chunks.from_raw(name, values) for name, values in inputs.read().items()}
    out = _outputs(solver, quotes, checked, write_to, read_from, prepared)
    raw = {name: chunks.to_raw(name, values) for name, values in out.items()}
    return dated_output(raw, quotes, {"paths": _paths_checksum(solver, write_to)})


def copy(
    solver: Solver, date: str, table: Table, checked: list[int], source: Paths, target: Paths
) -> Output:
    """A date whose task is that of a stored date, or of another variant's, is not priced again."""
    raw = table.read()
    rows = np.arange(raw["price"].size)
    raw |= {name: np.where(np.isin(rows, checked), raw[name], np.nan) for name in _CHECKS}
    for life, slot in target.items():
        if slot != source[life] and (shape := solver.engine.path_shape):
            slot.write(source[life].read(shape.variables))
    days = {"date": np.full(rows.size, date, "M8[D]")}
    return dated_output(raw, days, {"paths": _paths_checksum(solver, target)})


def solve(solver: Solver, row: Row, longest: float, puts: list[bool]) -> Prepared:
    sets = (ellipsoid.controls for ellipsoid in solver.ellipsoids(row))
    model = parameters(model_in(row))
    return {each: solver.engine.prepare(model, each, longest, puts) for each in sets}


def warm_up(solver: Solver, row: Row, is_checked: bool, is_timed: bool) -> float:
    """Compile the kernels on one quote. If asked, return the seconds that it takes to price one."""
    quote = {name: np.array([value]) for name, value in row.items()} | {"put": np.array([False])}
    quick = solver._replace(engine=solver.engine.quickest(), further={})
    checked = [0] if is_checked else []
    _outputs(quick, quote, checked, {}, {}, solve(quick, row, 1e-4, [False]))
    start = time.perf_counter()
    if is_timed:
        _outputs(solver, quote, [], {}, {}, None)
    return time.perf_counter() - start


PRICE = Stage(
    "Price", "date", price, 1, "nothing", is_heavy=True, takes_failures=True, unit="dates"
)
COPY = Stage("", "date", copy, PRICE.version, "nothing")
SOLVE = Stage("", "solve", solve, None, is_heavy=True, stays=True)
COMPILE = Stage("", "compile", warm_up, None, is_heavy=True, is_urgent=True)


class Pricing:
    """`known` has the dates that any variant has priced or is pricing, by their `key`."""

    def __init__(self, graph: Graph, study: Study, known: dict[str, Priced]) -> None:
        further = {
            level: squared_radius(Size(level=level), study.degrees)
            for level in study.uncertainty.further_levels
        }
        self._graph, self._known = graph, known
        self._solver = Solver(study.engine, study.chi, further, study.solver.seed)
        self._identity, self._checks = repr(self._solver), study.solver.cross_check
        self._checked: dict[str, list[int]] = defaultdict(list)
        self._write_to: dict[str, Paths] = defaultdict(dict)
        self._read_from: dict[str, Paths] = defaultdict(dict)
        self._own: dict[str, Priced] = {}  # the stored dates
        self._warm_up: Task | None = None
        self._is_slow = False
        self.copies: list[Task] = []  # of stored dates
        self.to_do: list[OptionDate] = []

    def expect(self, summaries: list[Any], write_to: Slots, read_from: Slots) -> None:
        """What only the whole plan shows: the sample of the cross-check, and the paths' places."""
        candidates = sorted(row for summary in summaries for row in summary["candidates"])
        for _, date, row in candidates[: self._checks]:
            self._checked[date].append(row)
        for slots, by_date in ((write_to, self._write_to), (read_from, self._read_from)):
            for (date, life), slot in slots.items():
                by_date[date][life] = slot

    def offer(self, store: ResultStore, slots: Slots) -> None:
        """Make the stored dates known, unless an earlier release left gaps in their columns."""
        dates, names, paths = store.dates, store.groups[PRICED], defaultdict[str, Paths](dict)
        for (date, life), slot in slots.items():
            paths[date][life] = slot
        whole = store.rows(dates, names)
        for n, date in enumerate(dates):
            if whole.status[n] == Status.DONE and store.ledger.has(date, _CHECKS):
                rows, checked = whole.part(slice(n, n + 1)), []
                if self._checks and rows.checksums[_CHECKS[0]] != [_blank_crc(store.count(date))]:
                    ends = rows.table(columns=_CHECKS)[_CHECKS[0]]
                    checked = np.flatnonzero(~np.isnan(ends)).tolist()
                self._own[date] = Priced(Table(rows), checked, paths[date])
                if store.ledger.has(date, names):
                    self._known[self._key(store.ledger.of(date, store.given))] = self._own[date]

    def add(self, block: Block) -> None:
        """Find or make a task for each date that is not stored as it is wanted."""
        lacking = []
        for date in (date for date in block.dates if not date.key):
            date.key, checked = self._key(date.checksums), sorted(self._checked[date.date])
            own = self._own.get(date.date)
            if not (date.bounds.source and own and own.checked == checked):
                lacking.append((date, Priced(date.inputs, checked, self._write_to[date.date])))
        solves = self._solves(block) if lacking else {}
        for date, wanted in lacking:
            task = self._task(date, wanted, solves.get(date.date))
            date.bounds = Table(task, date.date)
            if task.stage is PRICE and not self._graph.is_done(task):
                self.to_do.append(date)
            if wanted.paths:
                self._known.setdefault(date.key, wanted._replace(table=date.bounds))

    async def start(self, block: Block) -> None:
        """One worker first compiles the kernels for all."""
        self.add(block)
        self._graph.runner.expect(len(self.to_do))
        if self.to_do and self._warm_up is None and block.summary["counts"]:
            row = {name: value for name, value in _horizons(block)[0].items() if name != "expiry"}
            is_slow = self._solver.engine.prices_alone(self._solver.ellipsoids(row)[0])
            is_slow &= sum(date.count for date in self.to_do) > _WHOLE_CHAIN * len(self.to_do)
            if len(self.to_do) > 1 or is_slow:
                given = self._solver, row, bool(self._checks), is_slow
                key = self._solver.engine, list(row), given[2:]
                self._warm_up = self._graph.task(COMPILE, row["date"], key, *given)
                self._is_slow = is_slow
                await self._graph.ended(self._warm_up)  # an error will come again, under its date
        self._graph.start(*(date.bounds.source for date in block.dates if date.is_priced_anew))

    def announce_if_slow(self) -> None:
        if (trial := self._warm_up) and self._is_slow and not trial.error:
            quotes, slots = sum(date.count for date in self.to_do), self._graph.runner.workers.slots
            say(
                f"With a scheme or an uncertain intensity, the simulation prices each of the "
                f"{quotes:,} quotes alone: this will take about "
                f"{timedelta(seconds=round(quotes * trial.result / slots))}. For whole chains, "
                'solver.engine = "pde" is faster.'
            )

    def _key(self, checksums: Mapping[str, int]) -> str:
        return digest(self._identity, sorted(checksums.items()))

    def _task(self, date: OptionDate, wanted: Priced, solved: Task | None) -> Task:
        solver, (_, checked, paths) = self._solver, wanted
        places = [(PurePath(s.store.address).parent.name, s.position) for s in paths.values()]
        add = partial(self._graph.task, is_valid=partial(_has_paths, solver, paths))
        key = date.key, checked, places
        if (source := self._known.get(date.key)) and _serves(source, wanted):
            copied = solver, date.date, source.table, checked, source.paths, paths
            task = add(COPY, date.date, key, *copied)
            if isinstance(source.table.source, StoredRows):
                self.copies.append(task)
            return task
        given = solver, date.inputs, checked, paths, self._read_from[date.date], solved
        return add(PRICE, date.date, key, *given, rows=date.count)

    def _solves(self, block: Block) -> dict[str, Task]:
        """By date. Only neighbours with the same parameters get a task for their solve."""
        if not (self._solver.engine.shares_work and block.summary["counts"]):
            return {}
        alike: dict[tuple[tuple[str, float], ...], list[dict[str, Any]]] = defaultdict(list)
        for row in _horizons(block):
            alike[tuple((k, value) for k, value in row.items() if k in _SOLVED)].append(row)
        solves: dict[str, Task] = {}
        for shared, rows in alike.items():
            if len(rows) > 1:
                puts = [put for put, has in _KINDS.items() if any(row[has] for row in rows)]
                given = self._solver, dict(shared), max(row["longest"] for row in rows), puts
                task = self._graph.task(SOLVE, rows[0]["date"], (self._identity, shared), *given)
                solves |= {row["date"]: task for row in rows}
        return {d.date: solves[d.date] for d in block.dates if d.date in solves and d.is_as_planned}


def _horizons(block: Block) -> list[dict[str, Any]]:
    columns = block.summary["horizons"]
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _serves(source: Priced, wanted: Priced) -> bool:
    """Paths are not moved within one store, where they might overwrite each other."""
    theirs = source.paths
    return set(wanted.checked) <= set(source.checked) and all(
        life in theirs and (theirs[life] == slot or theirs[life].store != slot.store)
        for life, slot in wanted.paths.items()
    )


def _blank_crc(count: int) -> int:
    return zlib.crc32(np.full(count, np.nan).data)


def _paths_checksum(solver: Solver, paths: Paths) -> int:
    shape, value = solver.engine.path_shape, 0
    for slot in paths.values():
        for name in shape.variables if shape else ():
            value = zlib.crc32(slot.chunk(name).data, value)
    return value


def _has_paths(solver: Solver, paths: Paths, summary: Any) -> bool:
    try:
        return bool(summary["paths"] == _paths_checksum(solver, paths))
    except Damaged:
        return False


def _outputs(
    solver: Solver,
    quotes: Columns,
    checked: list[int],
    write_to: Paths,
    read_from: Paths,
    prepared: Prepared | None,
) -> dict[str, Floats]:
    row = {name: values[0].item() for name, values in quotes.items() if values.dtype == float}
    chain, bid, ask, engine = Chain.of(quotes), quotes["bid"], quotes["ask"], solver.engine
    model, (main, *further) = parameters(model_in(row)), solver.ellipsoids(row)
    problem = ChainProblem(
        model=model,
        ellipsoid=main,
        chain=chain,
        price=value_chain(model, chain),
        seed=(solver.seed, Day.fromisoformat(str(quotes["date"][0])[:10]).toordinal()),
        read_from=read_from,
    )
    out = {"price": problem.price.price}
    out |= _bands(engine, replace(problem, write_to=write_to), prepared)
    for level, ellipsoid in zip(solver.further, further, strict=True):
        bands = _bands(engine, replace(problem, ellipsoid=ellipsoid), prepared)
        out |= {at_level(name, level): bands[name] for name in ENDS}
    if not np.isfinite(list(out.values())).all():
        raise ArithmeticError("a result is not finite; check the date's variance and parameters")
    ends, rows = np.full((2, len(chain)), np.nan), np.array(checked, int)
    if checked:
        ends[:, rows] = second_opinion(engine).chain_bounds(problem.take(rows))[:, 0].clip(min=0)
    out |= zip(_CHECKS, ends, strict=True)

    prices = {"mid": (bid + ask) / 2} | {name: out[name] for name in ("price", *ENDS)}
    volatilities = implied_volatilities(chain, np.array(list(prices.values())))
    out |= {f"{name}_iv": iv for name, iv in zip(prices, volatilities, strict=True)}
    for band in ("", "formula_"):
        is_covered = covers(out[f"{band}lower"], out[f"{band}upper"], bid, ask)
        out[f"{band}covered"] = is_covered.astype(float)
    return out


def _bands(engine: Engine, problem: ChainProblem, prepared: Prepared | None) -> dict[str, Floats]:
    ellipsoid, out = problem.ellipsoid, {}
    intervals = chain_intervals(problem.model, ellipsoid, problem.chain, problem.price.price)
    bounds = engine.chain_bounds(problem, prepared[ellipsoid.controls] if prepared else None)
    for side, end, (value, *rest) in zip(("lower", "upper"), intervals, bounds, strict=True):
        out[side], out[f"formula_{side}"] = value.clip(min=0), end
        out[f"{side}_se"], out[f"{side}_delta"], out[f"{side}_variance_delta"] = rest
    return out
