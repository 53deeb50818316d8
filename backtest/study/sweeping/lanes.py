"""A few variants at a time, each in a thread, so that the workers price while the client plans.

The command's own thread starts the cluster and shows the progress, since only it gets a Ctrl-C.
"""

import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import partial

from backtest.errors import InputError, RunStopped
from backtest.store.location import Location
from backtest.store.lock import Lock
from backtest.study.live.broadcast import Broadcast
from backtest.study.on_demand import WorkerSource
from backtest.study.priced_before import PricedBefore
from backtest.study.settings.variants import Variant
from backtest.study.shared_work import SharedWork
from backtest.study.single_run import RunContext, run_study
from backtest.study.sweeping.tally import SweepTally
from backtest.threads import one_thread
from cluster.errors import ClusterError
from cluster.progress import Stage, muted, watched_by
from cluster.workers import Workers

_LANES = 3
_POLL_SECONDS = 0.1
# Variants that differ in no other key may have dates with the same task.
_KEYS_OUTSIDE_THE_TASK = (
    "select.",
    "output.",
    "uncertainty.adapt",
    "data.quote_lag",
    "solver.cross_check",
)


class _Halted(BaseException):
    """The sweep is stopping. Like a Ctrl-C, it lets a run save what it has."""


class Lanes:
    def __init__(
        self,
        folders: dict[str, Location],
        shared: SharedWork,
        cluster: WorkerSource,
        tally: SweepTally,
    ) -> None:
        self._folders, self._shared, self._cluster, self._tally = folders, shared, cluster, tally
        self._workers: Workers | None = None
        self._is_expected = self._is_needed = False
        self._is_halted = threading.Event()
        self._refusal: InputError | None = None  # of the cluster

    def run(self, variants: list[Variant], each_round: Callable[[], None]) -> None:
        """A variant's failure is noted in the tally. A failure of the cluster ends the sweep."""
        # A run ignores libraries' notices, and limits BLAS, only for moments. Both are settings of
        # the process, which one thread would undo for another, so here they hold throughout.
        ignoring = warnings.catch_warnings(action="ignore", category=UserWarning)
        with ignoring, one_thread(), ThreadPoolExecutor(_LANES) as threads:
            try:
                running = {threads.submit(self._in_turn, kin) for kin in _families(variants)}
                while running:
                    ended, running = wait(running, _POLL_SECONDS, FIRST_EXCEPTION)
                    for lane in ended:
                        lane.result()
                    self._tend_cluster()
                    each_round()
            except InputError as error:
                self._refusal = error
                raise
            finally:
                self._is_halted.set()
                if self._workers:
                    self._workers.dismiss()

    def expect_workers(self) -> None:
        self._is_expected = True

    def wait_for_workers(self) -> Workers:
        self._is_needed = True
        while not self._workers:
            self._is_halted.wait(_POLL_SECONDS)
            self._unless_halted()
        return self._workers

    def _tend_cluster(self) -> None:
        if self._is_expected:
            self._cluster.start_early()
        if self._is_needed and not self._workers:
            self._workers = self._cluster.ready()

    def _in_turn(self, family: list[Variant]) -> None:
        """Run a family's variants. Begun ones go first, so the others can copy their dates."""
        priced = PricedBefore() if len(family) > 1 else None
        context = RunContext(self._shared, self._workers_for, priced)
        for variant in sorted(family, key=lambda each: not self._folders[each.name].exists()):
            self._unless_halted()
            try:
                with muted(), watched_by(partial(self._note, variant.name)):
                    run = run_study(variant.study, self._folders[variant.name], context=context)
                self._tally.finish(variant.name, run)
            except ClusterError:
                raise
            except (InputError, RunStopped) as error:
                self._tally.fail(variant.name, error, str(error))
            except Exception as error:
                self._tally.fail(variant.name, error, f"{type(error).__name__}: {error}")

    def _note(self, name: str, stage: Stage) -> None:
        self._tally.note(name, stage)
        self._unless_halted()

    def _unless_halted(self) -> None:
        """If the cluster was refused, raise that: a run then leaves its folder as it was."""
        if self._is_halted.is_set():
            raise self._refusal or _Halted()

    @contextmanager
    def _workers_for(self, lock: Lock, page: Broadcast) -> Iterator[WorkerSource]:
        yield _Borrowed(self, page)


class _Borrowed:
    """The sweep's cluster, as one variant sees it."""

    def __init__(self, lanes: Lanes, page: Broadcast) -> None:
        self._lanes, self._page = lanes, page

    def start_early(self) -> None:
        self._lanes.expect_workers()

    def ready(self) -> Workers:
        workers = self._lanes.wait_for_workers()
        self._page.attach(workers.client)
        return workers


def _families(variants: list[Variant]) -> list[list[Variant]]:
    """Group the variants whose dates may have the same tasks."""
    families: dict[str, list[Variant]] = {}
    for variant in variants:
        values = {
            k: v for k, v in variant.values.items() if not k.startswith(_KEYS_OUTSIDE_THE_TASK)
        }
        families.setdefault(repr(values), []).append(variant)
    return list(families.values())
