"""Which folder each variant gets, and whether a used folder can resume the sweep."""

import hashlib
import re
from contextlib import suppress

from backtest.errors import InputError
from backtest.store.location import Location
from backtest.store.manifest import MANIFEST, SWEEP, read_manifest
from backtest.store.sweep_folder import Listed, Listing
from backtest.study import resume
from backtest.study.settings.variants import Combinations, Variant

_LONGEST_NAME = 100


def earlier_listing(out: Location) -> Listing | None:
    if (out / SWEEP).exists():
        return Listing.read(out)
    if (out / MANIFEST).exists():
        raise InputError(
            f"{out} holds a single run, and this study is a sweep. Give another folder."
        )
    resume.refuse_foreign_outputs(out)
    return None


def listing_of(sweep: Combinations, out: Location, earlier: Listing | None) -> Listing:
    """A variant keeps its folder when the sweep gains a key or spells a value in another way.

    A folder that holds another study is refused now, before any variant has run.
    """
    recorded = {}
    for listed in earlier.variants.values() if earlier else ():
        with suppress(InputError):
            recorded[listed.folder] = read_manifest(out / listed.folder)["study"]

    variants = {}
    for variant in sweep.variants:
        folder = _folder(variant, earlier, recorded)
        resume.earlier_run(out / folder, variant.study)
        variants[variant.name] = Listed(folder, variant.values)
    title = sweep.variants[0].study.output.title or "A sweep of Heston price bounds"
    return Listing(title, variants, sweep.skipped)


def _folder(variant: Variant, earlier: Listing | None, recorded: dict[str, object]) -> str:
    if earlier and variant.name in earlier.variants:
        return earlier.variants[variant.name].folder
    resolved = variant.study.resolved()
    same = (folder for folder, study in recorded.items() if study == resolved)
    return next(same, _as_file_name(variant.name))


def _as_file_name(name: str) -> str:
    """Safe on any file system, also one that ignores case."""
    safe = re.sub(r"[^a-z0-9=,._+-]+", "_", name.lower())[:_LONGEST_NAME].rstrip(".")
    return safe if safe == name else f"{safe}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"
