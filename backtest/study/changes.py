"""Whether a used folder can take a study: the same settings, and the same data on its dates."""

from typing import NamedTuple

from backtest.analysis.look_ahead import has_own_forward
from backtest.errors import InputError
from backtest.store.fits import FITS
from backtest.store.location import Location
from backtest.store.manifest import (
    COVERAGE,
    FORMAT_VERSION,
    MANIFEST,
    REPORT,
    RESULTS,
    SWEEP,
    History,
    InputRecord,
    Manifest,
)
from backtest.store.paths import PATHS
from backtest.store.results import ResultStore
from backtest.study.inputs.checksums import up_to
from backtest.study.settings.whole_study import Study, fit_settings, settings
from backtest.study.tasks.plan import Block, checksums_in
from backtest.study.tasks.read import Inputs
from backtest.variables import LABELS

OUTPUTS = (RESULTS, PATHS, COVERAGE, FITS, REPORT)
_REMEDY = "Give a new output folder, or remove this one."
_ROLES = ("quotes", "index", "rates", "dividends", "market")  # a change in one shows in the later
_MARKET = (*LABELS, "bid", "ask", "spot", "rate", "dividend")


class Change(NamedTuple):
    role: str
    date: str  # the first that differs; empty if the folder does not record its inputs by date


def earlier_run(folder: Location, study: Study) -> Manifest | None:
    """The manifest of this study's run in the folder, if there is one. Another's is refused."""
    if not (folder / MANIFEST).exists():
        if (folder / SWEEP).exists():
            raise InputError(f"{folder} holds a sweep, and this study has no [sweep]. {_REMEDY}")
        refuse_foreign_outputs(folder)
        return None
    old = Manifest.read(folder)
    if old.format_version < FORMAT_VERSION:
        raise InputError(
            f"{folder} has format {old.format_version}, which opens but cannot be continued. Run "
            "the study into a new output folder."
        )
    before, after = settings(old.study, old.input_sha256), study.identity
    if not old.last_date:  # nothing is planned yet, so only fits could be lost
        if not (folder / FITS).exists():
            return old
        before, after = fit_settings(before), fit_settings(after)
    changes = [
        f"{key} (was {_shown(before.get(key))}, now {_shown(after.get(key))})"
        for key in before | after
        if before.get(key) != after.get(key)
    ]
    if changes:
        raise InputError(
            f"{folder} holds another study, which differs in {', '.join(changes)}. To resume it, "
            "set the keys as they were. Or give a new output folder, or remove this one."
        )
    if old.last_date and has_own_forward(old.study, old.attributes):
        raise InputError(
            f"The run in {folder} priced each date at that date's own parity forward, which looks "
            f"ahead, so it cannot be continued. {_REMEDY}"
        )
    return old


def refuse_foreign_outputs(folder: Location) -> None:
    if clashes := [name for name in OUTPUTS if (folder / name).exists()]:
        raise InputError(f"{folder} holds {clashes[0]} of something else. Give another folder.")


def history_sums(history: History, last_date: str | None) -> dict[str, str]:
    return {role: up_to(last_date or "", checksums) for role, checksums in history.items()}


def with_archive(history: History, recorded: History) -> History:
    """What was recorded of the dates before the first quotes stands."""
    start = min(history["quotes"])
    archived = {
        role: {date: value for date, value in by_date.items() if date < start}
        for role, by_date in recorded.items()
        if role != "index"
    }
    return {role: archived.get(role, {}) | now for role, now in history.items()}


def first_change(old: Manifest, recorded: History, history: History) -> Change | None:
    """Only the dates up to the run's last count, unless its estimates use the whole index."""
    sums, changes = history_sums(history, old.last_date), []
    for role in (role for role in _ROLES if role in old.history_checksums):
        before, now = recorded.get(role), history[role]
        is_whole = role == "index" and old.study["model"].get("window") == "full"
        if before is None:
            if is_whole or old.history_checksums[role] != sums[role]:
                changes.append(Change(role, ""))
            continue
        dates = [date for date in before | now if before.get(date) != now.get(date)]
        if dates and (is_whole or min(dates) <= str(old.last_date)):
            changes.append(Change(role, min(dates)))
    return min(changes, key=lambda change: change.date, default=None)


def located(change: Change, study: Study, store: ResultStore, blocks: list[Block]) -> Change | None:
    """For a folder that has only the sums of its inputs: the first date whose rows differ.

    If the first dates are archived, the sums cannot agree, and the rows alone decide.
    """
    names, first = _MARKET if study.calibrates else store.given, blocks[0].clean.dates[0]
    stored = {date: [store.ledger.checksums[k].get(date) for k in names] for date in store.dates}
    planned = {
        date: [checksums_in(block.summary, date)[name] for name in names]
        for block in blocks
        for date in block.summary["counts"]
        if date <= str(store.manifest.last_date)
    }
    is_archived = min(stored, default=first) < first and change.role != "index"
    start = min(planned, default=first) if is_archived else ""
    dates = [d for d in stored | planned if d >= start and stored.get(d) != planned.get(d)]
    if not dates and (is_archived or study.model.window == "full"):
        return None
    return change._replace(date=min(dates, default=first))


def refusal(
    folder: Location, change: Change, old: Manifest, record: InputRecord, inputs: Inputs
) -> InputError:
    """It names the files that have changed, and that hold or held the date."""
    role, date = "quotes" if change.role == "market" else change.role, change.date
    before, files = old.input_sha256.get(role, {}), inputs.files.get(role, [])
    now = {file.sha256 for file in files} | {file.sha256 for file in inputs.quote_files.values()}
    causes = {f.name: f"in {f.name}" for f in files if f.sha256 not in before.values()}
    gone = (name for name, sha256 in before.items() if sha256 not in now and name not in causes)
    causes |= {name: f"since {name} is missing" for name in gone}
    holding = {name for name, file in record.quote_files.items() if file.first <= date <= file.last}
    holding |= {name for name, counts in inputs.counts.items() if date in counts}
    where = causes.get(min(causes, key=lambda name: name not in holding, default="")) or (
        f"though the files are the same: select.end was {old.study['select'].get('end', 'not set')}"
        ", or this release reads them more exactly"
    )
    return InputError(
        f"{folder} holds a run on other data: data.{role} has changed on {date}, {where}. Give "
        "--redo-changed, or redo_changed=True in Python, to compute again what that affects. Or "
        "give a new output folder."
    )


def _shown(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return "not set" if value is None else str(value)
