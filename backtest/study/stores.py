"""How the run folder's zarr stores and small files are written, so that none is seen half-made."""

import json
import shutil
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr


def write_store(dataset: xr.Dataset, path: Path, encoding: Mapping[str, Any] | None = None) -> None:
    """Write under another name, then rename. Variables backed by dask get their metadata alone."""
    draft = path.with_name(f".{path.name}.draft")
    with warnings.catch_warnings():
        # zarr notes that consolidated metadata is an extension; plain `open_zarr` expects it.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        dataset.to_zarr(
            draft, mode="w", zarr_format=3, consolidated=True, compute=False, encoding=encoding
        )
    if path.exists():
        shutil.rmtree(path)
    draft.rename(path)


def write_json(content: object, path: Path) -> None:
    draft = path.with_name(f".{path.name}.draft")
    draft.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")
    draft.replace(path)
