"""Keep as many SLURM jobs as the work needs, and say why when they bring no workers.

dask's adaptive scaler counts workers. It cancels a queued job that holds more of them than it
wants, and misses the end of a job of several. So the jobs are counted here.
"""

import math
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from cluster.batch_script import SEE_SCRIPT, BatchScript
from cluster.controller import Controller, Listing, Refused, Unavailable
from cluster.errors import ClusterError, ClusterLost
from cluster.progress import say
from cluster.workers import Supply

# All in seconds.
_FIRST_PAUSE, _LONGEST_PAUSE = 2, 30  # between requests to squeue: a quarter of the quiet time
_LONGEST_RETRY = 300  # between submissions, while they fail
_QUEUED = 5  # until a job's reason for waiting is believed
_UNLISTED = 60  # until a job that squeue lacks has ended; some sites cache its answers
_SURPLUS = 60  # until jobs that the work does not need are given back
_STARTING, _DESERTED = 1800, 120  # a job may run so long before its first worker, after its last

_FAILURES_AT_FIRST, _FAILURES_LATER = 2, 5  # in a row, since a single node may be broken
_JOBS_FOR_ONE_TASK = 3
_SUBMISSIONS_AT_ONCE = 10


@dataclass(frozen=True)
class Load:
    """What dask's scheduler has: tasks that run or could, and workers, by their jobs' names."""

    tasks: int = 0
    workers: dict[str, list[str]] = field(default_factory=dict)  # addresses
    busy: frozenset[str] = frozenset()
    running: tuple[tuple[str, object, float], ...] = ()  # job, task, seconds so far


@dataclass
class _Job:
    listing: Listing
    since: float  # when its state or reason last changed, or it last had a worker
    has_worked: bool = False


def job_of(worker_name: str) -> str:
    """The workers of job7 are named job7, or job7-0, job7-1 and so on."""
    return worker_name.partition("-")[0]


