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
from backtest.study.settings.whole_study import settings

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
            recorded[listed.folder] = settings(read_manifest(out / listed.folder)["study"], ())

    named = {name: each.folder for name, each in earlier.variants.items()} if earlier else {}
    kept = {named[variant.name] for variant in sweep.variants if variant.name in named}
    spare = {folder: study for folder, study in recorded.items() if folder not in kept}
    variants = {}
    for variant in sweep.variants:
        folder = named.get(variant.name) or _claimed(variant, spare) or _as_file_name(variant.name)
        resume.earlier_run(out / folder, variant.study)
        variants[variant.name] = Listed(
            folder, variant.values, variant.study.resolved()["select"].get("end")
        )
    title = sweep.variants[0].study.output.title or "A sweep of Heston price bounds"
    return Listing(title, variants, sweep.skipped)


def _claimed(variant: Variant, spare: dict[str, dict[str, object]]) -> str | None:
    """The folder that holds this study under another name. It is then no longer `spare`."""
    wanted = settings(variant.study.resolved(), ())
    folder = next((folder for folder, study in spare.items() if study == wanted), None)
    spare.pop(folder or "", None)
    return folder


def _as_file_name(name: str) -> str:
    """Safe on any file system, also one that ignores case."""
    safe = re.sub(r"[^a-z0-9=,._+-]+", "_", name.lower())[:_LONGEST_NAME].rstrip(".")
    return safe if safe == name else f"{safe}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"
