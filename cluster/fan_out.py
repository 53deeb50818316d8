"""Run many jobs, a bounded number at a time, and hand back the outcomes as they arrive."""

import itertools
import threading
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from distributed import Client, Future, KilledWorker

from cluster.errors import ClusterLost
from cluster.workers import Workers, answering

_JOBS_PER_SLOT = 12
_POLL_SECONDS = 0.25
_GATHER_SECONDS = 15


@dataclass(frozen=True)
class Job:
    """`function(argument)`, or `function(argument, result of needs)`.

    Neighbouring jobs that need the same job share one run of it. The dashboard groups by `kind`.
    """

    kind: str
    name: str
    function: Callable[..., Any]
    argument: Any
    needs: "Job | None" = None


@dataclass(frozen=True)
class Outcome:
    kind: str
    name: str
    result: Any = None
    error: str | None = None


def fan_out(
    workers: Workers, jobs: Iterable[Job], follow_ups: deque[Job] | None = None
) -> Generator[list[Outcome], None, None]:
    """Yields several times a second, also when nothing has arrived. A failed job stops no other.

    Only a window of `jobs` is with the scheduler, so a shared result is freed soon after use. The
    caller may add to `follow_ups` at any time; they go ahead of the others.

    When a worker keeps dying, dask blames every job that it held. So those are run again at the
    end, one by one, and only a job that kills workers on its own has failed.
    """
    client, waiting, suspects = workers.client, iter(jobs), deque[Job]()
    window, is_alone = _Window(client), False
    try:
        while True:
            if not (is_alone and window.running):
                is_alone = False
                while follow_ups:
                    window.submit(follow_ups.popleft(), is_urgent=True)
                room = _JOBS_PER_SLOT * max(workers.slots(), 1) - len(window.running)
                for job in itertools.islice(waiting, max(room, 0)):
                    window.submit(job)
            if not window.running:
                if not suspects:
                    return
                window, is_alone = _Window(client), True
                window.submit(suspects.popleft())
            workers.slots()  # it notices when they are all gone
            yield window.collect(None if is_alone else suspects)
    finally:
        for _, future in window.running.values():
            future.release()


def in_process(jobs: deque[Job]) -> Generator[list[Outcome], None, None]:
    """Like `fan_out` for its follow-ups, without a cluster."""
    while jobs:
        job = jobs.popleft()
        yield [_attempt(job.kind, job.name, job.function, job.argument)]


class _Window:
    """The jobs that are with the scheduler."""

    def __init__(self, client: Client) -> None:
        self.running: dict[tuple[str, str], tuple[Job, Future[Any]]] = {}
        self._client, self._arrival = client, threading.Event()
        self._run, self._order = (
            uuid.uuid4().hex[:8],
            itertools.count(1),
        )  # runs may share a scheduler
        self._shared: dict[str, Future[Any]] = {}  # the last job that was needed

    def submit(self, job: Job, is_urgent: bool = False) -> None:
        def submitted(job: Job, *call: Any) -> "Future[Any]":
            key, priority = (
                (f"{job.kind}-{self._run}", job.name),
                0 if is_urgent else -next(self._order),
            )
            return self._client.submit(*call, key=key, priority=priority)

        with answering(self._client), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # a block is meant to be large
            if (needs := job.needs) and needs.name not in self._shared:
                self._shared = {needs.name: submitted(needs, needs.function, needs.argument)}
            shared = [self._shared[needs.name]] if needs else []
            future = submitted(
                job, _attempt, job.kind, job.name, job.function, job.argument, *shared
            )
            future.add_done_callback(lambda _: self._arrival.set())
        self.running[job.kind, job.name] = job, future

    def collect(self, suspects: deque[Job] | None) -> list[Outcome]:
        self._arrival.wait(_POLL_SECONDS)
        self._arrival.clear()
        with answering(self._client):
            finished = [
                future for _, future in self.running.values() if future.status == "finished"
            ]
            outcomes = _gathered(self._client, finished)
        for outcome in outcomes:
            del self.running[outcome.kind, outcome.name]
        for key, (job, future) in list(self.running.items()):
            if future.status == "cancelled":
                raise ClusterLost("The scheduler is gone, or cancelled the work.")
            if future.status == "error":
                del self.running[key]
                error = future.exception()
                if isinstance(error, KilledWorker) and suspects is not None:
                    suspects.append(job)
                else:
                    outcomes.append(Outcome(*key, error=_cause(error)))
        return outcomes


def _attempt(kind: str, name: str, function: Callable[..., Any], *arguments: Any) -> Outcome:
    try:
        return Outcome(kind, name, result=function(*arguments))
    except Exception as error:
        return Outcome(kind, name, error=_cause(error))


def _gathered(client: Client, futures: "list[Future[Any]]") -> list[Outcome]:
    """A result can die with its worker meanwhile. It then comes in a later round."""
    if futures:
        with suppress(TimeoutError):
            options = {"errors": "skip", "asynchronous": True}
            return list(
                client.sync(
                    lambda: client.gather(futures, **options), callback_timeout=_GATHER_SECONDS
                )
            )
    return []


def _cause(error: BaseException | None) -> str:
    if isinstance(error, KilledWorker):
        return "its task kills every worker that runs it; the workers may need more memory"
    return f"{type(error).__name__}: {error}"
