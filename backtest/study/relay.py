"""Workers read a task's data from the run folder. Where they cannot, the client sends it along."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from cluster.fan_out import Job, Outcome

_AGAIN = ", with its data"


class _Unread:
    """The result of a job whose worker cannot read the run folder."""


class Relay:
    """For jobs whose argument has a method `fetched`, which gives it with its data."""

    def __init__(self) -> None:
        self.is_needed = False
        self._unfetched: dict[tuple[str, str], Job] = {}

    def outgoing(self, job: Job) -> Job:
        if self.is_needed:  # dask needs a new name for a second try
            return replace(job, name=job.name + _AGAIN, argument=job.argument.fetched())
        self._unfetched[job.kind, job.name] = job
        return replace(job, function=partial(_fetching, job.function))

    def incoming(self, outcome: Outcome) -> Outcome | Job:
        """The outcome under its job's own name, or that job if it must go out again."""
        job = self._unfetched.pop((outcome.kind, outcome.name), None)
        if job and isinstance(outcome.result, _Unread):
            self.is_needed = True
            return job
        return replace(outcome, name=outcome.name.removesuffix(_AGAIN))


def _fetching(function: Callable[..., Any], task: Any, *shared: Any) -> Any:
    try:
        task = task.fetched()
    except Exception:  # if the folder itself is at fault, the client will meet that and report it
        return _Unread()
    return function(task, *shared)
