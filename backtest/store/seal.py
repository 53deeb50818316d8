"""A run that ends has matched all its results with their checksums, and leaves a seal to say so.

While no file's size or time has changed, a run on new inputs trusts the seal. Adding a date then
does not mean reading years of results. A run on the same inputs checks everything, and so does the
one after a run that was stopped: that is how damage is repaired which leaves no trace in a listing.
"""

from backtest.store.cache import Cache, digest, pack
from backtest.store.location import Location

_KEY = "seal/results"


def seal(cache: Cache, results: Location, inputs: str) -> None:
    cache.put(_KEY, pack({}, {"files": _listing(results), "inputs": inputs}))


def is_trusted(cache: Cache, results: Location, inputs: str) -> bool:
    if not (entry := cache.get(_KEY)):
        return False
    sealed = entry.account()
    return sealed["inputs"] != inputs and sealed["files"] == _listing(results)


def break_seal(cache: Cache) -> None:
    cache.remove(_KEY)


def _listing(results: Location) -> str:
    return digest(sorted(results.stamps().items()))
