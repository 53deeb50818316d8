"""The ranking against plain pandas, and the confidence set against `arch` and by simulation."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from backtest import Sweep, coverage, plots, run
from backtest.analysis.confidence_set import confidence_set_p
from backtest.analysis.paired_test import paired_test
from backtest.report.variant_ranks import standings
from backtest.store.manifest import Listed, Listing
from tests.equal_models import equal_models
from tests.made_up_results import chains, run_of, with_bands


def rejections(case, dates, draws):
    """How often any of six equally good models is eliminated."""
    random = np.random.default_rng(dates)
    samples = (equal_models(case, dates, 6, random) for _ in range(draws))
    return np.mean([(confidence_set_p(*sample) < 0.05).any() for sample in samples])


@pytest.mark.slow
@pytest.mark.parametrize(("case", "dates"), [(0, 1000), (0.9, 250), ("mixed persistence", 1000)])
def test_the_size(case, dates, monkeypatch):
    monkeypatch.setattr("backtest.analysis.confidence_set._DRAWS", 500)
    assert 0.01 < rejections(case, dates, 600) < 0.07


def test_the_pairs_that_happen_to_seem_least_persistent_do_not_decide_the_set(monkeypatch):
    monkeypatch.setattr("backtest.analysis.confidence_set._DRAWS", 200)
    assert rejections(0.98, 250, 60) < 0.07


@pytest.mark.slow
def test_it_agrees_with_arch_where_dates_are_independent():
    from arch.bootstrap import MCS

    found = []
    for seed in range(12):
        losses = np.random.default_rng(seed).standard_normal((1000, 6))
        losses += [0, 0, 0.03, 0.08, 0.3, 0.5]
        theirs = MCS(losses, 0.05, reps=500, block_size=1, method="R", seed=0)
        theirs.compute()
        found.append(
            [confidence_set_p(losses, np.ones(1000)), theirs.pvalues["Pvalue"].sort_index()]
        )
    ours, theirs = np.transpose(found, (1, 0, 2))
    assert np.mean((ours < 0.05) == (theirs < 0.05)) > 0.9
    assert np.abs(ours - theirs).mean() < 0.06


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.floats(0, 0.5))
def test_two_models_get_the_paired_test_and_a_twin_changes_nothing(seed, shift):
    losses, quotes = equal_models(0.5, 120, 2, np.random.default_rng(seed))
    losses[:, 1] += shift * quotes
    test, found = paired_test(losses[:, 1] - losses[:, 0], quotes), confidence_set_p(losses, quotes)
    expected = [1, test.p] if test.difference > 0 else [test.p, 1]
    assert found == pytest.approx(expected)
    assert confidence_set_p(losses[:, [0, 1, 0]], quotes) == pytest.approx(
        found[[0, 1, 0]], abs=0.04
    )


def test_the_sets_p_value_lies_between_the_paired_tests_and_bonferronis():
    """The models differ in their persistence, and the first to be eliminated has the least p."""
    random = np.random.default_rng(0)
    for _ in range(5):
        losses, quotes = equal_models("mixed persistence", 250, 4, random)
        losses[:, 0] += 0.8 * quotes
        alone = min(paired_test(a - b, quotes).p for a, b in combinations(losses.T, 2))
        assert 0.999 * alone <= confidence_set_p(losses, quotes).min() < 1.3 * 6 * alone + 0.001


@pytest.mark.slow
def test_on_real_variants_no_ordinary_date_moves_an_interval(spx, client, tmp_path):
    """A date carries a result if it has over a third of the squared deviations."""
    files = {
        "index": "oxford-man-v02.csv",
        "quotes": "options-2003-2015.parquet",
        "rates": "treasury-1990-2022.csv",
        "dividends": "shiller.csv",
    }
    study = {
        "data": {role: spx / name for role, name in files.items()},
        "index": {"overnight": False},
        "select": {"start": "2007-01-01", "end": "2010-12-31", "every": "week", "contracts": "all"},
        "model": {"likelihood": "euler"},
        "solver": {"engine": "pde"},
        "sweep": {
            "model.window": [104, 260, "expanding"],
            "model.errors": ["information", "sandwich"],
            "uncertainty.sd_variance": [0.0, "estimate"],
        },
    }
    assert_steady(run(study, tmp_path, client))


def assert_steady(sweep):
    daily = [coverage(each, by="date").sel(band="bounds") for each in sweep.runs.values()]
    quotes = daily[0]["quotes"].values.astype(float)
    for one, other in combinations(daily, 2):
        sums = quotes * (one["score"] - other["score"]).values
        whole = paired_test(sums, quotes)
        squares = (sums - whole.difference * quotes) ** 2
        for date in np.flatnonzero(squares < squares.sum() / 3):
            test = paired_test(np.delete(sums, date), np.delete(quotes, date))
            assert test.high - test.low == pytest.approx(whole.high - whole.low, rel=0.25)

    ranking = sweep.ranking.sel(band="bounds").to_dataframe()
    alike = ranking[(ranking["model.window"] == "expanding") & (ranking["score_difference"] > 99)]
    widths = alike["score_difference_high"] - alike["score_difference_low"]
    assert (len(alike), widths.max() < 1.25 * widths.min()) == (2, True)
    assert not ranking["in_confidence_set"][ranking["score_difference_p"] < 0.003].any()


def test_a_p_value_allows_for_the_number_of_models():
    """Among twelve equal models, some pair nearly always differs if it is tested alone."""
    random, quotes, alone, together = np.random.default_rng(0), np.ones(300), [], []
    for losses in random.standard_normal((8, 300, 12)):
        alone.append(min(paired_test(a - b, quotes).p for a, b in combinations(losses.T, 2)))
        together.append(confidence_set_p(losses, quotes).min())
    assert np.median(alone) < 0.05
    assert np.median(together) > 0.2


def sweep_of(tables):
    listing = Listing("", {name: Listed(name, {"a.b": name}) for name in tables}, {})
    runs = {name: run_of(table) for name, table in tables.items()}
    return Sweep(folder="", runs=runs, failures={}, skipped={}, _listing=listing)


def test_the_winner_of_the_first_half_is_followed_into_the_second():
    """Every band holds every mid, so a score is 200 times the half width."""
    table, random = chains(200), np.random.default_rng(0)
    is_early = table["date"] < table["date"].unique()[100]
    halves = pd.DataFrame({"early": np.where(is_early, 0.5, 1.7), "a": 1, "b": 1, "wide": 1.3})
    halves += random.normal(0, 0.05, halves.shape)
    tables = {name: with_bands(table, bounds=half) for name, half in halves.items()}
    tables["a"] = tables["a"].sample(frac=1, random_state=0).query("days > 20")
    tables["wide"].loc[tables["wide"]["kind"] == "put", "price"] = np.nan
    sweep = sweep_of(tables)

    found = sweep.ranking.sel(band="bounds").to_dataframe()
    scores = 200 * halves[(table["days"] > 20) & (table["kind"] == "call")]
    assert found["quotes"].tolist() == [400] * 4
    assert found["score"].tolist() == pytest.approx(scores.mean().tolist())
    assert found["score_second_half"].tolist() == pytest.approx(scores[200:].mean().tolist())
    assert found["rank"].tolist() == scores.mean().rank().tolist()
    assert found["in_confidence_set"].tolist() == [True, True, True, False]
    wide = (scores["wide"] - scores[scores.mean().idxmin()]).groupby(table["date"]).sum()
    test = paired_test(wide.to_numpy(), np.full(200, 2.0))
    assert found.loc["wide", "score_difference_low"] == pytest.approx(test.low)

    drawn = plots.coverage_against_width(sweep).axes[0]
    assert drawn.collections[1].get_offsets().tolist() == [[found.loc["wide", "width"], 100]]
    assert [label.get_text() for label in drawn.texts].count("1, 2") == 1
    ringed = plots.halves(sweep).axes[0].collections[-1].get_offsets()
    assert ringed[0].tolist() == pytest.approx([100, 340], abs=2)

    (standing,), _ = standings(sweep)
    text = " ".join(standing.sentences())
    assert "holds 3 of the 4 variants" in text
    assert "that of early. From then on it ranks 4 of 4" in text
    assert "it became worse" in text


def test_a_band_is_ranked_on_the_quotes_that_have_it_in_every_variant_that_makes_it():
    table = chains(4)
    half = table["days"] / 100
    tables = {
        "all": with_bands(table, bounds=1, adapted=half),
        "some": with_bands(table, bounds=1, adapted=2 * half.where(table["days"] == 60)),
        "none": with_bands(table, bounds=1),
    }
    found = sweep_of(tables).ranking.sel(band="adapted")
    assert found["score"].values == pytest.approx([120, 240, np.nan], nan_ok=True)
    assert found["in_confidence_set"].values.tolist() == [True, True, False]


def test_few_dates_and_no_common_quote_name_no_winner():
    tables = {name: with_bands(chains(10), bounds=half) for name, half in {"a": 1, "b": 2}.items()}
    (standing,), _ = standings(sweep_of(tables))
    assert "too few independent dates" in standing.sentences()[0]
    assert standing.variants["in_confidence_set"].all()
    apart = {"a": tables["a"].query("days == 20"), "b": tables["b"].query("days == 60")}
    assert "no quote in common" in standings(sweep_of(apart))[1][0]
