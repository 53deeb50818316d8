"""Price: one task per option date."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, fields
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from backtest.blocks import day_names
from backtest.engines.interface import PathFile
from backtest.models.heston import Parameters, parameters
from backtest.models.rows import ERRORS, model_in, uncertainty_in
from backtest.models.state import Chain
from backtest.models.uncertainty import Ellipsoid, Size, squared_radius
from backtest.store.layout import PRICED
from backtest.store.paths import Slots
from backtest.store.result_store import ResultStore
from backtest.study.priced_before import PricedBefore
from backtest.study.settings.whole_study import Study
from backtest.study.stages.plan import Plan
from backtest.study.task import DateTask, SharedTask, prepare, price_date, warm_up
from backtest.variables import Status
from cluster.fan_out import Job, fan_out
from cluster.progress import say
from cluster.workers import Workers

_QUOTED = ["kind", "bid", "ask", *(field.name for field in fields(Chain) if field.name != "put")]
_CHECKS = ("check_lower", "check_upper")
_WHOLE_CHAIN = 2  # more quotes a date than this


@dataclass(frozen=True)
class Pricing:
    study: Study
    plan: Plan
    store: ResultStore
    write_to: Slots
    read_from: Slots

    def jobs(self, before: PricedBefore | None = None) -> Iterator[Job]:
        """A job for each pending date."""
        engine, shared, shared_by = self.study.engine, None, None
        for date, task, row in self._tasks(Status.PENDING):
            if before and (copy := before.copy_job(date, task)):
                yield copy
                continue
            if not (engine.shares_work and row["dates_alike"] > 1):
                shared = None  # the date's own task does all its work
            elif shared_by != row["alike"]:
                shared, shared_by = _shared_job(date, task, row), row["alike"]
            yield Job("date", date, price_date, task, shared)

    def offer(self, to: PricedBefore) -> None:
        """Let later runs copy the dates that are done, unless an earlier release left gaps."""
        names = self.store.groups[PRICED]
        for date, task, _ in self._tasks(Status.DONE):
            if self.store.ledger.has(date, names):
                to.add(task, self.store.excerpt([date], names))

    def warmed_up(self, workers: Workers, before: PricedBefore | None = None) -> Iterator[Job]:
        """`jobs`, once one worker has compiled the kernels for all."""
        jobs, pending = self.jobs(before), self.store.with_status(Status.PENDING)
        first, quotes = next(jobs), sum(map(self.store.count, pending))
        if not isinstance(first.argument, DateTask):  # it is copied from a run that has compiled
            return itertools.chain([first], jobs)
        alone = self.study.engine.prices_alone(first.argument.ellipsoid)
        is_slow = alone and quotes > _WHOLE_CHAIN * len(pending)
        if len(pending) == 1 and not is_slow:  # no other worker needs them
            return iter([first])
        trial = Job("compile", first.name, warm_up, (first.argument.fetched(), is_slow))
        (outcome,) = itertools.chain.from_iterable(fan_out(workers, [trial]))
        if outcome.result:  # an error here will come again, under its date
            wait = timedelta(seconds=round(quotes * outcome.result / max(workers.slots(), 1)))
            say(
                f"With a scheme or an uncertain intensity, the simulation prices each of the "
                f"{quotes:,} quotes alone: this will take about {wait}. For whole chains, "
                'solver.engine = "pde" is faster.'
            )
        return itertools.chain([first], jobs)

    def drop_surplus_checks(self) -> None:
        """Blank the cross-checks of quotes that later ones have displaced from the sample."""
        store = self.store
        for dates in store.blocks(store.with_status(Status.DONE)):
            excerpt = store.excerpt(dates, _CHECKS)
            checks, ends = excerpt.read(), (excerpt.offsets - excerpt.offsets[0]).tolist()
            for date, rows in zip(dates, map(slice, ends, ends[1:]), strict=True):
                surplus = ~np.isnan(checks[_CHECKS[0]][rows])
                surplus[self.plan.checked.get(date, [])] = False
                if surplus.any():
                    kept = {k: np.where(surplus, np.nan, checks[k][rows]) for k in _CHECKS}
                    store.put({date: store.ledger.rows[date]}, kept)

    def _tasks(self, status: Status) -> Iterator[tuple[str, DateTask, dict[str, Any]]]:
        """Each date of this status, with its task and its row of `_by_date`."""
        study, by_date = self.study, self._by_date()
        further = {
            level: squared_radius(Size(level=level), study.degrees)
            for level in study.uncertainty.further_levels
        }
        write_to, read_from = _of_each_date(self.write_to), _of_each_date(self.read_from)
        for date in self.store.with_status(status):
            row = by_date[date]
            task = DateTask(
                quotes=self.store.excerpt([date], _QUOTED),
                checked=self.plan.checked.get(date, []),
                model=parameters(model_in(row)),
                ellipsoid=_ellipsoid(row, study.chi),
                further={level: _ellipsoid(row, chi) for level, chi in further.items()},
                engine=study.engine,
                seed=(study.solver.seed, pd.Timestamp(date).toordinal()),
                write_to=write_to[date],
                read_from=read_from[date],
            )
            yield date, task, row

    def _by_date(self) -> dict[str, dict[str, Any]]:
        """Each date's parameters. Neighbours with the same are `alike`, and can share a solve."""
        horizons = self.plan.horizons
        inputs = horizons.filter([*Parameters._fields, "lambda", *ERRORS])
        solved = inputs.drop(columns="sd_variance", errors="ignore")
        alike = (solved != solved.shift()).any(axis=1).cumsum()
        needs = horizons[["maturity", "has_call", "has_put"]].groupby(alike).transform("max")
        is_first = ~horizons["date"].duplicated()
        rows = pd.concat([inputs, needs], axis=1).assign(alike=alike)[is_first]
        rows["dates_alike"] = rows.groupby("alike")["alike"].transform("size")
        return dict(zip(day_names(horizons["date"].unique()), rows.to_dict("records"), strict=True))


def _ellipsoid(row: dict[str, Any], chi: float) -> Ellipsoid:
    return Ellipsoid.around(model_in(row), uncertainty_in(row, chi))


def _of_each_date(slots: Slots) -> dict[str, dict[int, PathFile]]:
    by_date: dict[str, dict[int, PathFile]] = defaultdict(dict)
    for (date, life), slot in slots.items():
        by_date[date][life] = slot
    return by_date


def _shared_job(date: str, task: DateTask, row: dict[str, Any]) -> Job:
    sets = [ellipsoid.controls for ellipsoid in (task.ellipsoid, *task.further.values())]
    puts = [put for put, kind in ((False, "has_call"), (True, "has_put")) if row[kind]]
    return Job(
        "solve", date, prepare, SharedTask(task.engine, task.model, sets, row["maturity"], puts)
    )
