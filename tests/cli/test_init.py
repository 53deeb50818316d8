import tomllib

import pandas as pd
import pytest

from backtest.study.settings.loading import load_study
from tests.markets import simulated_index
from tests.other_markets import flat_chains
from tests.plans import planned

INDEX = simulated_index(300, start="2024-01-15")
CHAINS = flat_chains(INDEX["date"][-3:], spot=INDEX["close"].iloc[-1])
RATES = pd.DataFrame({"Date": INDEX["date"], "1 Mo": 0.5, "1 Yr": 0.6})


@pytest.fixture
def init(command, tmp_path, monkeypatch):
    """The exit status, standard error and the study, for these tables in one folder."""

    def init(*flags, **tables):
        monkeypatch.chdir(tmp_path)
        (folder := tmp_path / 'my "files"').mkdir(exist_ok=True)
        for name, table in tables.items():
            table.to_csv(folder / f"{name}.csv", index=False)
        status, _, err = command("init", folder, *flags)
        return status, err, tomllib.loads((tmp_path / "study.toml").read_text())

    return init


def test_each_file_is_known_by_its_content_and_the_study_runs(init):
    thin = CHAINS.drop(columns=["forward", "spot"])[::7]
    yields = pd.DataFrame({"date": INDEX["date"], "dividend_yield": 0.001})
    notes = pd.DataFrame({"author": ["a\x00b"], "remark": [7]})
    status, err, study = init(a=yields, b=thin, c=RATES, d=INDEX, e=notes)
    names = {role: path[-5] for role, path in study["data"].items()}
    assert (status, names) == (0, {"dividends": "a", "quotes": "b", "rates": "c", "index": "d"})
    assert "e.csv is not known by its columns (author, remark)" in err
    assert study["model"] == {"source": "index"}
    assert len(planned("study.toml").quotes) == len(thin)


def test_whole_chains_are_calibrated_and_pairs_give_the_dividends(init):
    closes = INDEX[["date", "close"]]
    status, _, study = init(quotes=CHAINS.drop(columns="forward"), rates=RATES, closes=closes)
    assert (status, study["data"]["dividends"]) == (0, "parity")
    assert load_study("study.toml").calibrates


def test_what_is_missing_is_said_and_written(init, tmp_path):
    status, err, study = init(quotes=CHAINS.assign(underlying="BTC"))
    assert (status, study["market"]) == (2, {"calendar": "24/7"})
    assert study["data"] == {"quotes": 'my "files"'}
    for text in (err, (tmp_path / "study.toml").read_text()):
        assert "No file holds interest rates" in text
        assert "No file holds dividend" not in text


def test_a_doubt_about_a_file_comes_with_its_remedy(init):
    status, err, _ = init(quotes=CHAINS.assign(kind=CHAINS["kind"] == "put"), rates=RATES)
    assert (status, "kinds = {" in err) == (2, True)


def test_no_study_is_overwritten(init, tmp_path):
    (tmp_path / "study.toml").write_text("mine = 1")
    status, err, study = init(quotes=CHAINS)
    assert (status, "study.toml exists" in err, study) == (2, True, {"mine": 1})
