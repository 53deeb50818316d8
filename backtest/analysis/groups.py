"""The buckets in which a run sums its quotes."""

import itertools

import numpy as np
import pandas as pd
import xarray as xr

from backtest.arrays import Columns, Ints
from backtest.blocks import day_names
from backtest.models.state import DAYS_PER_YEAR

CONTRACT_KEYS = ["expiry", "morning", "put", "strike"]
_DAYS = (30, 91, 182, 365, 730)
_STRIKES = (0.8, 0.9, 0.97, 1.03, 1.1, 1.2)


def _axis(name: str, labels: list[str], description: str) -> xr.Variable:
    return xr.Variable(name, np.array(labels, object), {"description": description})


def _buckets(name: str, ends: tuple[float, ...], description: str) -> xr.Variable:
    return _axis(name, [*(f"to {end:g}" for end in ends), "beyond"], description)


# Each quote lies in one cell of these axes.
CELL_AXES = {
    "kind": _axis("kind", ["call", "put"], "Kind of option"),
    "maturity": _buckets("maturity", _DAYS, "Days to expiry"),
    "moneyness": _buckets("moneyness", _STRIKES, "Strike over spot"),
}
CELL_SHAPE = tuple(axis.size for axis in CELL_AXES.values())
MATURITIES = CELL_AXES["maturity"].size

_RANGES = {
    "maturity": [
        f"up to {_DAYS[0]}",
        *(f"{low + 1}-{high}" for low, high in itertools.pairwise(_DAYS)),
        f"over {_DAYS[-1]}",
    ],
    "moneyness": [
        f"up to {_STRIKES[0]}",
        *(f"{low}-{high}" for low, high in itertools.pairwise(_STRIKES)),
        f"over {_STRIKES[-1]}",
    ],
}


def cells(quotes: Columns) -> Ints:
    """Each quote's cell, as a flat index into `CELL_SHAPE`."""
    kind = (quotes["kind"] == "put").astype(int)
    buckets = (kind, maturity_buckets(quotes), moneyness_buckets(quotes))
    return np.ravel_multi_index(buckets, CELL_SHAPE)


def moneyness_buckets(quotes: Columns) -> Ints:
    return np.searchsorted(_STRIKES, quotes["strike"] / quotes["spot"])


def maturity_buckets(quotes: Columns) -> Ints:
    return np.searchsorted(_DAYS, np.round(quotes["maturity"] * DAYS_PER_YEAR))


def contract_labels(keys: pd.DataFrame) -> list[str]:
    terms = (day_names(keys["expiry"]), *(keys[name].tolist() for name in CONTRACT_KEYS[1:]))
    return [
        f"{day}{' AM' if morning else ''} {strike:.10g} {'put' if put else 'call'}"
        for day, morning, put, strike in zip(*terms, strict=True)
    ]


def contract_axis(labels: list[str]) -> xr.Variable:
    return _axis("contract", labels, "Expiry, strike and kind")


def spelt_out(axis: str, label: object) -> str:
    """A coordinate's label as pages and plots show it: "31-91" for "to 91"."""
    if axis in _RANGES:
        return _RANGES[axis][CELL_AXES[axis].values.tolist().index(label)]
    return str(label)
