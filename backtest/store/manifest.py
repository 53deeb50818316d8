"""A folder's records: `run.json`, `inputs.json`, and in a sweep's folder `sweep.json`."""

import datetime as dt
import json
from typing import Any, NamedTuple

from pydantic import BaseModel

from backtest.analysis.look_ahead import look_ahead_cause
from backtest.errors import InputError
from backtest.store import legacy
from backtest.store.location import Location, reaching

FORMAT_VERSION, _SWEEP_VERSION = 3, 1
MANIFEST, INPUTS, SWEEP = "run.json", "inputs.json", "sweep.json"
RESULTS, COVERAGE, REPORT = "results.zarr", "coverage.zarr", "report.html"

History = dict[str, dict[str, int]]  # checksums of what the inputs say, by role and date


class Manifest(BaseModel):
    """What a run was made from, what it holds, and what went wrong in it."""

    format_version: int = FORMAT_VERSION
    study: dict[str, dict[str, Any]]
    attributes: dict[str, Any]  # of each zarr store
    groups: dict[str, list[str]]  # of the results' columns
    band_methods: dict[str, int] = {}
    quotes: int = 0  # the rows that count; a stopped run may have written more
    input_sha256: dict[str, dict[str, str]]  # by role and file
    last_date: str | None = None
    history_checksums: dict[str, str] = {}  # by role: the sum of its `History` up to `last_date`
    versions: dict[str, str] = {}
    readings: dict[str, dict[str, Any]] = {}  # how each role's files were read
    dropped: dict[str, int] = {}
    warnings: list[str] = []
    failures: dict[str, str] = {}

    def write(self, folder: Location) -> None:
        _write(folder / MANIFEST, json.dumps(self.model_dump(), indent=2))

    @classmethod
    def read(cls, folder: Location) -> "Manifest":
        """Of any released format."""
        if (content := folder.read(MANIFEST)) is None:
            if (folder / SWEEP).exists():
                raise InputError(
                    f"{folder} holds a sweep. Give the folder of one of its variants, which lie "
                    "within it. For them all, use `backtest report`, or open_sweep in Python."
                )
            problem = f"{folder} is not a run folder: it has no {MANIFEST}. Give a run's --out."
            raise InputError(problem)
        try:
            fields = json.loads(content)
            if (written := int(fields["format_version"])) < FORMAT_VERSION:
                legacy.complete(fields, folder / RESULTS)
            if written <= FORMAT_VERSION:
                return cls.model_validate(fields)._with_look_ahead()
        except (ValueError, KeyError, TypeError) as error:
            problem = f"{folder / MANIFEST} is damaged, or not a run's. Give another folder."
            raise InputError(problem) from error
        raise InputError(f"{folder} has the later format {written}. Upgrade heston-backtest.")

    def _with_look_ahead(self) -> "Manifest":
        """The release that wrote a folder may not have known that its study looks ahead."""
        attrs = self.attributes
        if (cause := look_ahead_cause(self.study, attrs)) and not attrs["look_ahead"]:
            attrs["look_ahead"] = 1
            self.warnings.insert(0, f"These results look ahead: {cause}.")
        return self


class QuoteFile(BaseModel):
    sha256: str
    first: str  # of its dates
    last: str
    end: dt.date | None  # the `select.end` under which it was read
    part: str  # the key of its rows in the cache


class InputRecord(BaseModel):
    """What the inputs said on each date. It tells a later run where they have changed."""

    history: History = {}
    quote_files: dict[str, QuoteFile] = {}

    def write(self, folder: Location) -> None:
        _write(folder / INPUTS, self.model_dump_json())

    @classmethod
    def read(cls, folder: Location) -> "InputRecord":
        """An empty one if the folder has none, or a damaged one."""
        try:
            return cls.model_validate_json(folder.read(INPUTS) or b"")
        except ValueError:
            return cls()


class Listed(NamedTuple):
    """A variant in `sweep.json`. `failure` is the cause, if its last attempt failed."""

    folder: str
    values: dict[str, Any]
    end: str | None = None  # its `select.end`, which may have moved since its folder was written
    failure: str = ""


class Listing(NamedTuple):
    title: str
    variants: dict[str, Listed]  # by name
    skipped: dict[str, str]  # the reason, by name

    def write(self, folder: Location) -> None:
        variants = {name: listed._asdict() for name, listed in self.variants.items()}
        content = {"format_version": _SWEEP_VERSION} | self._asdict() | {"variants": variants}
        _write(folder / SWEEP, json.dumps(content, indent=2, default=str))

    @classmethod
    def read(cls, folder: Location) -> "Listing":
        if (content := folder.read(SWEEP)) is None:
            is_run = (folder / MANIFEST).exists()
            remedy = "It is a single run: use open_run." if is_run else "Give a sweep's --out."
            raise InputError(f"{folder} is not a sweep's folder: it has no {SWEEP}. {remedy}")
        try:
            found = json.loads(content)
            if (written := found["format_version"]) <= _SWEEP_VERSION:
                variants = {name: Listed(**each) for name, each in found["variants"].items()}
                return cls(found["title"], variants, found["skipped"])
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f"{folder / SWEEP} is damaged, or not a sweep's. Remove it and run the sweep "
                "again: its variants resume."
            ) from error
        raise InputError(f"{folder} has the later format {written}. Upgrade heston-backtest.")


def is_sweep(folder: Location) -> bool:
    with reaching(folder):
        return (folder / SWEEP).exists()


def _write(file: Location, text: str) -> None:
    if file.read() != (content := f"{text}\n".encode()):
        file.write(content)
