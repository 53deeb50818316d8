"""A date whose task is the same as in an earlier run of a sweep is copied, and not priced again."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from backtest.arrays import Columns
from backtest.engines.interface import PathFile
from backtest.store.cache import digest
from backtest.store.excerpt import Excerpt
from backtest.study.task import DateTask
from cluster.fan_out import Job


@dataclass(frozen=True)
class CopyTask:
    results: Excerpt
    paths: list[tuple[PathFile, PathFile]]  # from, and to
    variables: tuple[str, ...]  # of the paths

    def fetched(self) -> "CopyTask":
        return replace(self, results=self.results.fetched())


class PricedBefore:
    def __init__(self) -> None:
        self._dates: dict[str, tuple[Excerpt, Mapping[int, PathFile]]] = {}

    def add(self, task: DateTask, results: Excerpt) -> None:
        if task.write_to or _key(task) not in self._dates:
            self._dates[_key(task)] = results, task.write_to

    def copy_job(self, date: str, task: DateTask) -> Job | None:
        """None unless an earlier run has the task's results, and any paths that it would write."""
        if not (self._dates and (found := self._dates.get(_key(task)))):
            return None
        results, stored = found
        if task.write_to.keys() - stored.keys():
            return None
        paths = [(stored[life], slot) for life, slot in task.write_to.items()]
        variables = shape.variables if (shape := task.engine.path_shape) else ()
        return Job("date", date, copy_date, CopyTask(results, paths, variables))


def copy_date(task: CopyTask) -> Columns:
    for source, target in task.paths:
        target.write(source.read(task.variables))
    return {name: values for name, values in task.results.read().items() if name != "status"}


def _key(task: DateTask) -> str:
    """A digest of all that the task's results depend on."""
    solved = task.model, task.ellipsoid, task.further, task.engine, task.seed, task.checked
    return digest(task.quotes.checksums, repr(solved))
