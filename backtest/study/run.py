"""The public `run`: a study, or a sweep of them."""

import os
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

from distributed import Client

from backtest.report.live.broadcast import Broadcast
from backtest.results.run import Run, open_own, open_run
from backtest.results.sweep import Sweep
from backtest.store.location import Location
from backtest.store.lock import locked
from backtest.store.parts import Cache
from backtest.study.folder import RunFolder
from backtest.study.graph import run_graph
from backtest.study.performance_report import refuse_taken
from backtest.study.runner import Graph, Runner, repairing
from backtest.study.settings.loading import StudySource, WrittenStudy, read_study
from backtest.study.settings.overrides import Overrides
from backtest.study.settings.variants import combinations
from backtest.study.settings.whole_study import Study
from backtest.study.sweep import run_sweep
from backtest.study.workers import WorkersOnDemand
from cluster.progress import Progress, silenced


class Finished(NamedTuple):
    run: Run  # it is lazy
    new_dates: list[str]  # that were priced into a folder that already had results


def run(
    study: StudySource,
    out: str | os.PathLike[str],
    client: Client | None = None,
    *,
    overrides: Overrides = (),
    quiet: bool = False,
    overwrite: bool = False,
    redo_changed: bool = False,
) -> Run | Sweep:
    """Run a study into the folder `out`, or resume it there. One with [sweep] gives a `Sweep`.

    `study` is a TOML file, or a mapping of its sections whose files may be DataFrames. `overrides`
    replace its keys, as in `{"model.window": 104}`. If `quiet`, nothing is printed; the warnings
    are still in `Run.warnings`. With `overwrite`, `cluster.performance_report` may replace a file
    that is not this run's. Data that have changed on stored dates are refused, unless
    `redo_changed` asks to compute again what they affect.

    Without a dask `client` or a section [cluster], worker processes are started for the run; a
    script must then call this under `if __name__ == "__main__":`. Failed dates and variants do not
    raise: see `failures`.
    """
    with silenced() if quiet else nullcontext():
        written = read_study(study, overrides)
        finished = run_written(written, Location.of(out), client, overwrite, redo_changed)
    return finished if isinstance(finished, Sweep) else open_run(finished.run.folder)


def run_written(
    written: WrittenStudy,
    out: Location,
    client: Client | None = None,
    overwrite: bool = False,
    redo_changed: bool = False,
) -> Finished | Sweep:
    sweep = combinations(written) if written.is_sweep else None
    study = sweep.variants[0].study if sweep else written.study()
    refuse_taken(study.cluster.performance_report, out, overwrite)
    if sweep:
        return repairing(partial(run_sweep, sweep, out, client, redo_changed))
    return repairing(partial(_run_study, study, out, client, redo_changed))


def _run_study(
    study: Study, out: Location, client: Client | None, redo: bool, searches: bool
) -> Finished:
    with locked(out) as lock:
        cache, page = Cache(lock.folder, searches), Broadcast(lock.folder, study.is_fitted)
        probe = lock.permit.probe if study.stores_paths else None
        with (
            RunFolder(study, lock, cache, redo, searches) as folder,
            WorkersOnDemand(study.cluster, out, client, probe) as workers,
            workers.showing(page),
            Progress(page.note) as progress,
        ):
            runner = Runner(workers)
            outcome = runner.run(run_graph(Graph(runner, cache, progress), folder, {}))
        cache.remove_unused()
        return Finished(open_own(out, outcome.overview), outcome.new_dates)
