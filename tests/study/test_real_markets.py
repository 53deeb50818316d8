"""Studies of real quotes beyond the S&P 500. `benchmarks/markets.py` runs them whole."""

import pytest

from backtest import run

pytestmark = pytest.mark.slow

CALIBRATED = {"model": {"source": "quotes"}, "solver": {"engine": "pde"}}


def test_noisy_closes_and_thin_chains_in_shanghai(spx, client, tmp_path):
    folder = spx.parent / "etf50"
    data = {"index": folder / "bars.csv", "quotes": folder / "options.parquet", "dividends": 0.0}
    study = {"data": data | {"rates": folder / "shibor.csv"}, "market": {"calendar": "XSHG"}}
    study |= {"select": {"end": "2016-12-31", "every": "month"}}
    finished = run(study | CALIBRATED, tmp_path, client)
    assert finished.failures == {}
    assert (finished.fits["problem"] != "").mean() < 0.05
    assert finished.fits["rmse"].median() < 0.02


def test_bitcoins_crash_of_february_2026(spx, client, tmp_path):
    files = spx.parent / "btc/snapshots/*_2026020[4-8]T*"
    finished = run({"data": {"quotes": files, "rates": 0.034}} | CALIBRATED, tmp_path, client)
    assert finished.failures == {}
    assert finished.fits.sizes["date"] == 5  # with a weekend
    assert finished.fits["sigma"].max() > 4
    assert not finished.fits["on_boundary"].any()
    assert finished.fits["rmse"].max() < 0.04
