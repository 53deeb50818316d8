"""A run that ends leaves a seal: the size and time of each file of its results.

While none of these has changed, a run on new inputs trusts the seal, so adding a date does not mean
reading years of results. Such a run renews the seal without matching the old rows with their
checksums. A run on the same inputs matches them all, and so does the one after a run that was
stopped: that is how damage is repaired which leaves no trace in a listing.
"""

from backtest.store.cache import Cache, digest, pack
from backtest.store.location import Location

_KEY = "seal/results"


def seal(cache: Cache, results: Location, inputs: str) -> None:
    cache.put(_KEY, pack({}, {"files": _listing(results), "inputs": inputs}))


def is_trusted(cache: Cache, results: Location, inputs: str) -> bool:
    """Whether the inputs are new and the files are as sealed, so checksums need no check."""
    if not (entry := cache.get(_KEY)):
        return False
    sealed = entry.account()
    return sealed["inputs"] != inputs and sealed["files"] == _listing(results)


def break_seal(cache: Cache) -> None:
    cache.remove(_KEY)


def _listing(results: Location) -> str:
    return digest(sorted(results.stamps().items()))
