"""Run many jobs, a bounded number at a time, and hand back each outcome as it arrives."""

import itertools
import uuid
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from distributed import Client, Future, as_completed

from cluster.connect import ClusterError, slots

_JOBS_PER_SLOT = 12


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


def fan_out(client: Client, jobs: Iterable[Job]) -> Iterator[Outcome]:
    """A job that fails is reported, and the others go on.

    Only a window of jobs is with the scheduler at a time, so a shared result is freed soon after
    its last use, however long the list.
    """
    waiting, running, arrivals = (
        _submitted(client, jobs),
        dict[Future[Any], str](),
        as_completed(loop=client.loop),
    )
    window = 0
    try:
        for count in itertools.count():
            if count % _JOBS_PER_SLOT == 0:  # a cluster can grow and shrink
                window = _JOBS_PER_SLOT * max(slots(client), 1)
            for name, future in itertools.islice(waiting, max(window - len(running), 0)):
                running[future] = name
                arrivals.add(future)
            if not running:
                return
            future = next(arrivals)
            yield _outcome(running.pop(future), future)
    finally:
        for future in running:
            future.release()


def _submitted(client: Client, jobs: Iterable[Job]) -> Iterator[tuple[str, Future[Any]]]:
    run, order = uuid.uuid4().hex[:8], itertools.count()  # two runs may share a scheduler

    def submit(job: Job, *inputs: Future[Any]) -> Future[Any]:
        key = (f"{job.kind}-{run}", job.name)
        return client.submit(job.function, job.argument, *inputs, key=key, priority=-next(order))

    for _, neighbours in itertools.groupby(jobs, key=lambda job: job.needs and job.needs.name):
        shared: list[Future[Any]] = []
        for job in neighbours:
            if job.needs and not shared:
                shared.append(submit(job.needs))
            yield job.name, submit(job, *shared)


def _outcome(name: str, future: Future[Any]) -> Outcome:
    if future.status == "cancelled":
        raise ClusterError(
            "The scheduler is gone or cancelled the work. Run the same command to go on."
        )
    try:
        return Outcome(name, result=future.result())
    except Exception as error:
        return Outcome(name, error=f"{type(error).__name__}: {error}")
