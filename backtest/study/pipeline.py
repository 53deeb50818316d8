"""Price, learn and reduce side by side. Outcomes are saved as they come."""

from collections import deque
from collections.abc import Iterable
from contextlib import closing

from backtest.errors import RunStopped
from backtest.store.location import Location
from backtest.store.manifest import Manifest, write_manifest
from backtest.store.result_store import ResultStore
from backtest.study.relay import Relay
from backtest.study.stages.learn import Learning
from backtest.study.stages.reduce import Reduction
from backtest.variables import Status
from cluster.fan_out import Job, Outcome, fan_out, in_process
from cluster.memory import return_free_memory
from cluster.progress import Progress, Throttle
from cluster.workers import Workers

_BLOCKS_UNDER_WAY, _BLOCKS_SENT_ALONG = 32, 2


class Pipeline:
    def __init__(
        self,
        store: ResultStore,
        folder: Location,
        manifest: Manifest,
        learning: Learning,
        reduction: Reduction,
    ) -> None:
        self._store, self._folder, self._manifest = store, folder, manifest
        self._learning, self._reduction = learning, reduction
        self._follow_ups = deque[Job]()
        self._relay = Relay()
        self._failures_saved = 0

    def run(self, workers: Workers | None, dates: Iterable[Job]) -> None:
        """However this ends, what has arrived is saved. Without workers it runs in this process."""
        self._release()
        if workers:
            arrivals = fan_out(workers, map(self._relay.outgoing, dates), self._follow_ups)
        else:
            arrivals = in_process(self._follow_ups)

        with Progress() as progress, closing(arrivals):
            priced = progress.bar("Price", len(self._store.with_status(Status.PENDING)), "dates")
            learnt = progress.bar("Learn", self._learning.left, "blocks")
            reduced = progress.bar("Reduce", self._reduction.left, "blocks")
            throttle = Throttle()
            try:
                for outcomes in arrivals:
                    ended = [date for outcome in outcomes if (date := self._accept(outcome))]
                    self._release()
                    priced.advance(len(ended), sum(map(self._store.count, ended)))
                    learnt.advance(learnt.left - self._learning.left)
                    reduced.advance(reduced.left - self._reduction.left)
                    if throttle.is_due:
                        with throttle:
                            self._save()
                            return_free_memory()
            finally:
                self._save()

    def _accept(self, arrival: Outcome) -> str | None:
        """Hand an outcome to its stage. Returns its date, if it ends the pricing of one."""
        outcome = self._relay.incoming(arrival)
        if isinstance(outcome, Job):
            self._follow_ups.append(self._relay.outgoing(outcome))
            return None
        kind, name = outcome.kind, outcome.name
        if kind == "date":
            if outcome.error:
                self._manifest["failures"][name] = outcome.error
            self._store.set(name, Status.FAILED if outcome.error else Status.DONE, outcome.result)
            return name
        if outcome.error:
            raise RunStopped(f"The task to {kind} from {name} on failed: {outcome.error}.")
        stage = self._learning if kind == "learn" else self._reduction
        stage.accept(name, outcome.result)
        return None

    def _release(self) -> None:
        """Queue the jobs of Learn and Reduce whose inputs are now complete."""
        most = _BLOCKS_SENT_ALONG if self._relay.is_needed else _BLOCKS_UNDER_WAY
        if jobs := self._learning.jobs() + self._reduction.jobs(most):
            self._save()  # they read what is on disk
        self._follow_ups.extend(map(self._relay.outgoing, jobs))

    def _save(self) -> None:
        if self._failures_saved < len(self._manifest["failures"]):
            write_manifest(self._folder, self._manifest)
            self._failures_saved = len(self._manifest["failures"])
        self._store.save()
