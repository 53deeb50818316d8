"""A simulated run of 24 dates, on which the same contracts are quoted but for one gap."""

import pandas as pd
import pytest

from backtest import run
from tests.books.market import quoted_contracts, study


@pytest.fixture(scope="session")
def book_run(client, tmp_path_factory):
    return run(study(quoted_contracts()), tmp_path_factory.mktemp("books"), client)


@pytest.fixture
def written(tmp_path):
    """Write rows of positions to a file."""

    def written(rows, columns="expiry kind strike quantity", name="positions.csv"):
        pd.DataFrame(rows, columns=columns.split()).to_csv(tmp_path / name, index=False)
        return tmp_path / name

    return written
