"""The section [sweep]: a study for every combination of the listed values."""

import datetime as dt
import itertools
import math
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from backtest.base_section import explained
from backtest.errors import InputError
from backtest.study.settings.loading import SWEEP_SECTION, WrittenStudy, check_key
from backtest.study.settings.overrides import flattened
from backtest.study.settings.whole_study import Study

_MOST_VARIANTS = 300


class Variant(NamedTuple):
    name: str
    values: dict[str, Any]  # by swept key
    study: Study


class Combinations(NamedTuple):
    sizes: list[int]  # of each key's list
    variants: list[Variant]
    skipped: dict[str, str]  # the reason, by name


def combinations(written: WrittenStudy) -> Combinations:
    """The sweep's variants. A combination that is invalid, or repeats another, is skipped."""
    with explained(f"{written.name}: "):
        lists = _lists(written)
    variants: list[Variant] = []
    skipped, seen = {}, []
    for chosen in itertools.product(*lists.values()):
        values = dict(zip(lists, chosen, strict=True))
        name = _name(values)
        try:
            study = written.with_values(values)
        except InputError as error:
            skipped[name] = str(error)
            continue
        if (resolved := study.resolved()) not in seen:
            variants.append(Variant(name, values, study))
            seen.append(resolved)
        elif (twin := variants[seen.index(resolved)].name) != name:
            skipped[name] = f"It is the same study as {twin}."
    if not variants:
        name, reason = next(iter(skipped.items()))
        raise InputError(
            f"{written.name}: no combination of [sweep] can run. With {name}: {reason}"
        )
    return Combinations(list(map(len, lists.values())), variants, skipped)


def _lists(written: WrittenStudy) -> dict[str, list[Any]]:
    section = written.content.get(SWEEP_SECTION, {})
    lists = flattened(section) if isinstance(section, Mapping) else {}
    for name, value in written.overrides.items():
        if name.startswith(f"{SWEEP_SECTION}."):
            lists[name.removeprefix(f"{SWEEP_SECTION}.")] = value
    if not lists:
        raise InputError('[sweep] lists no key. Write lines such as "model.window" = [104, 260].')
    for key, values in lists.items():
        with explained("in [sweep], "):
            check_key(key)
        if key.startswith("cluster."):
            raise InputError(f"[sweep] names {key}, but a sweep has one cluster. Remove it.")
        if key in written.overrides:
            raise InputError(
                f"{key} is swept, so it cannot be set. Set {SWEEP_SECTION}.{key} to a list."
            )
        if not (
            isinstance(values, list | tuple | range | np.ndarray | pd.Series | pd.Index)
            and len(values)
        ):
            raise InputError(f"[sweep] gives {key} no list of values. Write them in brackets.")
        lists[key] = [_plain(key, value) for value in values]
    if (count := math.prod(map(len, lists.values()))) > _MOST_VARIANTS:
        raise InputError(
            f"[sweep] has {count:,} combinations, and {_MOST_VARIANTS} is the most. List fewer."
        )
    return lists


def _plain(key: str, value: object) -> Any:
    """As TOML would give it."""
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(key, item) for item in value]
    if isinstance(value, np.datetime64 | pd.Timestamp):
        return pd.Timestamp(value).date()
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, str | int | float | dt.date | dict | None):
        return value
    raise InputError(
        f"[sweep] gives {key} a {type(value).__name__}, which cannot name a variant. Give numbers, "
        "words, dates, lists or the paths of files."
    )


def _name(values: Mapping[str, Any]) -> str:
    """As in window=104,errors=sandwich. A key keeps its section only where that is needed."""
    short = [key.partition(".")[2] for key in values]
    keys = [
        name if short.count(name) == 1 else key for key, name in zip(values, short, strict=True)
    ]
    return ",".join(f"{k}={_spelt(v)}" for k, v in zip(keys, values.values(), strict=True))


def _spelt(value: object) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_spelt, value))}]"
    return str(value).lower() if isinstance(value, bool) else str(value)
