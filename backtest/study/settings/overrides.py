"""Keys that replace a study's own: from `--set`, from Python, or of a sweep's variant."""

import tomllib
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from backtest.errors import InputError

Overrides: TypeAlias = Mapping[str, Any] | Sequence[str]


def by_key(overrides: Overrides | None) -> dict[str, Any]:
    """From texts `section.key=value`, or a mapping of such keys or of whole sections."""
    if isinstance(overrides, Mapping):
        return flattened(overrides)
    return dict(map(_parsed, [overrides] if isinstance(overrides, str) else overrides or ()))


def flattened(tables: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """As `{"model.window": 104}`, which TOML nests unless the key is in quotes."""
    found: dict[str, Any] = {}
    for key, value in tables.items():
        if isinstance(value, Mapping) and value:
            found |= flattened(value, f"{prefix}{key}.")
        else:
            found[f"{prefix}{key}"] = value
    return found


def replace_key(sections: dict[str, Any], name: str, value: object) -> None:
    """None removes the key or section. Tables are copied, since they may be the caller's."""
    *tables, key = name.split(".")
    if not (tables or key == "preset" or value is None):
        raise InputError(f"The override {name} is not of the form section.key.")
    for table in tables:
        if not isinstance(inner := sections.get(table, {}), Mapping):
            raise InputError(f"--set {name}: {table} is not a section. Write section.key=value.")
        sections[table] = dict(inner)
        sections = sections[table]
    sections[key] = value
    if value is None:
        del sections[key]


def _parsed(override: str) -> tuple[str, Any]:
    name, equals, text = str(override).partition("=")
    name = name.strip().replace('"', "") if name.lstrip().startswith("sweep.") else name.strip()
    if not (equals and ("." in name or name == "preset")):
        raise InputError(f"--set {override} is not of the form section.key=value.")
    try:
        return name, tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:  # text, whose quotes the shell took
        return name, text.strip()
