"""A whole run, as one graph: read, clean, fit, plan, price, learn, write, reduce and report.

The client waits only for summaries, with a row a date, on which the next tasks depend.
"""

from typing import NamedTuple

from backtest.analysis.overview import Overview
from backtest.store.paths import PATHS, Slots, slots, stored_slots
from backtest.study.folder import RunFolder
from backtest.study.planning.path_plan import check_disk, planned_layout, reusable_paths
from backtest.study.runner import Graph, next_round
from backtest.study.tasks.clean import clean_blocks
from backtest.study.tasks.fit import Fits
from backtest.study.tasks.learn import Learning
from backtest.study.tasks.plan import Plan
from backtest.study.tasks.price import Priced, Pricing
from backtest.study.tasks.read import read_inputs
from backtest.study.tasks.reduce import Reduction
from backtest.study.tasks.write import DESCRIBE, Writing, bounds_patches, input_patches
from cluster.progress import say


class Outcome(NamedTuple):
    overview: Overview | None  # from the report, if there is a new one
    new_dates: list[str]  # that were priced into a folder that already had results


async def run_graph(graph: Graph, folder: RunFolder, known: dict[str, Priced]) -> Outcome:
    """`known` has the dates that the variants of a sweep have priced."""
    study, store, place = folder.study, folder.store, folder.place
    inputs = await read_inputs(graph, study, folder.calendar, folder.record.quote_files)
    market = await clean_blocks(graph, study, inputs)
    fits = Fits(graph, study, market, place, folder.manifest.attributes)
    plan = Plan(graph, study, market, fits, store.given)
    await folder.accept(market, plan)

    pricing = Pricing(graph, study, known)
    learning = Learning(graph, folder.manifest, market, fits, folder.lacking)
    paths = Slots()
    if folder.old.last_date or study.engine.path_shape or study.solver.cross_check:
        paths = await _whole_plan(graph, folder, plan, pricing)
        folder.make_room(learning.stale)
    for block in plan.blocks:
        await folder.lay_out(plan, block)
        await pricing.start(block)
        learning.start(block)

    folder.announce(plan, pricing.to_do)
    pricing.announce_if_slow()
    await graph.ended(*fits.tasks.values())
    given = place, study.without_tables(), folder.manifest.attributes, folder.horizons(plan)
    described = graph.task(DESCRIBE, "axes", [str(place)], *given, fits.table())
    graph.start(described)
    await Writing(graph, store, input_patches(store, folder.dates)).run()
    await graph.value(described)
    folder.commit(market, plan)

    reduction = Reduction(graph, store, folder.cache)
    patches = bounds_patches(store, folder.dates, folder.unmarked) + learning.patches(store)
    await Writing(graph, store, patches).run(reduction.start_up_to)
    pricing.offer(store, paths)
    await learning.save_index(folder.cache)

    overview = page = None
    if folder.finish(market) or not folder.sweep:
        overview, page = reduction.start_report(1 if folder.sweep else graph.runner.workers.slots)
        await next_round()  # the workers begin while this process tidies
    folder.tidy()
    await graph.ended(*reduction.blocks, *reduction.closed)
    new = [date.date for date in pricing.to_do] if folder.had_results else []
    if not (overview and page):
        return Outcome(None, new)
    await graph.value(page)
    return Outcome(overview.value, new)


async def _whole_plan(graph: Graph, folder: RunFolder, plan: Plan, pricing: Pricing) -> Slots:
    """Pricing waits for every block's plan only where it must. Returns the places of the paths.

    Paths must fit on the disk, the cross-check is a sample of all quotes, and stored bounds that
    still serve must be copied before their rows are cut off.
    """
    study, store = folder.study, folder.place / PATHS
    for block in plan.blocks:
        await folder.lay_out(plan, block)
    paths, reused = {}, reusable_paths(study, plan.horizons) if study.solver.paths_from else {}
    if study.stores_paths:
        layout = planned_layout(study, folder.horizons(plan))
        paths = slots(layout, store)
        folder.check_paths(layout)
    stored = {horizon: slot for horizon, slot in paths.items() if folder.keeps(horizon[0])}
    if folder.cut is not None:
        stored |= {k: slot for k, slot in stored_slots(store).items() if not folder.keeps(k[0])}
    pricing.expect([block.summary for block in plan.blocks], paths, reused)
    pricing.offer(folder.store, stored)
    for block in plan.blocks:
        pricing.add(block)
    if study.stores_paths:
        check_disk(folder.place, layout, {date.date for date in pricing.to_do})
    if reused:
        say(f"The paths of {len(reused):,} of the dates and expiries are read, and not simulated.")
    graph.runner.expect(len(pricing.to_do))  # a cluster that is refused must change nothing
    graph.start(*pricing.copies)
    for task in pricing.copies:
        await graph.value(task)
    return paths
