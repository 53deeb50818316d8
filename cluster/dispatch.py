"""Run a graph of jobs on dask, a window of it at a time, and hand back each job as it ends."""

import bisect
import itertools
import time
import uuid
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

from dask.task_spec import Task, TaskRef
from distributed import Future, KilledWorker

from cluster.errors import ClusterLost
from cluster.workers import Workers, answering

_JOBS_PER_SLOT = 24
# A message costs dask about as much as a quick job takes. So jobs are sent and gathered in batches.
_BATCHES_PER_WINDOW = 3
_ROUND_SECONDS, _POLL_SECONDS, _GATHER_SECONDS = 0.5, 0.02, 15

Key = tuple[str, str]


class Place(Enum):
    HERE = "in this process"
    CLUSTER = "on a worker, as soon as its needs are with the scheduler"
    RELAYED = "on a worker, once its needs have ended"


class WorkerKiller(Exception):
    """A job ends every worker that runs it."""


@dataclass(eq=False, kw_only=True)
class Job:
    """`function(*results of needs)`. A need that has failed gives None.

    The dashboard groups by `kind`. A result that `stays` is never sent to the client, and is freed
    when no job that has been added needs it.
    """

    kind: str
    name: str
    function: Callable[..., Any] = int
    needs: Sequence["Job"] = ()
    stays: bool = False
    is_urgent: bool = False  # it overtakes the others
    is_done: bool = False
    result: Any = None
    error: BaseException | None = None
    users: int = 0  # the jobs that have been added, need it, and have not ended
    _order: tuple[bool, int] = field(default=(False, 0), init=False)

    def bound(self, place: Place) -> Callable[..., Any]:
        """The function, as it is to run there."""
        return self.function

    def as_input(self) -> Any:
        """The result, as it is sent to a worker."""
        return self.result


class _Failure(Exception):
    """dask gives a job's error to all that depend on it. This one has the job's key, too."""


