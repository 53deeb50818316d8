"""One runner for a run, a sweep and a book's history.

A graph of tasks is told by a coroutine, which waits only where the next tasks depend on what
earlier ones have found. The graphs of a sweep's variants take turns in one runner.
"""

import types
from collections import Counter
from collections.abc import Callable, Coroutine, Generator, Iterable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

from backtest.errors import RunStopped
from backtest.store.location import Damaged
from backtest.store.parts import Cache, Part
from backtest.study.task import Stage, Task
from backtest.study.workers import WorkersOnDemand
from cluster.dispatch import Dispatcher, Place
from cluster.memory import return_free_memory
from cluster.progress import Progress, Throttle

T = TypeVar("T")

_FEW_HEAVY, _FEW_LIGHT = 2, 4  # tasks of a stage; for no more than these, no cluster is started


@types.coroutine
def next_round() -> Generator[None, None, None]:
    """Wait until some tasks have ended, or for a moment."""
    yield


class Runner:
    """Where workers cannot reach the files, a stage runs in this process, or is sent its data."""

    def __init__(self, workers: WorkersOnDemand) -> None:
        self.workers, self.chores = workers, Throttle(0.02)
        self.error: BaseException | None = None  # that has stopped all graphs
        self.tasks: dict[tuple[Cache, str], Task] = {}
        self.dispatcher = Dispatcher(workers.ready, self._place)
        self._unreached: set[str] = set()  # the kinds of task that failed to reach their files

    def run(self, coroutine: Coroutine[None, None, T]) -> T:
        tidying = Throttle(0.01)
        try:
            while True:
                try:
                    coroutine.send(None)
                except StopIteration as end:
                    return end.value
                for task in self.dispatcher.round():
                    assert isinstance(task, Task)
                    self._settle(task)
                if tidying.is_due:
                    with tidying:
                        return_free_memory()
        except BaseException as error:
            self.error = error
            raise
        finally:
            self.dispatcher.close()
            coroutine.close()

    def expect(self, heavy: int) -> None:
        """Start the cluster now, if so many heavy tasks need one."""
        if heavy > (_FEW_HEAVY if self.workers.can_wait else 0):
            self.workers.start_early()
            self.workers.ready()

    def discard(self, task: Task) -> None:
        """Remove a passing part's tables once nothing needs them."""
        is_free = task.is_done and not (task.claims or task.users or task.error)
        if is_free and task.stage.keeps != "parts":
            task.cache.remove_tables(task.result)

    def _place(self, task: Any) -> Place:
        is_heavy, workers = task.stage.is_heavy and task.weight, self.workers
        if workers.is_local or task.failed_need():
            return Place.HERE
        if task.kind in self._unreached:
            return Place.RELAYED if is_heavy else Place.HERE
        is_few = self.dispatcher.backlog[task.kind] <= (_FEW_HEAVY if is_heavy else _FEW_LIGHT)
        can_wait = not workers.is_up and (not is_heavy or workers.can_wait)
        return Place.HERE if is_few and can_wait else Place.CLUSTER

    def _settle(self, task: Task) -> None:
        if task.place is Place.CLUSTER and task.lacked_files:
            self._unreached.add(task.kind)  # if the folder is at fault, the client will meet that
            self.dispatcher.add(task)
            return
        if isinstance(part := task.result, Part):
            task.result = Part(task.cache.place / part.key, part.files)
            if task.place is Place.RELAYED:
                task.result.save(part.files)
            task.result = task.result.with_summary()
            task.cache.add(task.result, task.stage.keeps)
        if task.stage.keeps == "parts" and not task.stays:
            task.arguments = ()  # they may be large, and it will not run again
        task.is_added = False
        while task.awaited_by:
            task.count(task.awaited_by.pop(), has_ended=True)
        for each in (task, *task.needs):
            self.discard(each)


