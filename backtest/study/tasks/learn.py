"""Learn: the bands that depend on earlier dates.

Only `smooth` and `learn` pass a state from block to block, and they see a fixed sample of each
date. `carry`, `view` and `apply` work on all quotes of a block, and wait for no later stage of
another block. The benchmarks use no model, so the variants of a sweep share them.
"""

import bisect
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from backtest.arrays import Columns, Ints, concatenated, taken
from backtest.bands import learning_bands
from backtest.bands.conformal import READS, model_view
from backtest.bands.declaration import Band
from backtest.bands.earlier_quotes import with_earlier_quotes
from backtest.bands.forecaster.days import packed, sample_of, unpacked
from backtest.bands.forecaster.online import LearningBlock
from backtest.bands.forecaster.surface import KEPT_DAYS, Surface, surfaces_of
from backtest.market.calendars import Calendar, recorded_calendar
from backtest.market.quote_table import PLAIN
from backtest.market.trading_days import day_numbers
from backtest.store import chunks
from backtest.store.manifest import Manifest
from backtest.store.parts import Cache, Output, Part, digest
from backtest.store.results import ResultStore
from backtest.study.planning.conversion import as_bands_know
from backtest.study.planning.selection import Limits
from backtest.study.runner import Graph
from backtest.study.settings.sections import Select
from backtest.study.task import Stage, Table, Task, read_all, read_each
from backtest.study.tasks.clean import Market, as_frame, as_table, sample_in, with_sample
from backtest.study.tasks.fit import Fits, fits_in
from backtest.study.tasks.plan import Block, OptionDate, dated_output, dated_tables
from backtest.study.tasks.write import Patch

_CONTRACT = ("date", "maturity", "kind", "strike")
_KEPT = [name for name in PLAIN if name != "kind"]
_KEPT += ["put", "known_before", "maturity", "variance", "basis"]


class Lesson(NamedTuple):
    """What a run's bands are learnt under."""

    levels: tuple[float, ...]
    select: Select  # its limits
    zero_dividend: bool
    calendar: Calendar

    @classmethod
    def of(cls, manifest: Manifest) -> "Lesson":
        study, attrs = manifest.study, manifest.attributes
        limits = {k: v for k, v in study["select"].items() if k in ("start", "kind", "days")}
        levels = attrs["level"], *attrs["further_levels"]
        zero_dividend = study["data"]["zero_dividend"]
        return cls(levels, Select(**limits), zero_dividend, recorded_calendar(attrs))

    def market(self, clean: Columns) -> Columns:
        """A clean block's quotes as `with_earlier_quotes` takes them."""
        if self.zero_dividend or "earlier_dividend" in clean:
            clean = as_table(as_bands_know(as_frame(clean), self.zero_dividend))
        outside = [np.full(clean["put"].size, False), *Limits(self.select)(clean).values()]
        return {name: clean[name] for name in _KEPT} | {"in_limits": ~np.any(outside, axis=0)}

    def block(self, quotes: Columns, surfaces: Part) -> LearningBlock:
        found = unpacked(Surface, surfaces.table("surfaces"))
        return LearningBlock(quotes, {s.number: s for s in found}, self.levels, self.calendar)


def smooth(lesson: Lesson, clean: Part, before: Part | None) -> Output:
    earlier = unpacked(Surface, before.table("surfaces")) if before else []
    surfaces = surfaces_of(lesson.market(sample_in(clean)), earlier, lesson.calendar)
    return Output(tables=[("surfaces", packed(surfaces))])


def carry(lesson: Lesson, cleans: list[Part], since: str, first: str, surfaces: Part) -> Output:
    """The block from `first` on. Its lead-in begins on the date `since`."""
    tables = (clean.table("quotes") for clean in cleans)
    recent = (taken(table, table["date"] >= np.datetime64(since)) for table in tables)
    market = concatenated(list(map(lesson.market, recent)))
    block, start = lesson.block(market, surfaces), market["date"].searchsorted(np.datetime64(first))
    quotes = with_earlier_quotes(market, int(start), block.surfaces, lesson.calendar)
    return Output(tables=with_sample(quotes))


