"""Take in the outcomes of a run's dates, and save and show them as they come."""

import time
from collections.abc import Iterable
from typing import Any

from backtest.store.folder import RESULTS
from backtest.store.lock import Lock
from backtest.store.manifest import write_manifest
from backtest.store.result_store import Results
from backtest.study.live import LiveView
from backtest.variables import Status
from cluster.board import page_link, show
from cluster.fan_out import Job, fan_out
from cluster.progress import Progress
from cluster.workers import Workers

_SECONDS_BETWEEN_SAVES = 1.0
_SHARE_SPENT_SAVING = 0.05


def collect(
    workers: Workers, jobs: Iterable[Job], results: Results, lock: Lock, manifest: dict[str, Any]
) -> None:
    """However this ends, what has arrived is saved."""
    folder, failures = lock.folder, manifest["failures"]
    view = page_link(workers.client) and LiveView(str(folder), results, manifest["warnings"])
    recorded, next_save = len(failures), 0.0

    def save() -> None:
        nonlocal recorded
        lock.confirm()
        if recorded < len(failures):
            write_manifest(folder, manifest)
            recorded = len(failures)
        results.save(folder / RESULTS)

    with Progress(len(results.with_status(Status.PENDING)), "dates") as progress:
        try:
            for outcomes in fan_out(workers, jobs):
                for outcome in outcomes:
                    if outcome.error:
                        failures[outcome.name] = outcome.error
                    status = Status.FAILED if outcome.error else Status.DONE
                    results.set(outcome.name, status, outcome.result)
                progress.advance(len(outcomes))
                if (start := time.monotonic()) > next_save:
                    save()
                    if view:
                        show(workers.client, view.board(progress.time_left))
                    spent = time.monotonic() - start
                    next_save = start + max(_SECONDS_BETWEEN_SAVES, spent / _SHARE_SPENT_SAVING)
        finally:
            save()
    if view:
        show(workers.client, view.board("finished"))
