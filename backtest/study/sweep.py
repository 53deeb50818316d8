"""A sweep: the union of its variants' graphs, each with an ordinary run folder."""

import hashlib
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial

import xarray as xr
from distributed import Client

from backtest.errors import InputError, RunStopped
from backtest.messages import counted
from backtest.report.live.broadcast import Broadcast, SweepPage
from backtest.report.writing import write_sweep_report
from backtest.results.sweep import Sweep, open_sweep
from backtest.store.location import Damaged, Location
from backtest.store.lock import Lock, locked
from backtest.store.manifest import MANIFEST, REPORT, SWEEP, Listed, Listing, Manifest
from backtest.store.parts import CACHE, Cache
from backtest.study import changes
from backtest.study.folder import InSweep, RunFolder
from backtest.study.graph import run_graph
from backtest.study.runner import Graph, Runner, together
from backtest.study.settings.variants import Combinations, Variant
from backtest.study.settings.whole_study import settings
from backtest.study.task import Stage
from backtest.study.tasks.price import Priced
from backtest.study.workers import WorkersOnDemand
from cluster.dispatch import cause_of
from cluster.progress import Progress, Standing, say

_AT_ONCE, _LONGEST_NAME = 16, 100


def rank(folder: Location) -> xr.Dataset | None:
    """Write the sweep's report, and return the ranking that it has made."""
    sweep = open_sweep(folder.address)
    write_sweep_report(sweep, folder)
    return vars(sweep).get("ranking")


RANK = Stage("", "rank", rank, None, is_urgent=True)


def run_sweep(
    sweep: Combinations, out: Location, client: Client | None, redo: bool, searches: bool
) -> Sweep:
    """A variant that fails stops no other. If all are refused as bad input, so is the sweep."""
    studies = [variant.study for variant in sweep.variants]
    with locked(out) as lock:
        out, earlier = lock.folder, _earlier_listing(lock.folder)
        listing = _listing(sweep, out, earlier)
        _announce(sweep, listing, out, earlier)
        listing.write(out)
        cache, page = Cache(out, searches), SweepPage(out, listing)
        probe = lock.permit.probe if any(study.stores_paths for study in studies) else None
        with (
            _restored_if_refused(lock, listing, earlier),
            WorkersOnDemand(studies[0].cluster, out, client, probe) as workers,
            workers.showing(page),
            Progress() as progress,
        ):
            runner = Runner(workers)
            variants = _Variants(Graph(runner, cache, progress), out, page, redo, searches)
            ranking = runner.run(variants.run(sweep.variants))
        if not page.failures:
            cache.remove_unused()
        finished = open_sweep(out.address)
    if ranking is not None:
        vars(finished)["ranking"] = ranking
    return finished


class _Variants:
    def __init__(
        self, graph: Graph, out: Location, page: SweepPage, redo: bool, searches: bool
    ) -> None:
        self._graph, self._out, self._page, self._listing = graph, out, page, page.listing
        self._redo, self._searches = redo, searches
        self._known: dict[str, Priced] = {}
        self._errors: list[Exception] = []

    async def run(self, variants: list[Variant]) -> xr.Dataset | None:
        """Begun variants go first, so that the others can copy their dates."""
        self._graph.progress.move("Sweep", "variants", total=len(variants))
        variants = sorted(variants, key=lambda each: not self._place(each).exists())
        await together(map(self._variant, variants), _AT_ONCE)
        if sum(isinstance(error, InputError) for error in self._errors) == len(variants):
            raise self._errors[0]
        return await self._graph.value(self._graph.task(RANK, "ranking", (), self._out))

    def _place(self, variant: Variant) -> Location:
        return Location(self._out.address) / self._listing.variants[variant.name].folder

    def _note(self, name: str, bar: Standing) -> None:
        """The sweep's own bars add up those of its variants."""
        before = self._page.note(name, bar)
        done, total = bar.done - before.done, bar.total - before.total
        self._graph.progress.move(bar.name, bar.unit, done=done, total=total)

    async def _variant(self, variant: Variant) -> None:
        runner, name, study = self._graph.runner, variant.name, variant.study
        sweep = InSweep(self._out, runner)
        try:
            with locked(self._place(variant)) as lock:
                own = Cache(lock.folder, self._searches)
                page = Broadcast(lock.folder, study.is_fitted)
                watchers = page.note, partial(self._note, name)
                with (
                    RunFolder(study, lock, own, self._redo, self._searches, sweep) as folder,
                    runner.workers.showing(page),
                ):
                    graph = Graph(runner, self._graph.cache, Progress(*watchers, is_shown=False))
                    outcome = await run_graph(graph, folder, self._known)
                own.remove_unused()
            self._page.finish(name, outcome.overview and outcome.overview.coverage)
        except Exception as error:
            if isinstance(error, Damaged) and not self._searches:
                raise
            self._errors.append(error)
            cause = str(error) if isinstance(error, InputError | RunStopped) else cause_of(error)
            self._listing.variants[name] = self._listing.variants[name]._replace(failure=cause)
            self._listing.write(self._out)
        self._graph.progress.move("Sweep", "variants", done=1)


