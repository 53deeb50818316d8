import os
from pathlib import Path

import pytest
from hypothesis import settings

from cluster import connect

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def client():
    """Two worker processes: threads alone would hide what pickling and spawning break."""
    with connect.embedded(2) as client:
        yield client


@pytest.fixture(scope="session")
def spx():
    """The folder of real S&P 500 files."""
    if not (folder := os.environ.get("BACKTEST_MARKET_DATA")):
        pytest.skip("BACKTEST_MARKET_DATA is not set")
    return Path(folder).resolve() / "spx"
