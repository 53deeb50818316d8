"""How far each stage is. A run notes that in `run.cache`, for `backtest view`."""

from collections.abc import Iterable, Sequence
from typing import Any

from backtest.bands import learning_bands
from backtest.store.cache import Cache, pack
from backtest.store.follower import Follower
from backtest.store.location import Location
from backtest.variables import Status
from cluster.progress import Stage

RUNNING, PRICED, FINISHED, STOPPED = "running", "pricing finished", "finished", "stopped"
_KEY = "progress"
# A stage is over once one of a later step has begun.
_STEPS = {"Ingest": 0, "Fit": 1, "Plan": 2, "Price": 3, "Learn": 3, "Reduce": 3, "Report": 4}


def write_stages(folder: Location, stages: Iterable[Stage]) -> None:
    Cache(folder).put(_KEY, pack({}, list(stages)))


def remove_stages(folder: Location) -> None:
    Cache(folder).remove(_KEY)


def read_stages(folder: Location) -> list[Stage]:
    """A killed run leaves its note, so believe it only while the folder is held."""
    entry = Cache(folder).get(_KEY)
    return [Stage(*fields) for fields in entry.account()] if entry else []


def stored_stages(run: Follower, fitted: int, has_ended: bool) -> list[Stage]:
    """The stages as far as the folder shows them, for a run that has left no note."""
    store, dates = run.store, run.store.dates
    if not dates:
        return [Stage("Fit", fitted, 0, "dates")] if fitted else []
    bands = [
        band for band in learning_bands(run.manifest["attributes"]) if band.name in store.groups
    ]
    ends = [band.lower for band in bands]
    ended = [date for date in dates if store.status[date] != Status.PENDING]
    learnt = sum(store.status[d] == Status.FAILED or store.ledger.has(d, ends) for d in ended)
    stages = [Stage("Price", len(ended), len(dates), "dates")]
    stages.append(Stage("Learn", learnt, len(dates), "dates"))
    if fitted:
        stages.append(Stage("Fit", fitted, fitted, "dates"))
    return [*stages, Stage("Report", 1, 1, "")] if has_ended else stages


def progress_of(stages: Sequence[Stage], state: str, calibrates: bool) -> dict[str, Any]:
    """The keys `state`, `stages` and `figures` of the page."""
    known = {stage.name: stage for stage in stages}
    step = max((_STEPS[name] for name in known), default=0)
    rows, under_way = [], []
    for name in (name for name in _STEPS if calibrates or name != "Fit"):
        stage = known.get(name)
        if state == FINISHED or _STEPS[name] < step or (stage and stage.done == stage.total):
            is_counted = stage and stage.unit and stage.done == stage.total > 0
            share, text = 1.0, _count(stage) if stage and is_counted else "done"
        elif stage:
            share = stage.done / stage.total if stage.total else 0.0
            text = "; ".join(filter(None, [stage.unit and _count(stage), stage.detail]))
            under_way.append(stage)
        else:
            share, text = 0.0, "not done" if state == STOPPED else "waiting"
        is_active = state == RUNNING and stage in under_way
        rows.append({"name": name, "share": share, "text": text, "is_active": is_active})

    figures = {"time left": state}
    if state == RUNNING:
        timed = [stage for stage in under_way if stage.seconds and stage.done]
        figures["time left"] = f"{timed[0].time_left} in {timed[0].name}" if timed else "unknown"
    if (priced := known.get("Price")) and priced.rows:
        figures["quotes a second"] = _rate(priced.rows / priced.seconds)
    return {"state": state, "stages": rows, "figures": figures}


def _count(stage: Stage) -> str:
    total = f" of {stage.total:,}" if stage.total else ""
    return f"{stage.done:,}{total} {stage.unit}"


def _rate(value: float) -> str:
    return f"{value:,.0f}" if value >= 10 else f"{value:.2g}"