class Dispatcher:
    """`workers` is first called when a job needs them. `place` says where a job is to run.

    When a worker keeps dying, dask blames every job that it held. So those are run again, one by
    one, and only a job that kills workers on its own has failed.
    """

    def __init__(
        self,
        workers: Callable[[], Workers],
        place: Callable[[Job], Place] = lambda _: Place.CLUSTER,
    ) -> None:
        self._workers, self._place = workers, place
        self._waiting: list[Job] = []  # in order, so each comes after its needs
        self.backlog = Counter[str]()  # of the jobs that have not ended, by kind
        self._sent: dict[Job, Future[Any]] = {}
        self._held: dict[Job, Future[Any]] = {}  # the results that stay
        self._suspects: list[Job] = []
        self._alone: Job | None = None
        self._has_local = False  # whether a job that waits is to run here
        self._serial, self._names = itertools.count(), Counter[Key]()
        self._run, self._window = uuid.uuid4().hex[:8], _JOBS_PER_SLOT  # runs may share a scheduler

    @property
    def is_full(self) -> bool:
        return len(self._waiting) > self._window

    def add(self, job: Job) -> None:
        """Its needs have been added, or have ended. A job that has ended may be added again."""
        job.is_done, job.result, job.error = False, None, None
        if job._order == (False, 0):
            job._order = not job.is_urgent, next(self._serial) + 1
        self.backlog[job.kind] += 1
        for need in job.needs:
            need.users += 1
        self._queue(job)

    def has_result(self, job: Job) -> bool:
        return job.is_done and (not job.stays or job in self._held or job.result is not None)

    def round(self) -> list[Job]:
        """The jobs that have ended, after at most one job here or half a second."""
        for job in [job for job in self._held if not job.users]:
            self._held.pop(job).release()
        batch, local = self._next_jobs()
        if batch:
            self._submit(batch)
        ended = [self._run_here(local)] if local else []
        if self._sent:
            ended += self._collect(0 if local else _ROUND_SECONDS)
        for job in ended:
            job.is_done = True
            self.backlog[job.kind] -= 1
            for need in job.needs:
                need.users -= 1
        return ended

    def close(self) -> None:
        for future in (*self._sent.values(), *self._held.values()):
            future.release()

    def _queue(self, job: Job) -> None:
        bisect.insort(self._waiting, job, key=lambda each: each._order)

    def _next_jobs(self) -> tuple[dict[Job, Place], Job | None]:
        """Those to send, and one to run here."""
        if self._alone and self._alone not in self._sent:
            self._alone = None
        if self._alone or (self._suspects and self._sent):
            return {}, None
        if self._suspects:
            self._alone = self._suspects.pop(0)
            if all(need.is_done for need in self._alone.needs):
                return {self._alone: self._place(self._alone)}, None
            self._queue(self._alone)
            return {}, None
        batch: dict[Job, Place] = {}
        local, room = None, self._window - len(self._sent)
        if room * _BATCHES_PER_WINDOW < self._window:
            room = 0
        head = self._waiting[: 4 * self._window]
        if not (room or self._has_local):  # the search would take longer than the sending
            head = list(itertools.takewhile(lambda job: job.is_urgent, head))
        self._has_local = False
        for job in head:
            place, unfinished = self._place(job), [n for n in job.needs if not n.is_done]
            if place is Place.HERE:
                local, self._has_local = local or (None if unfinished else job), True
            elif (len(batch) < room or job.is_urgent) and all(
                (place is Place.CLUSTER or need.stays) and (need in self._sent or need in batch)
                for need in unfinished
            ):
                batch[job] = place
        self._waiting[: len(head)] = [job for job in head if job is not local and job not in batch]
        return batch, local

    def _run_here(self, job: Job) -> Job:
        try:
            job.result = job.bound(Place.HERE)(*(need.result for need in job.needs))
        except Exception as error:
            job.error = error
        return job

    def _submit(self, batch: dict[Job, Place]) -> None:
        """Earlier batches go first, so that a run works through its dates in order."""
        client, keys, graph = self._workers().client, {}, {}
        for job, place in batch.items():
            repeats = self._names[job.kind, job.name]  # dask needs a new key for a second try
            self._names[job.kind, job.name] += 1
            key = keys[job] = f"{job.kind}-{self._run}", job.name + bool(repeats) * f" ({repeats})"
            inputs = (
                TaskRef(keys[need]) if need in keys else self._input(need) for need in job.needs
            )
            # dask queues a producer of data for the least busy worker. Any other task goes to one
            # that holds an input, which only pays for a result that stays.
            is_free = not any(need.stays for need in job.needs)
            graph[key] = Task(key, _Attempt(key, job.bound(place)), *inputs, _data_producer=is_free)
        with answering(client), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # a block is meant to be large
            for is_urgent in (True, False):
                if jobs := [job for job in batch if job.is_urgent == is_urgent]:
                    wanted = [keys[job] for job in jobs]
                    priority = 0 if is_urgent else -jobs[0]._order[1]
                    futures = client.get(
                        {key: graph[key] for key in wanted}, wanted, sync=False, priority=priority
                    )
                    self._sent |= zip(jobs, futures, strict=True)

    def _input(self, need: Job) -> Any:
        if future := self._sent.get(need) or self._held.get(need):
            return TaskRef(future.key)
        return _Keyed(None, need.as_input())

    def _collect(self, seconds: float) -> list[Job]:
        workers, end = self._workers(), time.monotonic() + seconds
        self._window = _JOBS_PER_SLOT * max(workers.slots(), 1)  # it notices when all are gone
        # Jobs end roughly in order. So a batch is worth gathering once a job behind it has ended.
        sent, batch = list(self._sent.values()), self._window // _BATCHES_PER_WINDOW
        is_busy = len(sent) > 2 * batch
        watched = sent[batch :: len(sent) // 16 + 1] if is_busy else sent
        while time.monotonic() < end and not any(future.done() for future in watched):
            time.sleep(_POLL_SECONDS * (3 if is_busy else 1))
        states = {job: future.status for job, future in self._sent.items()}
        if "cancelled" in states.values():
            raise ClusterLost("The scheduler is gone, or cancelled the work.")
        finished = [job for job, status in states.items() if status == "finished"]
        ended = [job for job in finished if job.stays]
        self._held |= {job: self._sent.pop(job) for job in ended}
        with answering(workers.client):
            ended += self._gathered([job for job in finished if not job.stays], workers)
            erred = [job for job, status in states.items() if status == "error"]
            return ended + [job for job in erred if self._has_failed(job, workers)]

    def _gathered(self, jobs: list[Job], workers: Workers) -> list[Job]:
        """A result can die with its worker meanwhile. It then comes in a later round."""
        client, by_key = workers.client, {self._sent[job].key: job for job in jobs}
        results: list[_Keyed] = []
        if futures := [self._sent[job] for job in jobs]:
            with suppress(TimeoutError):
                results = client.sync(
                    lambda: client.gather(futures, errors="skip", asynchronous=True),
                    callback_timeout=_GATHER_SECONDS,
                )
        for result in results:
            by_key[result.key].result = result.value
            self._sent.pop(by_key[result.key]).release()
        return [by_key[result.key] for result in results]

    def _has_failed(self, job: Job, workers: Workers) -> bool:
        """If the error is not the job's own, it goes back to wait."""
        future = self._sent.pop(job)
        error = future.exception()
        future.release()
        culprit, cause = error.args if isinstance(error, _Failure) else (future.key, error)
        if isinstance(error, KilledWorker):
            culprit, cause = error.task, WorkerKiller()
            is_innocent = workers.supply.has_ended(str(error.last_worker.name))
            if culprit == future.key and (job is not self._alone or is_innocent):
                self._suspects.append(job)
                return False
        if culprit == future.key or any(culprit == held.key for held in self._held.values()):
            job.error = cause
            return True
        self._queue(job)
        return False


@dataclass(frozen=True)
class _Keyed:
    """A result with its job's key, since `gather` skips the results that are lost."""

    key: Any
    value: Any

    def __dask_tokenize__(self) -> object:
        """Otherwise dask would hash each graph's content, which takes longer than sending it."""
        return self.key


class _Attempt(_Keyed):
    """Its `value` is the function."""

    def __call__(self, *inputs: _Keyed) -> _Keyed:
        try:
            return _Keyed(self.key, self.value(*(each.value for each in inputs)))
        except Exception as error:
            raise _Failure(self.key, error) from None


def fan_out(workers: Workers, jobs: Iterable[Job]) -> Iterator[Job]:
    """Run jobs that need no others, and yield each as it ends. A failed one stops no other."""
    dispatcher = Dispatcher(lambda: workers)
    try:
        for job in jobs:
            dispatcher.add(job)
        while dispatcher.backlog.total():
            yield from dispatcher.round()
    finally:
        dispatcher.close()


def cause_of(error: BaseException) -> str:
    if isinstance(error, WorkerKiller):
        return "its task kills every worker that runs it; the workers may need more memory"
    return f"{type(error).__name__}: {error}"
