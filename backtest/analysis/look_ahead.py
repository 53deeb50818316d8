"""The settings that let a date's results use what they are meant to forecast."""

from collections.abc import Mapping
from typing import Any


def look_ahead_cause(study: Mapping[str, Mapping[str, Any]]) -> str:
    """For a study as a run records it. Empty if it does not look ahead."""
    causes = []
    if study["model"].get("window") == "full":
        causes.append('window = "full" estimates the parameters on the whole index')
    if study["data"].get("dividends") == "parity" and study["uncertainty"]["adapt"]:
        causes.append(
            'dividends = "parity" puts a date\'s own option prices into its conformal band'
        )
    return ", and ".join(causes)
