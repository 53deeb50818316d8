"""Go on in a used folder: keep what is done, unless the study or its past has changed."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from backtest.errors import InputError
from backtest.store.location import Location
from backtest.store.manifest import history_checksums
from backtest.store.result_store import Results
from backtest.study.settings.schema import Study
from backtest.study.settings.sections import is_files
from backtest.study.stages.plan import Plan
from backtest.variables import LABELS

_ROUNDING = 1e-9  # estimates differ in their last digits between machines
_REMEDY = "Give a new output folder, or remove this one."


def check_settings(folder: Location, old: dict[str, Any], study: Study) -> None:
    """Files count by their content, so they may have moved. The end may move on, too."""
    before = _settings(old["study"], old["input_sha256"])
    after = _settings(study.resolved(), [key for key, value in study.data if is_files(value)])
    changes = [
        f"{key} (was {before.get(key, 'not set')}, now {after.get(key, 'not set')})"
        for key in before | after
        if before.get(key) != after.get(key)
    ]
    if changes:
        differs = ", ".join(changes)
        raise InputError(f"{folder} holds another study, which differs in {differs}. {_REMEDY}")


def carry_over(
    folder: Location, old: dict[str, Any], stored: Results, plan: Plan, attrs: dict[str, Any]
) -> Results:
    """The plan's rows with the stored outputs. The plan may have grown, by later dates alone."""
    results, intact = Results.pending(plan.quotes, attrs), stored.intact()
    changed = [
        f"data.{key} has changed on or before {old['last_date']}"
        for key, checksum in history_checksums(plan, old["last_date"]).items()
        if checksum != old["history_checksums"][key]
    ]
    if difference := _first_difference(stored, intact, results):
        changed.append(difference)
    if changed:
        raise InputError(
            f"{folder} holds a run on other data: {'; '.join(changed)}. Only later dates can be "
            f"added to a run. {_REMEDY}"
        )
    count = min(len(stored), len(results))
    for name, column in results.columns.items():
        kept = intact[:count] if name in (*results.given, "input_checksum") else True
        np.copyto(column[:count], stored.columns[name][:count], where=kept)
    return results


def _settings(study: dict[str, dict[str, Any]], files: Iterable[str]) -> dict[str, object]:
    keys = {
        f"{name}.{key}": value for name, section in study.items() for key, value in section.items()
    }
    keys.pop("output.title", None)
    keys.pop("select.end", None)
    return keys | {f"data.{key}": "a file" for key in files}


def _first_difference(stored: Results, intact: np.ndarray, planned: Results) -> str | None:
    count, old, new = min(len(stored), len(planned)), stored.columns, planned.columns
    differs = {
        name: intact[:count] & ~_same(old[name][:count], new[name][:count]) for name in stored.given
    }

    def day(number: int) -> np.datetime64:
        return np.datetime64(int(number), "D")

    if (rows := np.flatnonzero(np.any(list(differs.values()), axis=0))).size:
        row = rows[0]
        date = day(min(old["date"][row], new["date"][row]))
        name = next(name for name in differs if differs[name][row])
        if name in LABELS:
            return f"other quotes are selected on {date}"
        return f"{name} on {date} was {old[name][row]:.10g} and is now {new[name][row]:.10g}"
    if intact[count:].any():
        return f"quotes are missing from {day(old['date'][count:][intact[count:]][0])} on"
    if 0 < count < len(planned) and new["date"][count] == new["date"][count - 1] and intact[-1]:
        return f"there are more quotes on {day(new['date'][count])}"
    return None


def _same(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    if old.dtype != float:
        return old == new
    return np.isclose(old, new, rtol=_ROUNDING, atol=0, equal_nan=True)


def all_versions(old: dict[str, Any], new: dict[str, Any]) -> dict[str, str]:
    """Each library's versions, with commas between them if a run went on after an upgrade."""
    used = old["versions"]
    return {
        name: ", ".join(dict.fromkeys([*used.get(name, version).split(", "), version]))
        for name, version in new["versions"].items()
    }
