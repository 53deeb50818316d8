import re

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from backtest.bands import BANDS
from backtest.cli.summary import summary
from backtest.report.pairings import all_pairs, judged_pairs
from backtest.report.phrases import p_text, signed
from backtest.report.text_tables import differences_table, pairs_table
from backtest.report.text_tables import tests_table as misses_table
from backtest.report.verdict import verdict
from tests.made_up_results import chains, run_of, with_bands


def said(table, **attrs):
    return " ".join(verdict(run_of(table, **attrs).coverage))


def noisy(table, seed=0):
    return np.random.default_rng(seed).uniform(-0.3, 0.3, len(table))


def test_a_lower_mean_alone_names_no_winner():
    table = chains(100)
    noise = noisy(table) - noisy(table).mean()
    text = said(with_bands(table, bounds=1 + noise, naive=1.001))
    assert "200.0 and 200.2 on 600 common quotes: no difference shown" in text
    assert "won (" not in text


def test_a_few_dates_name_no_winner():
    text = said(with_bands(chains(10), bounds=1, naive=5))
    assert "common quotes: too few independent dates to tell" in text
    assert "won" not in text


def test_the_stronger_benchmark_is_judged_on_common_quotes():
    """The naive one has the lower mean, but only because it lacks the hard quotes."""
    table = chains(100)
    is_hard = table["days"] == 400
    naive, informed = np.where(is_hard, np.nan, 1 + noisy(table)), np.where(is_hard, 5, 0.5)
    text = said(with_bands(table, bounds=np.where(is_hard, 6, 0.7), naive=naive, informed=informed))
    assert "compared with the informed benchmark, the stronger one" in text
    assert re.search(r"Bounds against informed benchmark[^:]*: the informed benchmark won", text)
    assert "Bounds against naive" not in text


def test_maturities_that_go_the_other_way_are_named_in_the_verdict_and_the_summary():
    table = chains(100)
    adapted = np.where(table["days"] == 400, 1.3, 0.4) + noisy(table)
    table = with_bands(table, bounds=2, naive=1, adapted=adapted)
    assert re.search(
        r"the conformal band won \(p < 0.001\). But the naive benchmark won at 366-730 days to",
        said(table),
    )
    text = summary(run_of(table))
    assert re.search(r"Conformal against naive +-\d+\.\d +-\S+ to -\S+ +<0.001 +conformal\n", text)
    assert re.search(r"Conformal against naive +-\S+\* +-\S+\* +\+\S+\*\n", text)


@given(
    seed=st.integers(0, 10**6),
    dates=st.sampled_from([5, 25, 80]),
    spread=st.sampled_from([0, 0.05, 0.3]),
    absent=st.sets(st.sampled_from(["formula", "naive", "informed", "adapted"]), max_size=2),
)
def test_the_verdict_agrees_with_the_tables(seed, dates, spread, absent):
    table, random = chains(dates), np.random.default_rng(seed)
    bucket, halves = table["days"].factorize()[0], {}
    for band in (band for band in BANDS.values() if band.name not in absent):
        half = 1 + random.uniform(-spread, spread, 3)[bucket] + noisy(table, random)
        is_lacking = (random.random(len(table)) < 0.2) & (band.role == "benchmark")
        halves[band.name] = np.where(is_lacking, np.nan, half)
    coverage = run_of(with_bands(table, **halves)).coverage
    paragraphs = verdict(coverage)
    text, rows = " ".join(paragraphs), dict(pairs_table(all_pairs(coverage)).rows)

    claims = re.findall(
        r"([A-Z][^.]*), with [a-z ]+(\S+) and (\S+) on (\S+) [a-z ]+: ([a-z -]+)", text
    )
    assert len(claims) == text.count("common quotes") >= len(judged_pairs(coverage))
    for title, score, other, quotes, result in claims:
        *numbers, (_, ends), (p, _), (winner, _) = rows[title]
        assert [value for value, _ in numbers] == [quotes, score, other]
        if not p:
            assert result == winner == "too few independent dates to tell"
            continue
        low, high = map(float, ends.split(" to "))
        first, second = title.lower().split(" against ")
        assert winner == (first if high < 0 else second if low > 0 else "no difference shown")
        assert result.strip() in (winner, f"the {winner} won")
        assert (float(p.lstrip("<")) < 0.05) == ("won" in result)

    by_maturity = differences_table(judged_pairs(coverage), "maturity", "")
    for title, cells in by_maturity.rows:
        (paragraph,) = (each for each in paragraphs if each.startswith(title + ","))
        named = dict(re.findall(r"the ([a-z -]+) won at (.*?) days", paragraph.partition("But")[2]))
        for days, (cell, _) in zip(by_maturity.header[1:], cells, strict=True):
            better = title.lower().split(" against ")[cell.startswith("+")]
            is_exception = cell.endswith("*") and better != rows[title][-1][0]
            assert [band for band in named if days in named[band]] == [better] * is_exception

    if not absent & {"naive", "informed"}:
        _, (naive, _), (informed, _), *_ = rows["Naive benchmark against informed benchmark"]
        chosen = re.search(r"compared with the (\w+)", text)[1]
        scores = {"naive": float(naive), "informed": float(informed)}
        assert scores[chosen] == min(scores.values())
        assert f"Bounds against {chosen}" in text


def missing(misses):
    """One call a date, which the bounds miss on these dates."""
    table = with_bands(chains(len(misses), days=[60], kinds=["call"]), bounds=1)
    mids = np.where(misses, 12.0, 10.0)
    return run_of(table.assign(bid=mids, ask=mids), level=0.95).coverage


def test_kupiecs_rejection_is_explained_where_the_interval_holds_the_level():
    coverage = missing(np.arange(600) % 100 < 8)
    text = verdict(coverage)[0]
    ((_, ((kupiec, _), *_)),) = misses_table(coverage).rows
    assert float(kupiec) < 0.01
    assert coverage["coverage_high"][0] > 0.95
    assert "neither shows nor rules out the level of 95%" in text
    assert f"(p = {kupiec})" in text
    assert "takes the dates as independent" in text


def test_a_wide_interval_supports_no_level():
    coverage = missing(np.zeros(12, bool))
    assert coverage["coverage_low"][0] < 0.5
    assert "too few independent dates to tell" in verdict(coverage)[0]


def test_independent_misses_at_the_stated_rate_are_consistent_with_it():
    assert "consistent with the level of 95%" in verdict(missing(np.arange(600) % 20 == 0))[0]


@given(st.integers(0, 10**6), st.integers(5, 500), st.floats(0, 0.2), st.integers(1, 12))
def test_consistent_is_said_only_where_no_table_says_otherwise(seed, dates, rate, run_length):
    misses = (np.random.default_rng(seed).random(dates) < rate).repeat(run_length)[:dates]
    coverage = missing(misses)
    text, found = verdict(coverage)[0], coverage.sel(band="bounds", kind="call")
    low, high, p = (found[k].item() for k in ("coverage_low", "coverage_high", "kupiec_p_by_kind"))
    assert ("consistent" in text) == (low <= 0.95 <= high and high - low <= 0.15 and p >= 0.05)
    assert ("less than" in text, "more than" in text) == (high < 0.95, low > 0.95)
    if not np.isnan(p):
        assert ("Kupiec" in text) == ((p < 0.05) != (high < 0.95 or low > 0.95))


def test_rounding_never_contradicts_a_test():
    assert [p_text(p) for p in (0.04996, 0.05, 0.0004)] == ["0.049", "0.050", "<0.001"]
    assert [signed(end) for end in (-0.004, 0.0, 12.34)] == ["-0.004", "0.0", "+12.3"]
