"""The formats 1 and 2. They have the arrays of format 3, but checksums by row in place of a ledger.

Such a folder is opened by making its ledger in memory. No run continues it. The lists of columns
here describe released files, and never change.
"""

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from backtest.arrays import Bools, Columns
from backtest.blocks import day_names, first_rows, split
from backtest.store import chunks
from backtest.store.ledger import Groups, Ledger, checksum
from backtest.store.location import Location
from backtest.store.row_checksums import row_checksums
from backtest.variables import Status

_CHECKSUM_ARRAYS = ("input_checksum", "output_checksum", "adapted_checksum")
_ENDS = ["lower", "upper", "formula_lower", "formula_upper"]
_QUOTES = ["date", "expiry", "kind", "strike", "morning", "maturity", "spot", "variance", "rate"]
_QUOTES += ["dividend", "bid", "ask"]
_PARAMETERS = ["kappa", "theta", "beta", "sigma", "rho", "lambda", "sd_rate", "sd_kappa", "sd_beta"]
_PARAMETERS += ["corr", "feller", "novikov_kappa", "novikov_beta", "cut", "on_boundary"]
_NAIVE = ["naive_lower", "naive_upper", "naive_lower_iv", "naive_upper_iv"]
_OUTPUTS = ["price", "lower", "upper", "lower_se", "upper_se", "formula_lower", "formula_upper"]
_OUTPUTS += ["covered", "formula_covered", "lower_delta", "upper_delta", "lower_variance_delta"]
_OUTPUTS += ["upper_variance_delta", "mid_iv", "price_iv", *(f"{end}_iv" for end in _ENDS)]
_OUTPUTS += ["check_lower", "check_upper"]
_ADAPTED = [f"adapted_{name}" for name in ("lower", "upper", "covered", "lower_iv", "upper_iv")]


def row_groups(attrs: Mapping[str, Any]) -> dict[str, list[str]]:
    """The columns under each row checksum, in order. Each checksum is seeded by the one before."""
    inputs = [*_QUOTES, *_PARAMETERS, *_NAIVE]
    if attrs["model"] == "bates":
        inputs += ["intensity", "jump_mean", "jump_sd", "sd_intensity"]
    if attrs["uncertain_variance"]:
        inputs += ["sd_variance"]
    if attrs["source"] == "quotes":
        inputs += ["fit_age", "fit_rmse", "fallback"]
    further = [f"{end}_at_{level:g}" for level in attrs["further_levels"] for end in _ENDS]
    groups = (
        [inputs, _OUTPUTS + further, _ADAPTED] if attrs["adapt"] else [inputs, _OUTPUTS + further]
    )
    return dict(zip(_CHECKSUM_ARRAYS, groups, strict=False))


def complete(manifest: dict[str, Any], store: Location) -> None:
    """Give an old manifest the keys of format 3. Its `format_version` stays."""
    attrs, study = manifest["attributes"], manifest["study"]
    if manifest["format_version"] == 1:  # it knew Heston's model and the index alone
        attrs |= {"model": "heston", "source": "index", "uncertain_variance": 0, "adapt": 0}
        study["model"] |= {"name": "heston", "source": "index"}
        study["uncertainty"]["adapt"] = False

    inputs, outputs, *adapted = row_groups(attrs).values()
    parameters = [name for name in inputs if name not in _QUOTES + _NAIVE]
    groups = {"quotes": _QUOTES, "parameters": parameters, "bounds": outputs, "naive": _NAIVE}
    manifest["groups"] = groups | ({"adapted": _ADAPTED} if adapted else {})
    manifest["quotes"] = _size(store, [*inputs, *outputs, *_CHECKSUM_ARRAYS])


def ledger_of(store: Location, listed: Groups, attrs: Mapping[str, Any], size: int) -> Ledger:
    """It has checksums for just those dates and columns whose rows match their own."""
    ledger, groups = Ledger(listed), row_groups(attrs)
    days = chunks.read_rows(store, "date", slice(0, size))
    offsets = np.r_[first_rows(days), days.size].tolist()
    names = ["status", *groups, *(name for columns in groups.values() for name in columns)]
    for block in split(np.diff(offsets).tolist()):
        first = offsets[block.start]
        raw = {k: chunks.read_rows(store, k, slice(first, offsets[block.stop])) for k in names}
        intact = _intact_rows(raw, groups)
        for start, stop in zip(offsets[block], offsets[block.start + 1 :], strict=False):
            if not days[max(start - 1, 0) : stop + 1].all():  # a lost chunk may hide some of it
                continue
            rows = slice(start - first, stop - first)
            whole = [k for group, ok in intact.items() if ok[rows].all() for k in groups[group]]
            (date,) = day_names(days[start : start + 1])
            ledger.record(date, slice(start, stop), {k: checksum(raw[k][rows]) for k in whole})
    return ledger


def _intact_rows(raw: Columns, groups: Mapping[str, list[str]]) -> dict[str, Bools]:
    intact, seed = {}, np.ones(raw["date"].size, np.uint64)
    for name, columns in groups.items():
        intact[name] = row_checksums((raw[column] for column in columns), seed) == raw[name]
        seed = raw[name]
    intact["output_checksum"] &= raw["status"] == Status.DONE
    return intact


def _size(store: Location, names: list[str]) -> int:
    """A store that was stopped while it grew has arrays of two lengths."""
    sizes = []
    for name in names:
        with suppress(ValueError, KeyError, TypeError):
            sizes.append(json.loads((store / name / "zarr.json").read() or b"")["shape"][0])
    return min(sizes, default=0)