def view(
    lesson: Lesson,
    carried: Part,
    surfaces: Part,
    inputs: list[Table],
    bounds: list[Table],
    fits: list[tuple[str, Part]] | None,
) -> Output:
    """What the model says of the selected quotes, which are the `row` of those carried."""
    market, results = carried.table("quotes", (*_KEPT, "then_basis")), {"row": np.zeros(0, int)}
    if inputs:
        results = read_all(inputs, (*_CONTRACT, *READS))
        results = {"row": _positions(results, market)} | _priced(results, inputs, bounds)
    quotes = taken(market, results["row"]) | dict.fromkeys(READS[:3], np.zeros(0)) | results
    variances = None if fits is None else fitted_variances(fits_in(fits)["variance"])
    columns = model_view(lesson.block(quotes, surfaces), variances)
    rows, sample = sample_of(market["date"]), {}
    for name, values in columns.items():  # the model has no view of the other quotes
        sample[name] = np.full(market["date"].size, np.nan)
        sample[name][results["row"]] = values
    columns |= {name: quotes[name] for name in ("row", "lower", "upper")}
    tables = [("quotes", columns), ("sample", taken(sample, rows))]
    return Output(tables=tables, is_flawed=any(table.source is None for table in bounds))


def learn(
    lesson: Lesson,
    bands: list[Band],
    carried: Part,
    surfaces: Part,
    viewed: Part | None,
    before: Part | None,
) -> Output:
    sample = lesson.block(sample_in(carried) | (viewed.table("sample") if viewed else {}), surfaces)
    tables = []
    for band in bands:
        assert band.learner
        memory = before.table(f"{band.name}-memory") if before else {}
        states, memory = band.learner.learn(sample, memory)
        tables += [(f"{band.name}-states", states), (f"{band.name}-memory", memory)]
    return Output(tables=tables)


def apply(
    lesson: Lesson,
    bands: list[Band],
    carried: Part,
    surfaces: Part,
    selected: Part | list[Table] | None,
    learnt: Part,
) -> Output:
    """`selected` is the model's view, or the rows of the results, or None for all quotes."""
    quotes = carried.table("quotes")
    if isinstance(selected, Part):
        viewed = selected.table("quotes")
        quotes = taken(quotes, viewed["row"]) | viewed
    elif selected:
        quotes = taken(quotes, _positions(read_all(selected, _CONTRACT), quotes))
    block, columns = lesson.block(quotes, surfaces), Columns()
    for band in bands:
        assert band.learner
        columns |= band.learner.apply(block, learnt.table(f"{band.name}-states"))
    return dated_output({k: chunks.to_raw(k, values) for k, values in columns.items()}, quotes, {})


SMOOTH = Stage("Learn", "smooth", smooth, version=1)
CARRY = Stage("Learn", "carry", carry, version=1, keeps="nothing")
VIEW = Stage("Learn", "view", view, version=1, keeps="nothing", takes_failures=True)
LEARN = Stage("Learn", "learn", learn, version=1)
APPLY = Stage("Learn", "apply", apply, version=1, keeps="nothing")
INDEX = "blocks/" + digest(SMOOTH.version, CARRY.version, LEARN.version)


