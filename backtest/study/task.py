"""A task of a run, and how it is carried out: on a worker, or in this process.

A task writes its output once, as a part under a key made from its inputs and its stage's version.
It is done if that part exists, and tasks with equal keys are one task.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from backtest.arrays import Columns, concatenated, taken
from backtest.errors import InputError, RunStopped
from backtest.store.location import Damaged, Location, is_io_error
from backtest.store.parts import Cache, Keeps, Part, digest
from backtest.store.results import StoredRows
from backtest.threads import one_thread
from cluster.dispatch import Job, Place, cause_of
from cluster.progress import Progress

_FLAWED = "-flawed"  # the ending of a part that no later run will find
_QUICK = -20  # the level of compression for tables that are soon removed


@dataclass(frozen=True)
class Stage:
    """Raise the `version` whenever a release changes what the `function` returns.

    A finished run `keeps` its parts, their summaries, or nothing. A stage without a version has no
    parts: its function returns its result.
    """

    label: str  # of its progress bar, if it has one
    kind: str  # on dask's dashboard, and in the cache
    function: Callable[..., Any]
    version: int | None
    keeps: Keeps = "parts"
    is_heavy: bool = False  # it needs the cluster, and is sent its data where that is necessary
    takes_failures: bool = False  # it runs with None for an input that has failed
    is_urgent: bool = False
    stays: bool = False
    unit: str = "tasks"  # of the tasks' weights

    def key(self, *inputs: object) -> str:
        return f"{self.kind}/{digest(self.version, *inputs)}"


@dataclass(eq=False, kw_only=True)
class Task(Job):
    """A call of the stage's function. Any tasks among the `arguments` become their results."""

    stage: Stage
    key: str
    arguments: tuple[Any, ...]
    cache: Cache
    weight: int  # on its progress bar
    rows: int
    is_valid: Callable[[Any], bool] | None  # of a summary, where a part rests on other files
    needs: Sequence["Task"] = ()
    reads: set["Task"] = field(default_factory=set)  # of its needs, those whose tables it reads
    claims: int = 0  # of the graphs that may yet start a task that needs it
    is_added: bool = False
    place: Place | None = None  # where it last ran
    awaited_by: list[Progress] = field(default_factory=list)  # one for each graph

    def __post_init__(self) -> None:
        needs: dict[Task, None] = {}

        def note(value: Any, table: str | None) -> None:
            if isinstance(value, Task):
                needs[value] = None
                if table is not None or value.stage.keeps != "summaries":
                    self.reads.add(value)

        _mapped(self.arguments, note)
        self.needs, self.stays, self.is_urgent = list(needs), self.stage.stays, self.stage.is_urgent

    @property
    def value(self) -> Any:
        """Its `Part`, or its function's result."""
        self.check()
        return self.result

    def check(self) -> None:
        """Raise if it has failed."""
        if self.error is None:
            return
        if isinstance(self.error, InputError) or self.lacked_files:
            raise self.error
        problem = f"The task {self.kind} of {self.name} failed: {cause_of(self.error)}."
        raise RunStopped(problem) from self.error

    @property
    def lacked_files(self) -> bool:
        """Whether it ended because it could not read or write them."""
        error = self.error
        return error is not None and (isinstance(error, Damaged | RunStopped) or is_io_error(error))

    @property
    def has_failed(self) -> bool:
        """By a fault of its own. If this process could not reach its files, that stops the run."""
        return bool(self.error) and not (self.place is Place.HERE and self.lacked_files)

    def failed_need(self) -> BaseException | None:
        errors = (need.error for need in self.needs if need.error)
        return None if self.stage.takes_failures else next(errors, None)

    def count(self, progress: Progress, *, has_ended: bool) -> None:
        label, unit = self.stage.label, self.stage.unit
        if label and self.weight and has_ended:
            progress.move(label, unit, done=self.weight, rows=self.rows)
        elif label and self.weight:
            progress.move(label, unit, total=self.weight)

    def bound(self, place: Place) -> Callable[..., Any]:
        self.place, numbers = place, {need: n for n, need in enumerate(self.needs)}
        if error := self.failed_need():
            raise error

        def sent(value: Any, table: str | None) -> Any:
            if isinstance(value, Task) and (place is not Place.RELAYED or value.stays):
                return _Input(numbers[value])
            value = value.result if isinstance(value, Task) else value
            if place is Place.RELAYED and isinstance(value, Part | StoredRows):
                return value.fetched(table)
            return Part(value.place) if isinstance(value, Part) else value

        call = self.stage, _mapped(self.arguments, sent), self.cache.place / self.key
        return partial(_execute, *call, place, not self.cache.has(self.key))

    def as_input(self) -> Any:
        return Part(self.result.place) if isinstance(self.result, Part) else self.result


@dataclass(frozen=True)
class Table:
    """Rows of a task's table, or of the stored results."""

    source: Any
    name: str = ""
    rows: slice = field(default_factory=lambda: slice(None))

    def read(self, columns: Collection[str] | None = None) -> Columns:
        return taken(self.source.table(self.name, columns), self.rows)


def read_each(tables: Iterable[Table], columns: Collection[str] | None = None) -> Iterator[Columns]:
    """Neighbours with one source share one reading of it."""
    last, whole = None, {}
    for table in tables:
        source = table.source.place if isinstance(table.source, Part) else id(table.source)
        if last != (source, table.name):
            last, whole = (source, table.name), table.source.table(table.name, columns)
        yield taken(whole, table.rows)


def read_all(tables: Iterable[Table], columns: Collection[str] | None = None) -> Columns:
    return concatenated(list(read_each(tables, columns)))


def resolved(value: Any) -> Any:
    """With each task that has ended replaced by its result."""
    return _mapped(value, lambda each, _: each.result if isinstance(each, Task) else each)


@dataclass(frozen=True)
class _Input:
    """Stands for the result of a task's need with this number."""

    number: int


def _mapped(value: Any, change: Callable[[Any, str | None], Any]) -> Any:
    """Change each item of nested lists and tuples. A table's source comes with the table's name."""
    if type(value) in (list, tuple):
        return type(value)([_mapped(item, change) for item in value])
    if isinstance(value, Table):
        return Table(change(value.source, value.name), value.name, value.rows)
    return change(value, None)


def _execute(
    stage: Stage,
    arguments: tuple[Any, ...],
    target: Location,
    place: Place,
    is_new: bool,
    *inputs: Any,
) -> Any:
    """dask runs a task again if its worker dies before the result is fetched. It is then found."""
    if place is Place.CLUSTER and (stage.version or not stage.is_heavy):
        target.confirm()  # it fails on a worker that cannot see the folder
        with suppress(Damaged):
            if stage.version and is_new:
                return Part(target).with_summary()
    arguments = _mapped(arguments, lambda v, _: inputs[v.number] if isinstance(v, _Input) else v)
    with one_thread():
        output = stage.function(*arguments)
        if not stage.version:
            return output
        if output.is_flawed or any(isinstance(v, Part) and v.key.endswith(_FLAWED) for v in inputs):
            target = target.with_ending(_FLAWED)
        level = 1 if stage.keeps == "parts" else _QUICK
        return Part.of(target, output, place is not Place.RELAYED, level)
