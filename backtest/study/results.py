"""`results.zarr`: one row a quote. The run's own process is its only writer."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
import zarr

from backtest.arrays import Floats
from backtest.study.stores import write_store
from backtest.study.variables import INPUTS, LABELS, OUTPUTS, VARIABLES, Status, attributes

_CHUNK = 32_768


def create_results(quotes: pd.DataFrame, store: Path, attrs: dict[str, object]) -> None:
    count = len(quotes)
    values = {name: quotes[name].to_numpy() for name in LABELS | INPUTS}
    values |= dict.fromkeys(OUTPUTS, np.full(count, np.nan)) | {"status": np.zeros(count, np.int8)}
    variables = {name: ("quote", values[name], attributes(v)) for name, v in VARIABLES.items()}
    encoding: dict[str, dict[str, object]] = {
        name: {"chunks": (min(count, _CHUNK),)} for name in VARIABLES
    }
    for name in ("date", "expiry"):
        encoding[name] |= {"units": "days since 1970-01-01", "dtype": "int32"}
    for name in INPUTS | OUTPUTS:
        encoding[name]["fill_value"] = np.nan
    write_store(xr.Dataset(variables, attrs=attrs).set_coords(list(LABELS)), store, encoding)


class ResultWriter:
    """Collects finished dates and saves them in batches. A date is marked done last."""

    def __init__(self, store: Path, dates: pd.Series) -> None:
        self._arrays = {
            name: zarr.open_array(store / name, mode="r+") for name in [*OUTPUTS, "status"]
        }
        days, starts, counts = np.unique(
            dates.to_numpy("datetime64[D]"), return_index=True, return_counts=True
        )
        self._rows = {
            str(day): np.arange(s, s + n) for day, s, n in zip(days, starts, counts, strict=True)
        }
        self._unsaved: dict[str, dict[str, Floats] | None] = {}

    def unfinished(self) -> list[str]:
        status = np.asarray(self._arrays["status"][:])
        return [date for date, rows in self._rows.items() if (status[rows] != Status.DONE).any()]

    def add(self, date: str, outputs: dict[str, Floats] | None) -> None:
        """`None` marks the date as failed."""
        self._unsaved[date] = outputs

    def save(self) -> None:
        if not self._unsaved:
            return
        rows, parts = [], []
        for date, outputs in self._unsaved.items():
            rows.append(self._rows[date])
            status = np.full(rows[-1].size, Status.DONE if outputs else Status.FAILED, np.int8)
            parts.append(
                (outputs or dict.fromkeys(OUTPUTS, np.full(status.size, np.nan)))
                | {"status": status}
            )
        for name, array in self._arrays.items():
            array.oindex[np.concatenate(rows)] = np.concatenate([part[name] for part in parts])
        self._unsaved.clear()
