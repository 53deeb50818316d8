"""Whole studies on real quotes."""

import numpy as np
import pandas as pd
import pytest

from backtest import run
from tests.cases import REFERENCE

PAPER = {
    "select": {"contracts": "all"},
    "model": {"kappa": 4.59, "theta": 0.0307, "sigma": 0.775, "rho": -0.274},
    "uncertainty": {"sd_kappa": 1.395, "sd_beta": 0.0269, "corr": 0.621},
}


@pytest.fixture
def data(spx):
    return {
        "index": spx / "oxford-man-v02.csv",
        "quotes": spx / "options-2003-2015.parquet",
        "rates": spx / "treasury-1990-2022.csv",
        "dividends": spx / "shiller.csv",
    }


def test_the_papers_weekly_calls(spx, data, client, tmp_path):
    data = {"index": data["index"], "quotes": spx / "weekly-calls-2012-2015.csv"}
    study = PAPER | {"data": data, "solver": {"engine": "pde", "cross_check": 12}}
    found = run(study, tmp_path, client).results.to_dataframe()
    expected = pd.read_csv(REFERENCE / "weekly-calls.csv")
    assert len(found) == 147
    for name in ("price", "formula_lower", "formula_upper"):
        assert (abs(found[name] - expected[name]) <= 1e-6 * found["spot"]).all()
    for name in ("lower", "upper"):
        tolerance = 0.01 * (expected.upper - expected.lower)
        assert (abs(found[name] - expected[name]) <= tolerance).all()
        assert (abs(found[f"check_{name}"] - expected[name]) <= tolerance).sum() == 12


def test_a_walk_forward_through_the_crash_of_2008(data, client, tmp_path):
    select = {"start": "2008-09-01", "end": "2009-01-31", "every": "week", "kind": "call"}
    study = {"data": data, "select": select | {"days": [270, 1100]}, "solver": {"cross_check": 6}}
    finished = run(study, tmp_path, client)
    found = finished.results
    assert finished.failures == {}
    assert found.sizes["quote"] == 22
    for side in ("lower", "upper"):
        gap = abs(found[side] - found[f"check_{side}"]) / (found["upper"] - found["lower"])
        assert gap.max() < 0.01


def test_every_ninth_date_of_thirteen_years_is_like_the_whole(data, client, tmp_path):
    """The benchmark `chain` holds all dates to these figures, more tightly."""
    quotes = pd.read_parquet(data["quotes"])
    data["quotes"] = quotes[quotes["date"].rank(method="dense") % 9 == 0]
    study = PAPER | {"data": data, "solver": {"engine": "pde"}}
    found = run(study, tmp_path, client).coverage.sel(band="bounds")
    assert found["quotes"] == len(data["quotes"])
    assert (found["coverage"], found["above"]) == pytest.approx((0.264, 0.661), abs=0.02)
    assert found["score_low"] < 736 < found["score_high"] < 2 * found["score_low"]
    expected = [0.074, 0.257, 0.475, 0.724, 0.853, 0.876]
    np.testing.assert_allclose(found["coverage_by_maturity"], expected, atol=0.03)


@pytest.mark.parametrize(
    ("index", "quotes", "dividends", "select"),
    [
        ("oxford-man-v03.csv", "chains-2019", "parity", {"end": "2019-05-01"}),
        ("ohlc.csv", "opprcd-2014-2023.csv.gz", None, {"start": "2019-12-01", "end": "2019-12-31"}),
    ],
)
def test_vendors_files_as_they_are(spx, data, client, tmp_path, index, quotes, dividends, select):
    data |= {
        "index": spx / index,
        "quotes": spx / quotes,
        "dividends": dividends or data["dividends"],
    }
    study = {"data": data, "select": select | {"contracts": "all"}, "solver": {"engine": "pde"}}
    finished = run(study, tmp_path, client)
    assert finished.failures == {}
    assert finished.results["morning"].any()
    assert finished.results["dividend"].median() == pytest.approx(0.02, abs=0.015)
    assert 0 < finished.coverage["spread_to_price"][0] < 0.05