def _earlier_listing(out: Location) -> Listing | None:
    if (out / SWEEP).exists():
        return Listing.read(out)
    if (out / MANIFEST).exists():
        raise InputError(
            f"{out} holds a single run, and this study is a sweep. Give another folder."
        )
    changes.refuse_foreign_outputs(out)
    return None


def _listing(sweep: Combinations, out: Location, earlier: Listing | None) -> Listing:
    """A variant keeps its folder when the sweep gains a key or spells a value in another way.

    A folder that holds another study is refused now, before any variant has run.
    """
    named = {name: each.folder for name, each in earlier.variants.items()} if earlier else {}
    spare, variants = {}, {}
    for folder in set(named.values()) - {named.get(variant.name) for variant in sweep.variants}:
        with suppress(InputError):
            spare[folder] = settings(Manifest.read(out / folder).study, ())
    for name, values, study in ((v.name, v.values, v.study) for v in sweep.variants):
        same = (f for f in sorted(spare) if spare[f] == settings(study.resolved(), ()))
        folder = named.get(name) or next(same, None) or _as_file_name(name)
        spare.pop(folder, None)
        changes.earlier_run(out / folder, study)
        variants[name] = Listed(folder, values, study.resolved()["select"].get("end"))
    title = sweep.variants[0].study.output.title or "A sweep of Heston price bounds"
    return Listing(title, variants, sweep.skipped)


def _as_file_name(name: str) -> str:
    """Safe on any file system, also one that ignores case."""
    safe = re.sub(r"[^a-z0-9=,._+-]+", "_", name.lower())[:_LONGEST_NAME].rstrip(".")
    return safe if safe == name else f"{safe}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def _announce(
    sweep: Combinations, listing: Listing, out: Location, earlier: Listing | None
) -> None:
    begun = sum((out / each.folder / MANIFEST).exists() for each in listing.variants.values())
    product = " x ".join(map(str, sweep.sizes))
    product += f" = {math.prod(sweep.sizes)}" if len(sweep.sizes) > 1 else ""
    say(
        f"Sweep: {product} {'combination' if math.prod(sweep.sizes) == 1 else 'combinations'}. "
        f"{counted(len(sweep.variants), 'variant')} will run"
        + (f", of which {counted(begun, 'resumes', 'resume')}." if begun else ".")
    )
    for name, reason in sweep.skipped.items():
        say(f"Skipped {name}: {reason}")
    kept = {each.folder for each in listing.variants.values()}
    for name, each in earlier.variants.items() if earlier else ():
        if each.folder not in kept and (out / each.folder).exists():
            say(f"{name} is no longer listed. Its folder stays, and it is not ranked.")


@contextmanager
def _restored_if_refused(lock: Lock, listing: Listing, earlier: Listing | None) -> Iterator[None]:
    """A sweep that is refused leaves the folder as it found it, unless a variant has work saved."""
    out = lock.folder
    try:
        yield
    except InputError:
        lock.revoke_permits()
        if earlier:
            earlier.write(out)
        elif not any((out / each.folder).exists() for each in listing.variants.values()):
            for name in (SWEEP, CACHE, REPORT):
                (out / name).remove()
        raise