class Learning:
    """Adds each block's tasks, in order. `lacking` gives the stored dates that lack some bands."""

    def __init__(
        self,
        graph: Graph,
        manifest: Manifest,
        market: Market,
        fits: Fits,
        lacking: Callable[[list[Band]], set[str]],
    ) -> None:
        self._graph, self._fits, self._lesson = graph, fits, Lesson.of(manifest)
        self._calibrates = manifest.attributes["source"] == "quotes"
        self._roles: dict[str, list[Band]] = {}
        for band in learning_bands(manifest.attributes):
            self._roles.setdefault(band.role, []).append(band)
        self.stale: dict[str, set[str]] = {}  # by band
        for bands in self._roles.values():
            self.stale |= dict.fromkeys((band.name for band in bands), lacking(bands))
        self._states: dict[str, list[Task]] = {role: [] for role in self._roles}
        self._applied: list[tuple[str, OptionDate, Table]] = []
        self._blocks, self._carried, self._surfaces = market.blocks, list[Task](), list[Task]()
        lesson, dates = self._lesson, [date for block in market.blocks for date in block.dates]
        settings = lesson.select.model_dump(), lesson.zero_dividend, lesson.calendar.checksum
        for block in market.blocks:
            first, before = block.dates[0], self._surfaces[-1] if self._surfaces else None
            key = settings[1:], block.content, before and before.key
            self._surfaces.append(graph.task(SMOOTH, first, key, lesson, block.part, before))
            since = lead_in_from(dates, block.known_before)
            cleans = [each.part for each in market.covering(since, first)]
            given = lesson, cleans, since, first, self._surfaces[-1]
            self._carried.append(graph.task(CARRY, first, (settings, given[-1].key), *given))

    def start(self, block: Block) -> None:
        graph, lesson, clean = self._graph, self._lesson, block.clean
        number, name = len(next(iter(self._states.values()))), clean.dates[0]
        carried, surfaces = self._carried[number], self._surfaces[number]
        dates = [date for date in block.dates if date.date >= name]
        inputs, counts = [date.inputs for date in dates], {date.date: date.count for date in dates}
        for role, bands in self._roles.items():
            viewed = self._view(block, dates, carried, surfaces) if role == "forecast" else None
            before = self._states[role][-1] if self._states[role] else None
            methods = [(band.name, band.method) for band in bands]
            key = lesson.levels, methods, *(each and each.key for each in (carried, viewed, before))
            learnt = graph.task(LEARN, name, key, lesson, bands, carried, surfaces, viewed, before)
            self._states[role].append(learnt)
            graph.start(learnt)
            if wanted := [d for d in dates if d.is_new or d.date in self.stale[bands[0].name]]:
                selected = viewed or (None if counts == clean.part.summary["counts"] else inputs)
                quoted = [[date.checksums[k] for k in _CONTRACT] for date in dates]
                given = lesson, bands, carried, surfaces, selected, learnt
                applied = graph.task(APPLY, name, (learnt.key, quoted), *given)
                graph.start(applied)
                tables = dated_tables(applied, counts)
                self._applied += [(role, date, tables[date.date]) for date in wanted]
            if viewed:
                graph.release(viewed)
        graph.release(carried)

    def patches(self, store: ResultStore) -> list[Patch]:
        names = {
            role: frozenset(name for band in bands for name in store.groups[band.name])
            for role, bands in self._roles.items()
        }
        return [Patch(date, table, names[role]) for role, date, table in self._applied]

    async def save_index(self, own: Cache) -> None:
        """Record each block's parts for `conformal_band`. A variant of a sweep gets copies."""
        for states in self._states.values():
            await self._graph.ended(*states)
        index, forecasts = [], self._states.get("forecast", ())
        for block, surfaces, learnt in zip(self._blocks, self._surfaces, forecasts, strict=False):
            parts = block.part, await self._graph.value(surfaces), learnt.value
            index.append([block.dates, *(part.key for part in parts)])
            for part in parts:
                own.adopt(part)
        own.put(INDEX, index)

    def _view(self, block: Block, dates: list[OptionDate], carried: Task, surfaces: Task) -> Task:
        first, last = block.clean.dates[0], block.clean.dates[-1]
        fits, fitted = self._fits.needed_by(first, last) if self._calibrates else (None, "")
        rows = [date.inputs for date in dates], [date.bounds for date in dates]
        key = carried.key, fitted, [date.key for date in dates]
        return self._graph.task(VIEW, first, key, self._lesson, carried, surfaces, *rows, fits)


def fitted_variances(by_date: pd.Series) -> dict[int, float]:
    return dict(zip(day_numbers(by_date.index.to_numpy("M8[s]")).tolist(), by_date, strict=True))


def lead_in_from(dates: list[str], known_before: str) -> str:
    """The first day whose quotes bear on a date that knows those before `known_before`."""
    last_known = dates[max(bisect.bisect_left(dates, known_before) - 1, 0)]
    return str(np.datetime64(last_known) - KEPT_DAYS)


def _priced(results: Columns, inputs: list[Table], bounds: list[Table]) -> Columns:
    """The columns `READS`. Those of the bounds are NaN on a date that has failed."""
    priced, tables = read_each([table for table in bounds if table.source], READS[:3]), []
    for own, table in zip(inputs, bounds, strict=True):
        blank = np.full(own.rows.stop - own.rows.start, np.nan)
        tables.append(next(priced) if table.source else dict.fromkeys(READS[:3], blank))
    return {name: results[name] for name in READS if name in results} | concatenated(tables)


def _positions(results: Columns, market: Columns) -> Ints:
    """The row in the market of each raw row of the results."""
    if results["date"].size == market["date"].size:
        return np.arange(market["date"].size)
    raw = {"date": chunks.to_raw("date", market["date"]), "kind": 1 + market["put"].view(np.int8)}
    ours, theirs = (pd.DataFrame({k: t[k] for k in _CONTRACT}) for t in (results, market | raw))
    return ours.merge(theirs.reset_index(), on=list(_CONTRACT))["index"].to_numpy()
