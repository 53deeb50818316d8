"""A sweep in words: at its end, and on the way."""

import shlex
import textwrap
from collections.abc import Mapping
from typing import Any

from backtest.cli.summary import aligned, state_text
from backtest.errors import InputError
from backtest.messages import counted
from backtest.report.variant_ranks import standings, variants_warnings
from backtest.results.sweep import Sweep, open_sweep
from backtest.store.location import Location, reaching
from backtest.store.lock import holder
from backtest.store.manifest import MANIFEST, Listing


def summary(sweep: Sweep) -> str:
    ranked, notes = standings(sweep)
    lines = [f"Warning: {warning}" for warning in variants_warnings(sweep)]
    for standing in ranked:
        table = standing.table()
        rows = [[name, *(value for value, _ in cells)] for name, cells in table.rows]
        lines += ["", f"{standing.title}. Width and score are in basis points of the spot.", ""]
        lines += [*aligned([table.header, *rows]), ""]
        lines += [textwrap.fill(sentence, 100) for sentence in standing.sentences()]
    lines += ["", *notes, f"The variants' runs and report.html are in {sweep.folder}."]
    return "\n".join(lines).strip()


def failure_lines(sweep: Sweep) -> list[str]:
    lines = [f"{name} failed: {cause}" for name, cause in sweep.failures.items()]
    lines += [
        f"{name}: {counted(len(run.failures), 'date')} failed, which no variant's rank includes."
        for name, run in sweep.runs.items()
        if run.failures
    ]
    return [*lines, "The same command tries them again."] if lines else []


def no_page(folder: Location) -> InputError:
    """The error of `backtest view`. Its example is a variant that has begun, if any has."""
    with reaching(folder):
        variants = [folder / listed.folder for listed in Listing.read(folder).variants.values()]
        example = next((each for each in variants if (each / MANIFEST).exists()), variants[0])
    return InputError(
        f"{folder} holds a sweep, and the page shows one run. Give a variant's folder, as in "
        f"`backtest view {shlex.quote(str(example))}`. For all variants, use `backtest status` or "
        "`backtest report`."
    )


def status(folder: Location) -> dict[str, Any]:
    with reaching(folder):
        running = holder(folder)
    sweep = open_sweep(folder.address)
    return {
        "folder": str(folder),
        "state": "running" if running else "stopped" if sweep.failures else "finished",
        "holder": running and str(running),
        "finished": list(sweep.runs),
        "failures": sweep.failures,
        "skipped": sweep.skipped,
    }


def status_text(status: Mapping[str, Any]) -> str:
    finished = len(status["finished"])
    variants = counted(finished + len(status["failures"]), "variant")
    lines = [f"{status['folder']}: {finished} of {variants} finished. {state_text(status)}"]
    lines += [f"{name}: {cause}" for name, cause in status["failures"].items()]
    lines += [f"Skipped {name}: {reason}" for name, reason in status["skipped"].items()]
    return "\n".join(lines)
