"""How far each stage is. A run notes that in `run.cache`, for `backtest view`."""

import json
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

from backtest.bands import learning_bands
from backtest.report.live.follower import Follower
from backtest.store.location import Location
from backtest.store.parts import CACHE
from backtest.variables import Status
from cluster.progress import Standing

RUNNING, FINISHED, STOPPED = "running", "finished", "stopped"
NOTE = f"{CACHE}/progress"
_STAGES = ("Read", "Clean", "Fit", "Plan", "Price", "Learn", "Write", "Reduce", "Report")


def write_stages(folder: Location, stages: Iterable[Standing]) -> None:
    (folder / NOTE).unsynced.write(json.dumps(list(stages)).encode())


def read_stages(folder: Location) -> list[Standing]:
    """A killed run leaves its note, so believe it only while the folder is held."""
    with suppress(ValueError, TypeError):
        return [Standing(*fields) for fields in json.loads(folder.read(NOTE) or b"")]
    return []


def stored_stages(run: Follower, fitted: int) -> list[Standing]:
    """The stages as far as the folder shows them, for a run that has left no note."""
    store, dates = run.store, run.store.dates
    stages = [Standing("Fit", "dates", fitted, fitted if dates else 0)] if fitted else []
    if not dates:
        return stages
    bands = learning_bands(run.manifest.attributes)
    ends = [band.lower for band in bands if band.name in store.groups]
    ended = [date for date in dates if store.status(date) != Status.PENDING]
    learnt = sum(store.status(d) == Status.FAILED or store.ledger.has(d, ends) for d in ended)
    counts = {"Price": len(ended), "Learn": learnt}
    return stages + [Standing(name, "dates", done, len(dates)) for name, done in counts.items()]


def progress_of(stages: Sequence[Standing], state: str, is_fitted: bool) -> dict[str, Any]:
    """The keys `state`, `stages` and `figures` of the page.

    A stage without a bar has had nothing to do if a later one has a bar.
    """
    known = {stage.name: stage for stage in stages}
    last = max(map(_STAGES.index, known), default=0)
    rows, under_way = [], []
    for number, name in enumerate(_STAGES):
        stage = known.get(name)
        if name == "Fit" and not is_fitted:
            continue
        if stage and stage.done != stage.total and state != FINISHED:
            share, text = stage.done / stage.total if stage.total else 0.0, _count(stage)
            under_way.append(stage)
        elif stage or state == FINISHED or number < last:
            share, text = 1.0, _count(stage) if stage and stage.total > 1 else "done"
        else:
            share, text = 0.0, "not done" if state == STOPPED else "waiting"
        is_active = state == RUNNING and stage in under_way
        rows.append({"name": name, "share": share, "text": text, "is_active": is_active})

    figures = {"time left": state}
    if state == RUNNING:
        timed = [stage for stage in under_way if stage.seconds and stage.done]
        figures["time left"] = f"{timed[0].time_left} in {timed[0].name}" if timed else "unknown"
    if (priced := known.get("Price")) and priced.rows:
        rate = priced.rows / priced.seconds
        figures["quotes a second"] = f"{rate:,.0f}" if rate >= 10 else f"{rate:.2g}"
    return {"state": state, "stages": rows, "figures": figures}


def _count(stage: Standing) -> str:
    total = f" of {stage.total:,}" if stage.total else ""
    return f"{stage.done:,}{total} {stage.unit}"