class Graph:
    """One run's tasks, and their progress. Its parts go into `cache`."""

    def __init__(self, runner: Runner, cache: Cache, progress: Progress) -> None:
        self.runner, self.cache, self.progress = runner, cache, progress
        self._foreseen = Counter[str]()  # tasks that their bars count already, by kind

    def task(
        self,
        stage: Stage,
        name: str,
        key: Sequence[Any] | str,
        *arguments: Any,
        weight: int = 1,
        rows: int = 0,
        cache: Cache | None = None,
        is_valid: Callable[[Any], bool] | None = None,
    ) -> Task:
        """The `key` has all that the result depends on. The task runs only once it is started."""
        cache = cache or self.cache
        key = key if isinstance(key, str) else stage.key(*key)
        if (task := self.runner.tasks.get((cache, key))) is None:
            task = self.runner.tasks[cache, key] = Task(
                kind=stage.kind,
                name=name,
                stage=stage,
                key=key,
                arguments=arguments,
                cache=cache,
                weight=weight,
                rows=rows,
                is_valid=is_valid,
            )
            cache.keep(key, stage.keeps)
        task.claims += 1
        return task

    def start(self, *tasks: Task, with_tables: bool = True) -> None:
        """Start those that are not done, after whatever they need."""
        stack = [(task, with_tables, False) for task in reversed(tasks)]
        while stack:  # a chain of blocks is too long for recursion
            task, with_tables, has_needs = stack.pop()
            if self.progress in task.awaited_by or self.is_done(task, with_tables):
                continue
            if not has_needs:
                stack.append((task, with_tables, True))
                stack += [(need, need in task.reads, False) for need in reversed(task.needs)]
                continue
            task.awaited_by.append(self.progress)
            if self._foreseen[task.kind]:
                self._foreseen[task.kind] -= 1
            else:
                task.count(self.progress, has_ended=False)
            if not task.is_added:
                task.is_added = True
                self.runner.dispatcher.add(task)

    def foresee(self, stage: Stage, count: int) -> None:
        """Have the stage's bar count so many tasks that are yet to be started."""
        if more := count - self._foreseen[stage.kind]:
            self._foreseen[stage.kind] = count
            self.progress.move(stage.label, stage.unit, total=more)

    async def ended(self, *tasks: Task) -> None:
        self.start(*tasks)
        for task in tasks:
            while not task.is_done:
                await next_round()

    async def value(self, task: Task) -> Any:
        await self.ended(task)
        return task.value

    def release(self, *tasks: Task) -> None:
        """This graph will start nothing more that needs these tasks."""
        for task in tasks:
            task.claims -= 1
            self.runner.discard(task)

    def is_done(self, task: Task, with_tables: bool = True) -> bool:
        if not task.stage.version or task.error:
            return bool(task.error) or self.runner.dispatcher.has_result(task)
        if task.is_added:
            return False
        if not task.is_done:
            part = task.cache.find(task.key)
            if part is None or (task.is_valid and not task.is_valid(part.summary)):
                return False
            task.result, task.is_done = part, True
        return not with_tables or task.cache.has_tables(task.result)


async def together(coroutines: Iterable[Coroutine[None, None, None]], at_once: int) -> None:
    waiting, running = iter(coroutines), list[Coroutine[None, None, None]]()
    try:
        while True:
            while len(running) < at_once and (coroutine := next(waiting, None)):
                running.append(coroutine)
            if not running:
                return
            for coroutine in list(running):
                try:
                    coroutine.send(None)
                except StopIteration:
                    running.remove(coroutine)
            await next_round()
    finally:
        for coroutine in running:
            coroutine.close()


def repairing(attempt: Callable[[bool], T]) -> T:
    """If damage shows on the way, start once more: `attempt(True)` first searches for it."""
    with suppress(Damaged):
        return attempt(False)
    try:
        return attempt(True)
    except Damaged as error:
        raise RunStopped(str(error)) from error
