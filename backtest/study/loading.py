"""Read a study from a TOML file or a mapping, and turn each mistake into one clear message."""

import difflib
import os
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from backtest.errors import InputError
from backtest.study.settings import Study

StudySource: TypeAlias = str | os.PathLike[str] | Mapping[str, Mapping[str, Any]]

_SECTIONS: dict[str, Any] = {
    name: field.annotation for name, field in Study.model_fields.items() if field.annotation
}
_FILE_KEYS = ("index", "quotes", "rates", "dividends")


def load_study(source: StudySource, overrides: Sequence[str] = ()) -> Study:
    """`overrides` are `section.key=value`. Paths are relative to the file, if there is one."""
    if isinstance(source, Mapping):
        name, folder, content = "The study", Path.cwd(), source
    else:
        name, folder, content = str(source), Path(source).parent, _read(Path(source))

    sections: dict[str, dict[str, Any]] = {}
    for section, keys in content.items():
        if not isinstance(keys, Mapping):
            raise InputError(f"{name}: {section} stands outside a section. {_suggestion(section)}")
        sections[section] = dict(keys)
    for override in overrides:
        section, key, value = _parse(override)
        sections.setdefault(section, {})[key] = value
    for key, value in sections.get("data", {}).items():
        if key in _FILE_KEYS and isinstance(value, str | os.PathLike):
            sections["data"][key] = (folder / Path(value).expanduser()).resolve()

    try:
        return Study.model_validate(sections)
    except ValidationError as error:
        # A misspelt key also leaves the right one missing; the spelling is the cause.
        first = min(error.errors(), key=lambda e: e["type"] != "extra_forbidden")
        raise InputError(f"{name}: {_explain(first)}") from None


def _read(path: Path) -> dict[str, Any]:
    try:
        content = path.read_bytes()
        wide = content.startswith((b"\xff\xfe", b"\xfe\xff"))
        return tomllib.loads(content.decode("utf-16" if wide else "utf-8-sig"))
    except OSError as error:
        raise InputError(
            f"Cannot read the study {path}: {error.strerror}. Check its path."
        ) from error
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not UTF-8 text. Save the study as UTF-8.") from error
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Text needs quotes, and paths forward slashes."
        ) from error


def _parse(override: str) -> tuple[str, str, object]:
    name, equals, text = override.partition("=")
    section, dot, key = name.strip().partition(".")
    if not (equals and dot):
        raise InputError(
            f"--set {override} is not of the form section.key=value, as in solver.seed=1."
        )
    try:
        return section, key, tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:  # text, whose quotes the shell took
        return section, key, text.strip()


def _explain(error: ErrorDetails) -> str:
    place = [str(part) for part in error["loc"][:2]]
    key = ".".join(place)
    if error["type"] == "extra_forbidden":
        return f"{key} is an unknown {'key' if place[1:] else 'section'}. {_suggestion(*place)}"
    if error["type"] == "value_error":
        return f"{key}: {error['ctx']['error']}"
    if key == "select.days":
        return f"{key} is wrong. Give two whole numbers, as in days = [30, 365]."
    if error["type"] == "missing":
        return f"{key} is missing. The section [data] must name the files index and quotes."
    return f"{key} is {error['input']!r}. {error['msg'].replace('Input', 'It', 1)}."


def _suggestion(*place: str) -> str:
    """The nearest known name: a section, a key of this section, or a key of another."""
    keys = {key: section for section, model in _SECTIONS.items() for key in model.model_fields}
    own = list(_SECTIONS[place[0]].model_fields if place[1:] else _SECTIONS)
    if place[-1] not in keys and (near := difflib.get_close_matches(place[-1], own, n=1)):
        return f"Did you mean {near[0]}?"
    if near := difflib.get_close_matches(place[-1], keys, n=1):
        return f"Did you mean {near[0]} in [{keys[near[0]]}]?"
    return f"Choose from {', '.join(own)}."
