"""Where each date's rows lie in `results.zarr`, and the checksums of its columns there.

zarr reads a missing chunk as fill values, so nothing is believed without its checksum. There is one
for each date and column. A chunk can therefore be rewritten for one date without risk to the
others, and one column can be checked alone. They are kept in a file for each group and quarter.
"""

import json
import zlib
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from numpy.typing import NDArray

from backtest.blocks import quarter_of
from backtest.store import chunks
from backtest.store.location import Location, for_each

_FOLDER = "checksums"

Groups = Mapping[str, Sequence[str]]  # the columns of each


def checksum(raw: NDArray[Any]) -> int:
    return zlib.crc32(raw.data)


class Ledger:
    def __init__(self, groups: Groups) -> None:
        self.groups = groups
        self.rows: dict[str, slice] = {}
        self.checksums: dict[str, dict[str, int]] = defaultdict(dict)  # by column, then date
        self._unsaved: set[tuple[str, str]] = set()
        self._stamps: dict[str, tuple[int, object]] = {}  # of the files that were read

    def follow(self, store: Location) -> bool:
        """Read the files that have changed since the last call, and say whether any had.

        A file that is damaged counts as missing.
        """
        folder = store / _FOLDER
        stamps = {k: v for k, v in folder.stamps() if k.endswith(".json") and "/" in k}
        names = [name for name, stamp in stamps.items() if stamp != self._stamps.get(name)]
        for content in for_each(store, lambda name: (folder / name).read(), sorted(names)):
            with suppress(ValueError, KeyError, TypeError, AttributeError):
                self._take(json.loads(content or b""))
        self._stamps = stamps
        return bool(names)

    def record(self, date: str, rows: slice, checksums: Mapping[str, int]) -> None:
        self.rows[date] = rows
        for column, value in checksums.items():
            self.checksums[column][date] = value
        self._changed(date, checksums)

    def forget(self, date: str, columns: Iterable[str]) -> None:
        held = [column for column in columns if self.checksums[column].pop(date, None) is not None]
        self._changed(date, held)

    def remove_after(self, last_date: str) -> None:
        for date in set(self.rows).union(*self.checksums.values()):
            if date > last_date:
                self.forget(date, list(self.checksums))
                if self.rows.pop(date, None):
                    self._changed(date, ["date"])  # its page lists the rows

    def has(self, date: str, columns: Iterable[str]) -> bool:
        return all(date in self.checksums[column] for column in columns)

    def of(self, date: str, columns: Iterable[str]) -> dict[str, int]:
        """The checksums of those of the `columns` that the date has."""
        return {k: self.checksums[k][date] for k in columns if date in self.checksums[k]}

    def save(self, store: Location) -> None:
        if not self._unsaved:
            return
        dates: dict[str, list[str]] = {quarter: [] for _, quarter in self._unsaved}
        for date in self.rows:
            if (quarter := quarter_of(date)) in dates:
                dates[quarter].append(date)

        def write(page: tuple[str, str]) -> None:
            group, quarter = page
            file = store / f"{_FOLDER}/{group}/{quarter}.json"
            if dates[quarter]:
                file.unsynced.write(json.dumps(self._page(group, sorted(dates[quarter]))).encode())
            else:
                file.remove_file()

        for_each(store, write, sorted(self._unsaved))
        self._unsaved.clear()

    @staticmethod
    def metadata() -> dict[str, bytes]:
        """The metadata with which zarr takes the checksums' folder for an empty group."""
        return {f"{_FOLDER}/zarr.json": json.dumps(chunks.group({})).encode()}

    def _changed(self, date: str, columns: Iterable[str]) -> None:
        changed = set(columns)
        for group, members in self.groups.items():
            if changed.intersection(members):
                self._unsaved.add((group, quarter_of(date)))

    def _page(self, group: str, dates: list[str]) -> dict[str, Any]:
        page: dict[str, Any] = {"dates": dates}
        if "date" in self.groups[group]:
            page["rows"] = [[self.rows[date].start, self.rows[date].stop] for date in dates]
        page["crc32"] = {c: [self.checksums[c].get(d) for d in dates] for c in self.groups[group]}
        return page | {"own_crc32": zlib.crc32(json.dumps(page).encode())}

    def _take(self, page: dict[str, Any]) -> None:
        if page.pop("own_crc32") != zlib.crc32(json.dumps(page).encode()):
            return
        dates = page["dates"]
        self.rows |= {
            date: slice(*rows) for date, rows in zip(dates, page.get("rows", []), strict=False)
        }
        for column, values in page["crc32"].items():
            known = self.checksums[column]
            for date, value in zip(dates, values, strict=True):
                if value is None:
                    known.pop(date, None)
                else:
                    known[date] = value
