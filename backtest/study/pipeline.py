"""Price, learn and reduce side by side. Outcomes are saved and shown as they come.

A task that learns or reduces reads its block from the run folder by itself. If one fails to, the
workers evidently cannot see the folder, and from then on the client sends the blocks along.
"""

from collections import deque
from collections.abc import Iterable
from dataclasses import replace

from backtest.errors import RunStopped
from backtest.store.lock import Lock
from backtest.store.manifest import Manifest, write_manifest
from backtest.store.result_store import ResultStore
from backtest.study.live import LiveView
from backtest.study.stages.learn import Learning
from backtest.study.stages.reduce import Reduction
from backtest.variables import Status
from cluster.board import page_link, show
from cluster.fan_out import Job, Outcome, fan_out, in_process
from cluster.progress import Progress, Throttle
from cluster.workers import Workers

_BLOCKS_UNDER_WAY, _BLOCKS_SENT_ALONG = 32, 2
_SENT_ALONG = ", with its block"


class Pipeline:
    def __init__(
        self,
        store: ResultStore,
        lock: Lock,
        manifest: Manifest,
        learning: Learning,
        reduction: Reduction,
    ) -> None:
        self._store, self._lock, self._manifest = store, lock, manifest
        self._learning, self._reduction = learning, reduction
        self._follow_ups = deque[Job]()
        self._reading_alone: dict[tuple[str, str], Job] = {}
        self._sends_blocks = False
        self._failures_saved = 0

    def run(self, workers: Workers | None, dates: Iterable[Job]) -> None:
        """However this ends, what has arrived is saved. Without workers it runs in this process."""
        has_page = workers and page_link(workers.client)
        view = LiveView(str(self._lock.folder), self._store, self._manifest["warnings"])
        stages: dict[str, Learning | Reduction] = {
            "Learn": self._learning,
            "Reduce": self._reduction,
        }
        throttle = Throttle()
        self._release()
        with Progress() as progress:
            priced = progress.bar("Price", len(self._store.with_status(Status.PENDING)), "dates")
            bars = {
                name: progress.bar(name, stage.left, "blocks") for name, stage in stages.items()
            }
            follow_ups = self._follow_ups
            try:
                for outcomes in (
                    fan_out(workers, dates, follow_ups) if workers else in_process(follow_ups)
                ):
                    for outcome in outcomes:
                        self._accept(outcome)
                    self._release()
                    priced.advance(sum(outcome.kind == "date" for outcome in outcomes))
                    for name, stage in stages.items():
                        bars[name].advance(bars[name].left - stage.left)
                    if throttle.is_due:
                        with throttle:
                            self._save()
                            if workers and has_page:
                                show(workers.client, view.board(priced.time_left))
            finally:
                self._save()
        if workers and has_page:
            show(workers.client, view.board("finished"))

    def _accept(self, outcome: Outcome) -> None:
        if outcome.kind == "date":
            if outcome.error:
                self._manifest["failures"][outcome.name] = outcome.error
            status = Status.FAILED if outcome.error else Status.DONE
            self._store.set(outcome.name, status, outcome.result)
            return
        job = self._reading_alone.pop((outcome.kind, outcome.name), None)
        name = outcome.name.removesuffix(_SENT_ALONG)
        if not outcome.error:
            stage = self._learning if outcome.kind == "learn" else self._reduction
            stage.accept(name, outcome.result)
        elif job:
            self._sends_blocks = True
            self._submit(job)
        else:
            raise RunStopped(f"The task to {outcome.kind} from {name} on failed: {outcome.error}.")

    def _release(self) -> None:
        most = _BLOCKS_SENT_ALONG if self._sends_blocks else _BLOCKS_UNDER_WAY
        if jobs := self._learning.jobs() + self._reduction.jobs(most):
            self._save()  # they read what is on disk
        for job in jobs:
            self._submit(job)

    def _submit(self, job: Job) -> None:
        if self._sends_blocks:
            job = replace(job, name=job.name + _SENT_ALONG, argument=job.argument.fetched())
        else:
            self._reading_alone[job.kind, job.name] = job
        self._follow_ups.append(job)

    def _save(self) -> None:
        if self._failures_saved < len(self._manifest["failures"]):
            self._lock.confirm()
            write_manifest(self._lock.folder, self._manifest)
            self._failures_saved = len(self._manifest["failures"])
        self._store.save(self._lock)
