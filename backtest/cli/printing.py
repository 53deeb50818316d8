"""JSON output."""

import json
import math
from collections.abc import Mapping
from typing import Annotated

import typer

AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def print_json(values: Mapping[str, object]) -> None:
    """JSON has neither NaN nor infinity, so they become null."""
    finite = {
        k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in values.items()
    }
    print(json.dumps(finite, indent=2, default=str))
