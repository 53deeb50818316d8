"""A study, from its settings through its stages to a finished run folder."""

from importlib.util import find_spec
from pathlib import Path

from backtest.errors import InputError

_cluster = find_spec("cluster")
if _cluster and _cluster.origin and not Path(_cluster.origin).with_name("dispatch.py").exists():
    raise InputError(
        f"{_cluster.origin} hides heston-backtest's own package `cluster`, which has the same "
        "name. Rename it, or work in another folder."
    )
