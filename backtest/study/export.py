"""A run's results as one table, a row a quote."""

from pathlib import Path

import pandas as pd

from backtest.errors import InputError
from backtest.study.folder import Run
from backtest.study.location import Location
from backtest.study.manifest import read_manifest
from backtest.study.variables import VARIABLES, Status


def export(run: Run, file: Path) -> None:
    if file.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"Cannot tell the format of {file}. End its name in .csv or .parquet.")
    inputs = read_manifest(Location(run.folder))["input_sha256"]
    if any(str(file.resolve()) in files for files in inputs.values()):
        raise InputError(f"{file} is an input of this run. Export under another name.")

    flags = [name for name, values in run.results.items() if values.description.startswith("1 if")]
    names = dict.fromkeys([*(name for name in VARIABLES if name in run.results), *run.results])
    table = pd.DataFrame({name: run.results[name].to_numpy() for name in names})
    table = table.astype(dict.fromkeys(flags, "Int8")).assign(
        status=table["status"].map({int(status): status.name.lower() for status in Status}),
        look_ahead=bool(run.results.attrs["look_ahead"]),
    )
    draft = file.with_name(f".{file.name}.draft")
    try:
        if file.suffix.lower() == ".csv":
            table.to_csv(draft, index=False, date_format="%Y-%m-%d")
        else:
            table.to_parquet(draft, index=False)
        draft.replace(file)
    except OSError as error:
        draft.unlink(missing_ok=True)
        raise InputError(
            f"Cannot write {file}: {error.strerror or error}. Give another place."
        ) from error
