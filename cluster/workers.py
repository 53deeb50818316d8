"""Keep an eye on the workers: that there are some, and that each is fit for the work."""

import sys
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

from distributed import Client, Worker, fire_and_forget

from cluster.errors import ClusterError, ClusterLost
from cluster.progress import say

ANSWER_SECONDS = 60
_SECONDS_BETWEEN_LOOKS = 1.0
_SECONDS_BEFORE_NOTICE = 5.0
_TOPIC = "backtest-notice"


class Notice(NamedTuple):
    """Something that happens in a worker, and that the client tells the user of."""

    redirect: Callable[[Callable[[], object]], None]  # run in each worker, with what it is to call
    show: Callable[[], None]  # run in the client


class Supply:
    """Whatever starts and ends the workers. These defaults are for a cluster that others run."""

    def check(self) -> None:
        """Raises a `ClusterError` if no more workers can come."""

    def has_ended(self, worker_name: str) -> bool:
        """Whether this worker was ended from outside, so that none of its tasks is to blame."""
        return False

    def remedy(self) -> str:
        """What to do when no worker has come in time."""
        return "Start one."


class Workers:
    """Each worker must have our versions of `packages`, and `probe()` must raise nothing on it.

    It then imports the modules `preload`, while it would otherwise wait for its first task.
    Without any worker for `patience` seconds, the cluster counts as lost.
    """

    def __init__(
        self,
        client: Client,
        *,
        packages: Sequence[str] = (),
        probe: Callable[[], object] | None = None,
        preload: Sequence[str] = (),
        notice: Notice | None = None,
        patience: float = 600,
        supply: Supply | None = None,
    ) -> None:
        self.supply = supply or Supply()
        self._preload, self._notice = preload, notice
        if notice:
            client.subscribe_topic(_TOPIC, lambda _: notice.show())
        self.client, self._probe, self._patience = client, probe, patience
        self._versions = _version_reader(packages)
        self._ours = self._versions()
        self._threads: dict[str, int] = {}
        self._checked: set[str] = set()
        self._last_look, self._said = -float("inf"), False
        self._missed_since: float | None = None

    def wait(self) -> None:
        """Until there is a worker, and it has been checked."""
        with answering(self.client):
            self._compare("The scheduler", self.client.run_on_scheduler(self._versions))
            demand = self.client.submit(int, pure=False)  # makes an adaptive cluster start one
        while not (self.slots() and self._checked):
            time.sleep(0.1)
        demand.release()

    def slots(self) -> int:
        """How many tasks the cluster can run at once."""
        if time.monotonic() - self._last_look > _SECONDS_BETWEEN_LOOKS:
            self._look()
        return sum(self._threads.values())

    def _look(self) -> None:
        self.supply.check()
        with answering(self.client):
            self._threads = self.client.nthreads(callback_timeout=ANSWER_SECONDS)
            if new := self._threads.keys() - self._checked:
                self._check(new)
        self._last_look = time.monotonic()
        self._check_absence()

    def _check_absence(self) -> None:
        """Time the lack of workers from the first look that finds none, and give up at last."""
        if self._threads:
            self._missed_since, self._said = None, False
            return
        self._missed_since = self._missed_since or self._last_look
        absent = self._last_look - self._missed_since
        if absent > self._patience:
            remedy = self.supply.remedy()
            raise ClusterLost(f"The scheduler has had no worker for {absent:.0f} s. {remedy}")
        elif absent > _SECONDS_BEFORE_NOTICE and not self._said:
            say(f"Waiting for a worker, {self._patience:.0f} s at most.")
            self._said = True

    def _check(self, addresses: Collection[str]) -> None:
        """A worker that does not answer is leaving, or is tried again at the next look."""

        def ask(asked: Collection[str], question: Callable[..., object], *given: object) -> Any:
            if not asked:
                return {}
            return self.client.run(question, *given, workers=list(asked), on_error="ignore")

        versions = ask(addresses, self._versions)
        for address, theirs in versions.items():
            self._compare(f"The worker {address}", theirs)
        answers = ask(versions, _problem_finder(self._probe))
        for address, problem in answers.items():
            if problem:
                raise ClusterError(f"The worker {address} {problem}")
        self._checked.update(answers)
        if self._notice:
            ask(answers, _forward, self._notice.redirect)
        for address in answers if self._preload else ():
            where = {"workers": [address], "allow_other_workers": True, "pure": False}
            fire_and_forget(self.client.submit(_import, self._preload, **where))

    def _compare(self, who: str, theirs: object) -> None:
        assert isinstance(theirs, dict)
        if unlike := {k: v for k, v in self._ours.items() if theirs[k] != v}:
            lines = (f"{name} {theirs[name]} (here {ours})" for name, ours in unlike.items())
            raise ClusterError(f"{who} has {', '.join(lines)}. Install the same versions on both.")


@contextmanager
def answering(client: Client) -> Iterator[None]:
    """Turn a scheduler's silence into one error."""
    try:
        if client.status != "running":
            raise OSError("the connection is closed")
        yield
    except OSError as error:
        cause = str(error) or "no answer"
        raise ClusterLost(f"The scheduler is gone ({cause}). Start it again.") from error


def _forward(redirect: Callable[[Callable[[], object]], None], dask_worker: Worker) -> None:
    redirect(partial(dask_worker.log_event, _TOPIC, "happened"))


def _import(modules: Sequence[str]) -> None:
    for module in modules:
        import_module(module)


def _version_reader(packages: Sequence[str]) -> Callable[[], dict[str, str]]:
    def versions() -> dict[str, str]:  # a closure travels by value, to where we are not installed
        from importlib.metadata import distributions

        found = {p: next((d.version for d in distributions(name=p)), "missing") for p in packages}
        return {"Python": "{}.{}".format(*sys.version_info), **found}

    return versions


def _problem_finder(probe: Callable[[], object] | None) -> Callable[[], str | None]:
    def problem() -> str | None:
        try:
            if probe:
                probe()
        except Exception as error:
            return str(error)
        return None

    return problem
