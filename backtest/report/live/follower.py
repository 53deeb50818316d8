"""Follow a folder that a run may be writing to, by reading only what has changed."""

from collections.abc import Iterable
from contextlib import suppress

from backtest.store.location import UNREADABLE, Location
from backtest.store.lock import holder
from backtest.store.manifest import FORMAT_VERSION, Manifest
from backtest.store.paths import PATHS, incomplete_dates, read_layout
from backtest.store.results import MOST_IN_MEMORY, PRICED, ResultStore

_SHAPE = {"format_version", "quotes", "groups", "attributes"}


class Follower:
    """Like `open_run`, it counts a damaged date as pending. It writes nothing."""

    manifest: Manifest
    store: ResultStore

    def __init__(self, folder: Location) -> None:
        self.folder = folder
        self._open(bool(holder(folder)), Manifest.read(folder))

    def refresh(self) -> bool:
        """Returns whether anything has changed."""
        is_held, manifest = bool(holder(self.folder)), Manifest.read(self.folder)
        before = self.manifest
        shapes = [each.model_dump(include=_SHAPE) for each in (before, manifest)]
        if is_held != self.is_held or shapes[0] != shapes[1]:
            self._open(is_held, manifest)
            return True
        self.manifest = self.store.manifest = manifest
        has_ledger = manifest.format_version == FORMAT_VERSION
        return (has_ledger and self.store.ledger.follow(self.store.place)) or before != manifest

    def invalidate(self, damage: Iterable[tuple[str, str]]) -> None:
        store = self.store
        self.damaged |= store.invalidate(damage)
        self.damaged |= store.invalidate((d, store.groups[PRICED][0]) for d in store.damaged_inputs)

    def _open(self, is_held: bool, manifest: Manifest) -> None:
        store = ResultStore(self.folder, manifest)
        damage, paths = [], self.folder / PATHS
        if store.dates and not is_held:
            damage = store.damage() if store.size <= MOST_IN_MEMORY else store.missing_chunks()
            with suppress(*UNREADABLE):
                lost = incomplete_dates(read_layout(paths), paths)
                damage += [(date, store.groups[PRICED][0]) for date in lost]
        self.is_held, self.manifest, self.store, self.damaged = is_held, manifest, store, set[str]()
        self.invalidate(damage)
