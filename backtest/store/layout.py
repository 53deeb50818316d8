"""The groups of columns that a run stores."""

from collections.abc import Mapping
from typing import Any

from backtest.bands import BANDS, learning_bands
from backtest.store.ledger import Groups
from backtest.store.legacy import row_groups
from backtest.variables import STATUS, Variable, model_groups

GIVEN, PRICED = ("quotes", "parameters"), "bounds"


def declared_groups(attrs: Mapping[str, Any], stored: Groups | None = None) -> dict[str, list[str]]:
    """The groups of this release, with any further columns that the folder has `stored`."""
    groups = {name: list(variables) for name, variables in model_groups(attrs).items()}
    for band in learning_bands(attrs):
        groups[band.name] = list(band.learnt_variables(attrs["further_levels"]))
    for name, columns in (stored or {}).items():
        groups[name] = list(dict.fromkeys([*columns, *groups.get(name, [])]))
    return groups


def variables_of(groups: Groups, attrs: Mapping[str, Any]) -> dict[str, Variable]:
    """In the order in which they were released, which exports keep."""
    known = dict(STATUS)
    learnt = [band.learnt_variables(attrs["further_levels"]) for band in BANDS.values()]
    for variables in (*model_groups(attrs).values(), *learnt):
        known |= variables
    names = [column for columns in groups.values() for column in columns]
    released = [column for columns in row_groups(attrs).values() for column in columns]
    ordered = dict.fromkeys([*(name for name in released if name in names), *names, *STATUS])
    return {name: known.get(name, Variable(None, "From a later release")) for name in ordered}
