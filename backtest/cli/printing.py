"""JSON output."""

import json
import math
from collections.abc import Mapping
from typing import Annotated

import typer

AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]


def print_json(values: Mapping[str, object]) -> None:
    print(json.dumps(_finite(values), indent=2, default=str))


def _finite(value: object) -> object:
    """JSON has neither NaN nor infinity, so they become null."""
    if isinstance(value, Mapping):
        return {name: _finite(item) for name, item in value.items()}
    if isinstance(value, list):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
