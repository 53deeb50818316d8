"""The stages up to the plan, without a cluster."""

import tempfile
from typing import NamedTuple

import pandas as pd

from backtest.store import chunks
from backtest.store.location import Location
from backtest.store.lock import locked
from backtest.store.parts import Cache
from backtest.study.folder import RunFolder
from backtest.study.runner import Graph, Runner
from backtest.study.settings.loading import load_study
from backtest.study.task import read_all, resolved
from backtest.study.tasks.clean import clean_blocks
from backtest.study.tasks.fit import Fits
from backtest.study.tasks.plan import Plan, dated_tables
from backtest.study.tasks.read import read_inputs
from backtest.study.workers import WorkersOnDemand
from cluster.progress import Progress


class Planned(NamedTuple):
    quotes: pd.DataFrame
    dropped: dict
    warnings: list


async def _planned(graph, folder):
    study = folder.study
    market = await clean_blocks(graph, study, await read_inputs(graph, study, folder.calendar, {}))
    fits = Fits(graph, study, market, folder.place, folder.manifest.attributes)
    plan, tables = Plan(graph, study, market, fits, folder.store.given), []
    for block in plan.blocks:
        await plan.summarise(block)
        tables += dated_tables(block.plan, block.summary["counts"]).values()
    warnings, raw = plan.warnings, read_all(resolved(tables))
    quotes = pd.DataFrame({name: chunks.from_raw(name, values) for name, values in raw.items()})
    return Planned(quotes, plan.dropped, warnings)


def planned(sections):
    study = load_study(sections)
    with tempfile.TemporaryDirectory() as place, locked(Location.of(place)) as lock:
        runner, cache = Runner(WorkersOnDemand(study.cluster, lock.folder)), Cache(lock.folder)
        runner.workers.is_local = True
        graph = Graph(runner, cache, Progress(is_shown=False))
        return runner.run(_planned(graph, RunFolder(study, lock, cache, False, False)))
