"""Fan the paper's experiments out on a cluster, and write their tables and plots."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from backtest.errors import InputError, RunStopped
from backtest.market.forms import IndexForm
from backtest.market.index import read_index
from backtest.paper import printed
from backtest.paper.experiments import ExperimentSize, tasks
from backtest.paper.plots import controls_plot, example_plot
from backtest.paper.side_by_side import estimates_table, tables
from backtest.store.disk import replacing
from backtest.store.location import Location, reaching
from backtest.study.index_estimates import estimate
from backtest.study.settings.clusters import Cluster
from cluster.dispatch import Job, cause_of, fan_out
from cluster.progress import Progress
from cluster.workers import Workers

_HEADING = "# Cohen and Tegnér (2018), reproduced"
_ESTIMATES = "Estimates, on"
_TABLES, _PLOTS = "tables.md", ("example.png", "controls.png")


def reproduce(
    size: ExperimentSize, index: Path | None, out: Path, cluster: Cluster, overwrite: bool = False
) -> str:
    """Returns the tables, as Markdown."""
    opening = (
        f'{_HEADING}\n\n"ours" uses the paper\'s method with {size.paths:,} paths, '
        f"{size.example_repetitions} repetitions of Example 1 and {size.accuracy_repetitions} for "
        "bias and RMSE. The paper: 100,000, 50 and 100. Converged bounds are from the PDE solver.\n"
    )
    estimates, folder = _sections(_estimates(index) if index else {}), Location(out)
    with reaching(folder):
        _claim(out, opening, estimates, overwrite)
    with cluster.checked_workers() as workers:
        results = _run(workers, tasks(size))

    text = opening + _sections(tables(results)) + estimates
    plots = example_plot(results["example"]), controls_plot(results["controls"][0])
    with reaching(folder):
        (folder / _TABLES).write(text.encode())
        for name, plot in zip(_PLOTS, plots, strict=True):
            with replacing(out / name) as draft:
                plot.savefig(draft, format="png", dpi=120)
    return text


def _sections(titled: Mapping[str, pd.DataFrame]) -> str:
    return "".join(f"\n## {title}\n\n{_markdown(table)}\n" for title, table in titled.items())


def _estimates(index: Path) -> dict[str, pd.DataFrame]:
    table = read_index(index, IndexForm()).table
    sample = table[table["date"].between(*printed.SAMPLE)]
    if len(sample) < len(table) / 10:  # another period's index
        sample = table
    as_the_paper = partial(
        estimate, sample, likelihood="euler", errors="information", form={"overnight": False}
    )
    fits = as_the_paper(sampling="daily"), as_the_paper(sampling="paper"), as_the_paper()
    title = (
        f"{_ESTIMATES} {fits[0].start} to {fits[0].end} (printed: {' to '.join(printed.SAMPLE)})"
    )
    return {title: estimates_table(*fits)}


def _claim(out: Path, opening: str, estimates: str, overwrite: bool) -> None:
    """Only a reproduction of the same size, without other estimates, is replaced unasked."""
    earlier = (Location(out / _TABLES).read() or b"").decode(errors="replace").replace("\r", "")
    is_same = earlier.startswith(opening) and (
        f"## {_ESTIMATES}" not in earlier or bool(estimates and earlier.endswith(estimates))
    )
    taken = [name for name in (_TABLES, *_PLOTS) if (out / name).exists()]
    if taken and not (is_same or overwrite):
        raise InputError(
            f"{out / taken[0]} exists and is not of this reproduction. Give another --out, or "
            "--overwrite to replace it."
        )
    out.mkdir(parents=True, exist_ok=True)
    if not os.access(out, os.W_OK):
        raise InputError(f"{out} cannot be written to. Give another --out.")


def _run(workers: Workers, work: Mapping[str, Sequence[Callable[[], Any]]]) -> dict[str, list[Any]]:
    jobs = [
        Job(kind=kind, name=f"{kind} {n}", function=task)
        for kind, group in work.items()
        for n, task in enumerate(group)
    ]
    with Progress() as progress:
        progress.move("Experiments", "tasks", total=len(jobs))
        for job in fan_out(workers, jobs):
            if job.error:
                raise RunStopped(f"The task {job.name} failed: {cause_of(job.error)}")
            progress.move("Experiments", "tasks", done=1)
    return {kind: [job.result for job in jobs if job.kind == kind] for kind in work}


def _markdown(table: pd.DataFrame) -> str:
    labels = table.index.to_frame().map(lambda v: v if isinstance(v, str) else f"{v:g}")
    cells = pd.concat([labels, table.map(lambda v: "" if pd.isna(v) else f"{v:.4f}")], axis=1)
    columns = []
    for name, column in cells.items():
        width = max(len(str(name)), *map(len, column))
        pad = str.ljust if name in labels else str.rjust
        rule = pad("-" if name in labels else ":", width, "-")
        columns.append([pad(str(name), width), rule, *(pad(cell, width) for cell in column)])
    return "\n".join(f"| {' | '.join(row)} |" for row in zip(*columns, strict=True))