class Fleet(Supply):
    """One thread calls `step` and then `disband`. Any may call the methods of `Supply`.

    `script(name)` makes a job's script, which is submitted from `folder`. `retire(addresses)`
    moves the results off those workers.
    """

    def __init__(
        self,
        controller: Controller,
        script: Callable[[str], BatchScript],
        folder: Path,
        retire: Callable[[list[str]], object],
        min_jobs: int,
        max_jobs: int,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._controller, self._script, self._folder = controller, script, folder
        self._retire, self._min_jobs, self._max_jobs = retire, min_jobs, max_jobs
        self._clock, self._sample = clock, script("job")
        self.error: Exception | None = None
        self._jobs: dict[str, _Job] = {}  # by name; those that are queued or running
        self._ids: dict[str, str] = {}  # also of those that have ended
        self._submissions = 0
        self._is_unconfirmed = False  # the last submission got no answer
        self._needs = deque[tuple[float, int]]()
        self._load, self._has_worked = Load(), False
        self._failures: list[tuple[Listing, str]] = []  # since a job last brought workers
        self._retry_pause = 0.0
        self._long_tasks = defaultdict[object, set[str]](set)
        self._changed = self._polled = self._next_submission = clock()
        self._outage: str | None = None
        self._said: set[str] = set()

    @property
    def ids(self) -> list[str]:
        return [job.listing.id for job in list(self._jobs.values())]

    def check(self) -> None:
        if self.error:
            raise self.error

    def has_ended(self, worker_name: str) -> bool:
        """SLURM changes a job's state before it sends a signal, so a fresh listing tells."""
        try:
            listings = {listing.id: listing for listing in self._controller.listings()}
        except Unavailable:
            return True  # the task is tried again, and judged then
        listing = listings.get(self._ids.get(job_of(worker_name), ""))
        return not (listing is None or listing.state == "RUNNING" or listing.has_ended_by_itself)

    def remedy(self) -> str:
        if self._outage:
            return f"SLURM says: {self._outage}. Try again later, or raise wait_seconds."
        listings = [job.listing for job in list(self._jobs.values())]
        if started := [listing for listing in listings if not listing.is_queued]:
            return f"SLURM job {started[0].id} has started. {self._sample.diagnosis(started[0].id)}"
        reasons = ", ".join(sorted({listing.reason for listing in listings})) or "None"
        return f"SLURM's reason for the wait is {reasons}. Raise wait_seconds, or ask for less."

    def step(self, load: Load) -> None:
        """Call it about once a second. It asks the controller far less often."""
        self._observe(load)
        wanted, now = self._wanted(), self._clock()
        pause = min(max((self._polled - self._changed) / 4, _FIRST_PAUSE), _LONGEST_PAUSE)
        is_due = now >= self._polled + pause
        try:
            if is_due and (self._jobs or self._is_unconfirmed or self._outage):
                self._poll()
                self._review()
                self._shrink(wanted)
            if self._keeps_failing():
                self._give_up_unless_one_runs()
            elif not (self._outage or self._is_unconfirmed):
                self._grow(wanted)
        except Unavailable as error:
            self._outage, self._polled = str(error), self._clock()
            self._say_once(f"SLURM is not available ({error}). The run keeps trying.")

    def disband(self) -> None:
        """Cancel every job, also one whose submission got no answer."""
        if self._is_unconfirmed:
            with suppress(Unavailable):
                self._adopt(self._controller.listings())
        self._cancel(list(self._jobs))

    def _observe(self, load: Load) -> None:
        now = self._clock()
        if self._load.workers.keys() - load.workers.keys():
            self._changed = now  # a job may have ended
        self._load = load
        for name in load.workers.keys() & self._jobs.keys():
            job = self._jobs[name]
            if not job.has_worked:
                job.has_worked = self._has_worked = True
                self._failures, self._retry_pause, self._next_submission = [], 0, now
            job.since = now
        for name, task, seconds in load.running:
            if self._sample.lifetime and seconds > self._sample.lifetime / 2:
                self._long_tasks[task].add(name)
                if len(self._long_tasks[task]) >= _JOBS_FOR_ONE_TASK:
                    raise ClusterLost(
                        f"The task {task} was started in {_JOBS_FOR_ONE_TASK} SLURM jobs, and "
                        "takes too long for their wall time. Raise walltime in [cluster.slurm]."
                    )

    def _wanted(self) -> int:
        """The number of jobs that gives each task a thread, at the recent peak of tasks."""
        now, needed = self._clock(), math.ceil(self._load.tasks / self._sample.threads)
        self._needs.append((now, needed))
        while self._needs[0][0] < now - _SURPLUS:
            self._needs.popleft()
        peak = max(jobs for _, jobs in self._needs)
        return min(max(peak, self._min_jobs), self._max_jobs)

    def _poll(self) -> None:
        listings = self._controller.listings()
        self._outage, self._polled = None, self._clock()
        self._adopt(listings)
        by_id = {listing.id: listing for listing in listings}
        for job in self._jobs.values():
            before = job.listing
            if before.id in by_id:
                job.listing = by_id[before.id]
            elif self._polled - job.since > _UNLISTED:
                job.listing = before._replace(state="COMPLETED")
            if job.listing.state != before.state:
                self._changed = self._polled
            if (job.listing.state, job.listing.reason) != (before.state, before.reason):
                job.since = self._polled

    def _adopt(self, listings: list[Listing]) -> None:
        """A job whose id never reached us is known by the path of its script."""
        for listing in listings:
            script = Path(listing.script)
            if script.parent == self._folder and script.stem not in self._ids:
                self._add(script.stem, listing)
        self._is_unconfirmed = False

    def _add(self, name: str, listing: Listing) -> None:
        self._changed = self._clock()
        self._jobs[name], self._ids[name] = _Job(listing, self._changed), listing.id

    def _review(self) -> None:
        waiting = []
        for name, job in list(self._jobs.items()):
            listing, age = job.listing, self._polled - job.since
            if listing.has_ended or (listing.state == "COMPLETING" and age > _DESERTED):
                del self._jobs[name]
                self._note_end(job)
            elif listing.failed_to_launch:
                self._cancel([name])
                self._note_failure(listing, "could not be launched")
            elif listing.is_queued:
                if age >= _QUEUED:
                    waiting.append(listing)
            elif listing.state == "RUNNING" and age > (_DESERTED if job.has_worked else _STARTING):
                self._cancel([name])
                self._note_failure(listing, f"ran for {age:.0f} s without a worker")
        self._note_waiting(waiting)

    def _note_end(self, job: _Job) -> None:
        listing, state = job.listing, job.listing.state
        if not job.has_worked and (listing.has_ended_by_itself or state in ("TIMEOUT", "DEADLINE")):
            self._note_failure(listing, f"ended as {state} before any of its workers joined")
        elif state not in ("COMPLETED", "COMPLETING"):
            say(f"SLURM job {listing.id} ended as {state}. Other jobs take over its work.")

    def _note_failure(self, listing: Listing, what: str) -> None:
        where = f" on {listing.node}" if listing.node else ""
        event = f"SLURM job {listing.id}{where} {what}."
        self._failures.append((listing, event))
        self._back_off()
        if self._load.workers:
            say(f"{event} Its log is {self._sample.log(listing.id)}.")

    def _keeps_failing(self) -> bool:
        most = _FAILURES_LATER if self._has_worked else _FAILURES_AT_FIRST
        return len(self._failures) >= most and not self._load.workers

    def _give_up_unless_one_runs(self) -> None:
        if all(job.listing.state != "RUNNING" for job in self._jobs.values()):
            listing, event = self._failures[-1]
            diagnosis = self._sample.diagnosis(listing.id)
            raise self._fatal(f"{len(self._failures)} jobs in a row failed. {event} {diagnosis}")

    def _note_waiting(self, waiting: list[Listing]) -> None:
        if waiting and sum(listing.is_hopeless for listing in waiting) == len(self._jobs):
            raise self._fatal(
                f"SLURM job {waiting[0].id} can never start, and has no log: SLURM's reason is "
                f"{waiting[0].reason}. Fit walltime, cores, memory, queue and account in "
                f"[cluster.slurm] to the limits of the partition {waiting[0].partition}. "
                f"{SEE_SCRIPT}"
            )
        for reason, count in Counter(listing.reason for listing in waiting).items():
            if reason != "None":
                jobs = "1 job is" if count == 1 else f"{count} jobs are"
                hint = " `scontrol release` frees a held job." if "Held" in reason else ""
                self._say_once(f"{jobs} queued. SLURM's reason is {reason}.{hint}", topic=reason)

    def _shrink(self, wanted: int) -> None:
        """Give back jobs without workers first, the newest first, and never a busy one."""
        idle = [name for name in reversed(self._jobs) if name not in self._load.busy]
        idle.sort(
            key=lambda name: (name in self._load.workers, not self._jobs[name].listing.is_queued)
        )
        surplus = idle[: max(len(self._jobs) - wanted, 0)]
        if addresses := [a for name in surplus for a in self._load.workers.get(name, [])]:
            self._retire(addresses)
        self._cancel(surplus)

    def _grow(self, wanted: int) -> None:
        for _ in range(min(wanted - len(self._jobs), _SUBMISSIONS_AT_ONCE)):
            if self._clock() < self._next_submission:
                return
            try:
                self._submit()
            except Refused as error:
                self._is_unconfirmed = False
                self._back_off()
                if not self._jobs:
                    raise self._fatal(
                        f"sbatch refuses the job: {error}. Check queue, account, cores, memory "
                        f"and walltime in [cluster.slurm]. {SEE_SCRIPT}"
                    ) from error
                self._say_once(f"sbatch refuses further jobs: {error}. The run uses those it has.")

    def _submit(self) -> None:
        self._submissions += 1
        name = f"job{self._submissions}"
        file = self._folder / f"{name}.sh"
        file.write_text(self._script(name).text, "utf-8")
        self._is_unconfirmed = True
        try:
            job_id = self._controller.submit(file)
        except Unavailable:
            self._next_submission = self._clock() + _LONGEST_PAUSE
            raise
        self._is_unconfirmed = False
        self._add(name, Listing(job_id, "PENDING"))
        self._polled = self._clock()
        self._next_submission = self._polled + self._retry_pause

    def _cancel(self, names: list[str]) -> None:
        self._controller.cancel([self._jobs[name].listing.id for name in names])
        for name in names:
            del self._jobs[name]

    def _back_off(self) -> None:
        self._retry_pause = min(max(2 * self._retry_pause, _FIRST_PAUSE), _LONGEST_RETRY)
        self._next_submission = self._clock() + self._retry_pause

    def _fatal(self, message: str) -> ClusterError:
        """Once a job has brought a worker the settings are sound, so the cluster is just lost."""
        return (ClusterLost if self._has_worked else ClusterError)(message)

    def _say_once(self, message: str, topic: str | None = None) -> None:
        if (topic or message) not in self._said:
            self._said.add(topic or message)
            say(message)
