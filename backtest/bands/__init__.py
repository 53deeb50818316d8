"""The bands. The store, the statistics, the report, the plots and the live page loop over them."""

from collections.abc import Container, Mapping
from typing import Any

from backtest.bands import conformal, from_model, informed, naive
from backtest.bands.declaration import Band

# In order of release, since programs may index the statistics by position.
_ALL = (
    from_model.BOUNDS,
    from_model.FORMULA_OPTIMAL,
    naive.NAIVE,
    conformal.CONFORMAL,
    informed.INFORMED,
)
BANDS = {band.name: band for band in _ALL}


def bands_in(variables: Container[Any]) -> list[Band]:
    return [band for band in BANDS.values() if band.lower in variables]


def judged_bands(variables: Container[Any]) -> list[Band]:
    return [band for band in bands_in(variables) if band.is_judged]


def learning_bands(attrs: Mapping[str, Any]) -> list[Band]:
    """Those that a run with these attributes learns."""
    return [b for b in BANDS.values() if b.learner and (not b.needs or attrs[b.needs])]
