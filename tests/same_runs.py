"""Two run folders hold the same, bit for bit."""

import xarray as xr

from backtest import open_run
from backtest.store.datasets import open_dataset
from backtest.store.location import Location


def assert_same_folders(found, expected):
    one, other = open_run(found), open_run(expected)
    assert (one.failures, one.warnings) == ({}, other.warnings)
    for name in ("results", "paths", "fits", "coverage"):
        xr.testing.assert_identical(getattr(one, name), getattr(other, name))
    places = Location.of(found), Location.of(expected)
    stored = (open_dataset(place / "coverage.zarr").load() for place in places)
    xr.testing.assert_identical(*stored)
    assert not places[0].read("run.lock")
