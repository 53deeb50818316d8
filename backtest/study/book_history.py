"""Value a file of positions on every date of a run: one more graph, with a task a date."""

from functools import partial
from pathlib import Path

import numpy as np

from backtest.arrays import Columns
from backtest.books.dated_tasks import DatedTasks, book_figures
from backtest.books.one_date import ValueTask
from backtest.books.whole_history import BookHistory
from backtest.market.reading import Reading
from backtest.messages import counted
from backtest.results.run import Run, as_source
from backtest.store import history as history_folder
from backtest.store.location import Location
from backtest.store.lock import locked
from backtest.store.parts import Cache, Output
from backtest.study.runner import Graph, Runner, next_round, repairing
from backtest.study.settings.clusters import Cluster
from backtest.study.task import Stage, Task
from backtest.study.workers import WorkersOnDemand
from backtest.variables import MARKET
from cluster.dispatch import cause_of
from cluster.progress import Progress, say

_DECISIVE = ("book", "kind", "strike", "quantity", *MARKET)  # of a leg, for its book's figures


def value(task: ValueTask) -> Output:
    figures = {k: np.array(v.tolist()).tolist() for k, v in book_figures(task).items()}
    return Output(figures, is_flawed=any(figures["failure"]))


VALUE = Stage("Value", "value", value, version=1, is_heavy=True, unit="dates")


def value_history(
    run: Run,
    file: Path,
    positions: Reading,
    confidence: float,
    out: Location,
    cluster: Cluster,
    overwrite: bool = False,
) -> BookHistory:
    """A date is valued again only if its legs, its market or its parameters have changed."""
    history_folder.refuse_foreign(out)
    tasks = DatedTasks(as_source(run), positions, confidence)
    origin = history_folder.origin_of(run.folder, run.results, file)
    return repairing(partial(_history, tasks, origin, out, cluster, overwrite))


def _history(
    tasks: DatedTasks,
    origin: dict[str, str],
    out: Location,
    cluster: Cluster,
    overwrite: bool,
    searches: bool,
) -> BookHistory:
    from backtest.report.book_page import book_page  # it imports matplotlib

    with locked(out) as lock:
        history_folder.refuse_another(out, origin, overwrite)
        if history_folder.keep_first_format(lock.folder):
            say(f"The history of an earlier release is kept as history-format-1.* in {out}.")
        history_folder.begin(lock.folder, origin | {"confidence": tasks.confidence})
        cache = Cache(lock.folder, searches)
        with WorkersOnDemand(cluster, out) as workers, Progress() as progress:
            runner = Runner(workers)
            figures, failures = runner.run(_figures(Graph(runner, cache, progress), tasks))
        table = tasks.table(figures)
        warnings = list(tasks.warnings)
        if rows := int(table["inaccurate"].sum()):
            warnings.append(
                f"In {rows:,} of the table's rows the numerical error is above the PDE solver's "
                "tolerance. See the columns inaccurate, lower_se and upper_se."
            )
        history = BookHistory(
            run=origin["run"],
            positions=origin["positions"],
            level=tasks.attrs["level"],
            confidence=tasks.confidence,
            look_ahead=bool(tasks.attrs["look_ahead"]),
            table=table,
            failures=failures,
            notes=tasks.notes,
            warnings=warnings,
        )
        history_folder.write_table(lock.folder, table)
        (lock.folder / history_folder.PAGE).write(book_page(history).encode("utf-8", "replace"))
        cache.remove_unused()
    return history


async def _figures(graph: Graph, tasks: DatedTasks) -> tuple[dict[str, Columns], dict[str, str]]:
    """Each date's figures, and the causes of failure. The legs of few dates are held at a time."""
    keys = {date: VALUE.key(*_decisive(task)) for date, task in tasks}
    left = sum(not graph.cache.has(key) for key in keys.values())
    say(f"Positions are held on {counted(len(keys), 'date')}; {counted(left, 'date')} to do.")
    graph.runner.expect(left)
    by_date, is_first = dict[str, Task](), True
    for date, task in tasks:
        added = by_date[date] = graph.task(VALUE, date, keys[date], task)
        graph.start(added)
        while not added.is_done and (is_first or graph.runner.dispatcher.is_full):
            await next_round()  # the first runs alone, so that one worker compiles for all
        is_first &= added.place is None
    await graph.ended(*by_date.values())
    summaries = {date: t.value.summary for date, t in by_date.items() if not t.has_failed}
    figures = {date: {k: np.array(v) for k, v in each.items()} for date, each in summaries.items()}
    failures = {date: " ".join(filter(None, found["failure"])) for date, found in figures.items()}
    failures |= {date: cause_of(t.error) for date, t in by_date.items() if t.error}
    return figures, {date: cause for date, cause in sorted(failures.items()) if cause}


def _decisive(task: ValueTask) -> tuple[object, ...]:
    legs = {name: task.legs[name].tolist() for name in _DECISIVE}
    return task.estimates, task.chi, task.confidence, legs
