"""How results show in a notebook."""

import datetime as dt
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from backtest import Bounds, Calibration, Estimate, Uncertainty
from backtest.results import run_table
from backtest.results.run import _statistics_of
from backtest.store.datasets import publish
from backtest.store.location import Location
from backtest.store.manifest import COVERAGE
from backtest.variables import Status
from tests.made_up_results import chains, run_of, with_bands
from tests.markets import JUMPY, TRUE

MARKUP, DAY = "<b>R&D</b>", dt.date(2020, 1, 3)
TABLE = with_bands(chains(4), bounds=1.0, formula=0.5)


def shown(result):
    """The cells of each row by its label, and all the text. The markup must be well formed."""
    page = ElementTree.fromstring(f"<div>{result._repr_html_()}</div>")
    assert page.find(".//b") is None
    rows = [[cell.text or "" for cell in row] for row in page.iter("tr")]
    return {label: cells for label, *cells in rows}, " ".join(page.itertext())


def test_the_bounds_of_one_option_and_of_many():
    one = Bounds(price=2.0, lower=1.0, upper=3.5, lower_se=0.01, upper_se=0.02)
    assert shown(one)[0] == {
        "": ["lower", "price", "upper"],
        "value": ["1", "2", "3.5"],
        "numerical error": ["0.01", "0", "0.02"],
    }
    grid = np.arange(6000.0).reshape(3, 2000)
    many = Bounds(**{name: value + grid for name, value in vars(one).items() if name[0] != "_"})
    rows, text = shown(many)
    assert len(rows) == 12
    assert rows["2, 1999"][:4] == ["6000", "6001", "6002.5", ""]
    assert "3 by 2,000 options" in text


def test_an_estimate_and_a_calibration():
    common = {"start": DAY, "end": DAY, "observations": 60, "on_boundary": False}
    errors = Uncertainty(sd_kappa=0.5)
    estimate = Estimate(model=TRUE, uncertainty=errors, sd_sigma=0.1, measure=MARKUP, **common)
    rows, text = shown(estimate)
    assert (rows["kappa"], MARKUP in text) == (["4", "0.5"], True)

    fit = {"variance": 0.05, "rmse": 0.004, "quotes": 20, "date": DAY, "spot": 100.0}
    fit |= {"on_boundary": True, "smiles": pd.DataFrame(), "_expiries": pd.DataFrame()}
    rows, text = shown(Calibration(model=JUMPY, notes=(MARKUP,), **fit))
    assert (rows["jump_mean"], rows["variance"]) == (["-0.12"], ["0.05"])
    assert all(part in text for part in (MARKUP, "0.40 points", "held at the limit"))


@pytest.mark.parametrize("done", [0, 18])
def test_an_unfinished_run(done):
    status = np.where(TABLE.index < done, Status.DONE, Status.PENDING).astype(np.int8)
    priced = with_bands(chains(4)[:done], bounds=1.0, formula=0.5)
    run = run_of(pd.concat([priced, chains(4)[done:]]).assign(status=status), look_ahead=1)
    rows, text = shown(replace(run, folder=MARKUP, study={"output": {"title": MARKUP}}))
    assert text.count(MARKUP) == 2
    assert (rows["Quotes done"], rows["Looks ahead"]) == ([f"{done} of 24"], ["yes"])
    assert rows.get("Bounds") == (["18", "100.0%", "200.0", "200.0"] if done else None)


def test_a_large_run_shows_only_statistics_that_are_stored(monkeypatch, tmp_path):
    run, fewer, replaced = (replace(run_of(t), folder=tmp_path) for t in (TABLE, TABLE[:18], TABLE))
    _statistics_of(run).is_whole = _statistics_of(fewer).is_whole = True  # as open_run marks them
    summed = shown(run)
    monkeypatch.setattr(run_table, "_MOST_TO_SUM", 10)
    monkeypatch.delattr(run_table, "overview")
    assert "ask for run.coverage" in shown(run)[1]
    publish(run.coverage[["quotes", "coverage", "width", "score"]], Location(tmp_path / COVERAGE))
    assert shown(run) == summed
    assert "ask for run.coverage" in shown(fewer)[1]
    assert "ask for run.coverage" in shown(replaced)[1]
