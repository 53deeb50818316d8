"""Run many jobs, a bounded number at a time, and hand back the outcomes as they arrive."""

import itertools
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeAlias

from distributed import Client, Future, KilledWorker

from cluster.errors import ClusterLost
from cluster.workers import Workers, answering

_JOBS_PER_SLOT = 12
_POLL_SECONDS = 0.05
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
    name: str
    result: Any = None
    error: str | None = None


Submitted: TypeAlias = "tuple[Job, Future[Any]]"


def fan_out(workers: Workers, jobs: Iterable[Job]) -> Iterator[list[Outcome]]:
    """Yields many times a second, also when nothing has arrived. A failed job stops no other.

    When a worker keeps dying, dask blames every job that it held. So those are run again at the
    end, one by one, and only a job that kills workers on its own has failed.
    """
    suspects: list[Job] = []
    yield from _run(workers, jobs, suspects)
    for job in suspects:
        yield from _run(workers, [job], None)


def _run(
    workers: Workers, jobs: Iterable[Job], suspects: list[Job] | None
) -> Iterator[list[Outcome]]:
    """Only a window of jobs is with the scheduler, so a shared result is freed soon after use."""
    client, running = workers.client, dict[str, Submitted]()
    waiting = _submitted(client, jobs)
    try:
        while True:
            room = _JOBS_PER_SLOT * max(workers.slots(), 1) - len(running)
            with answering(client):
                running |= {
                    job.name: (job, f) for job, f in itertools.islice(waiting, max(room, 0))
                }
                if not running:
                    return
                outcomes = _gathered(
                    client, [f for _, f in running.values() if f.status == "finished"]
                )
            for outcome in outcomes:
                del running[outcome.name]
            for name in [n for n, (_, f) in running.items() if f.status in ("error", "cancelled")]:
                job, future = running.pop(name)
                if future.status == "cancelled":
                    raise ClusterLost("The scheduler is gone, or cancelled the work.")
                error = future.exception()
                if isinstance(error, KilledWorker) and suspects is not None:
                    suspects.append(job)
                else:
                    outcomes.append(Outcome(name, error=_cause(error)))
            yield outcomes
            if len(outcomes) < max(workers.slots(), 1):
                time.sleep(_POLL_SECONDS)
    finally:
        for _, future in running.values():
            future.release()


def _submitted(client: Client, jobs: Iterable[Job]) -> Iterator[Submitted]:
    run, order = uuid.uuid4().hex[:8], itertools.count()  # two runs may share a scheduler

    def submit(job: Job, *call: Any) -> "Future[Any]":
        return client.submit(*call, key=(f"{job.kind}-{run}", job.name), priority=-next(order))

    for _, neighbours in itertools.groupby(jobs, key=lambda job: job.needs and job.needs.name):
        shared: list[Future[Any]] = []
        for job in neighbours:
            if job.needs and not shared:
                shared.append(submit(job.needs, job.needs.function, job.needs.argument))
            yield job, submit(job, _attempt, job.name, job.function, job.argument, *shared)


def _attempt(name: str, function: Callable[..., Any], *arguments: Any) -> Outcome:
    try:
        return Outcome(name, result=function(*arguments))
    except Exception as error:
        return Outcome(name, error=_cause(error))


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
