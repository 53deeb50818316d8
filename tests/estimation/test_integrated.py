import json
from functools import cache

import numpy as np
import pandas as pd
import pytest

from backtest import estimate
from backtest.errors import NoEstimate
from backtest.estimation.jumps import without_jumps
from backtest.estimation.sampling import sampled
from backtest.market.calendars import WEEKDAYS
from backtest.study.index_estimates import estimate_ends, estimates_at
from backtest.study.settings.sections import ModelSection
from tests.intraday_markets import (
    CHI_2,
    CHI_3,
    MARKETS,
    A,
    B,
    Market,
    estimates,
    simulated_indices,
    squared_distances,
)
from tests.markets import with_jumps

INTEGRATED = {"likelihood": "integrated"}
AS_IT_IS = {"form": {"overnight": False}}
NOISY = A._replace(returns=1)


@cache
def indices(market, count=40):
    return list(simulated_indices(market, count, seed=1000))


@pytest.fixture
def index():
    return indices(A)[0].copy()


def assert_finds(market, fits):
    """The limits are about three standard errors, for 40 markets of 13 years."""
    distances = squared_distances(fits, market)
    assert (distances <= CHI_3).sum() >= 34
    assert 0.8 < distances.median() < 2.4  # 1.39 in theory
    assert fits["kappa"].mean() == pytest.approx(market.kappa, rel=0.15)
    assert fits["beta"].mean() == pytest.approx(market.beta, rel=0.15)
    assert fits["sigma"].mean() == pytest.approx(market.sigma, rel=0.05)
    assert fits["rho"].mean() == pytest.approx(market.rho, abs=0.04)
    assert 0.65 < fits["sd_sigma"].mean() / fits["sigma"].std() < 1.5


@pytest.mark.parametrize(
    ("market", "options"),
    [
        (A, {}),
        (A, {"errors": "information"}),
        (B, {}),
        (NOISY, {"sampling": "paper"}),
        (NOISY, {"sampling": "daily"}),
        (NOISY, {"sampling": "daily", "errors": "information"}),
        (Market(kappa=30, beta=1.2, sigma=1, drift=0.5), {}),
    ],
)
def test_the_truth_is_found_within_standard_errors_of_the_right_size(market, options):
    assert_finds(market, estimates(indices(market), **INTEGRATED, **options))


def test_the_papers_estimator_misses_where_the_feller_condition_fails():
    fits = estimates(indices(B), likelihood="euler", errors="information")
    assert (squared_distances(fits, B) <= CHI_3).mean() < 0.3
    assert fits["rho"].mean() > B.rho + 0.2


@pytest.mark.slow
def test_a_short_window_does_not_inflate_kappa_by_four_over_its_length():
    market = Market(kappa=10, beta=0.4, years=2)
    fits = estimates(indices(market, 150), **INTEGRATED, sampling="daily")
    assert fits["kappa"].mean() == pytest.approx(market.kappa, abs=1)
    assert fits["beta"].mean() == pytest.approx(market.beta, abs=0.04)


@pytest.mark.slow
def test_jumps_do_not_dilute_rho():
    jumpy = [with_jumps(index, 4, -0.05, 0.04, seed) for seed, index in enumerate(indices(A))]
    assert_finds(A, estimates(jumpy, **INTEGRATED, model="bates"))


def test_the_papers_weeks_can_do_without_their_shared_day():
    dates = pd.bdate_range("2021-01-04", periods=11)
    days = pd.DataFrame({"date": dates, "close": 1.0, "rv": np.arange(11) / 252})
    assert sampled(days, "paper", overlap=False)["variance"].tolist() == pytest.approx([3, 8])


def test_rho_holds_where_realised_variance_leaves_out_the_night(index):
    whole = estimate(index, **AS_IT_IS).model
    part = estimate(index.assign(rv=0.64 * index["rv"]), **AS_IT_IS).model
    assert (part.kappa, part.beta, part.sigma, part.rho) == pytest.approx(
        (whole.kappa, 0.64 * whole.beta, 0.8 * whole.sigma, whole.rho)
    )


def test_a_drift_of_the_index_changes_nothing(index):
    rising = index.assign(close=index["close"] * np.exp(0.002 * index.index))
    first, second = (estimate(table, **AS_IT_IS, sampling="daily") for table in (index, rising))
    assert vars(second.model) == pytest.approx(vars(first.model))


@pytest.mark.parametrize(("growth", "held"), [(4, "kappa"), (-4, "beta")])
def test_a_variance_without_mean_reversion_is_held_on_the_boundary(index, growth, held):
    index["rv"] = 1e-4 * np.exp(np.linspace(0, growth, len(index)))
    found = estimate(index, **INTEGRATED)
    assert (getattr(found.model, held), found.on_boundary) == (0, True)


def week(index):
    return (index["date"] - index["date"][0]).dt.days // 7


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda index: index[:200], "too short"),
        (lambda index: index.assign(rv=1e-4), "never changes"),
        (lambda index: index.assign(close=np.nan), "rho needs the index's closes"),
        (lambda index: index.assign(close=100), "rho needs the index's closes"),
        (lambda index: index[week(index) % 4 > 0], "too many gaps"),
        (lambda index: index.assign(rv=1e-4 * (1 + week(index) % 2)), "told from the noise"),
        (lambda index: index.assign(rv=index["rv"].mask(index.index == 900, 50)), "wild values"),
    ],
)
def test_a_degenerate_index_is_refused(index, spoil, message):
    with pytest.raises(NoEstimate, match=message):
        estimate(spoil(index), **INTEGRATED)


@pytest.mark.parametrize("name", ["heston", "bates"])
@pytest.mark.parametrize("window", ["expanding", 260, "full"])
def test_a_study_has_the_estimate_of_the_days_that_it_may_know(index, name, window):
    index = with_jumps(index, 4, -0.05, 0.04) if name == "bates" else index
    friday = pd.Timestamp("2008-06-13")
    keys = {"name": name, "window": window, "sampling": "paper", "lambda": -0.5}
    seen = without_jumps(index) if name == "bates" else index
    section = ModelSection(**INTEGRATED, **keys)
    ends = estimate_ends(section, [str(friday.date())], WEEKDAYS)
    row = pd.Series(*estimates_at(section, seen, ends, WEEKDAYS).values())

    known = index if window == "full" else index[index["date"] <= friday]
    weeks = window if isinstance(window, int) else None
    found = estimate(known, **AS_IT_IS, model=name, window=weeks, sampling="paper")
    expected = [found.model.kappa, found.model.rho, found.uncertainty.sd_beta, -0.5]
    assert row[["kappa", "rho", "sd_beta", "lambda"]].tolist() == expected


def test_the_command_gives_the_same_estimate(index, tmp_path, command):
    index.to_csv(tmp_path / "index.csv", index=False)
    _, out, _ = command("estimate", tmp_path / "index.csv", "--likelihood", "integrated", "--json")
    printed = json.loads(out)
    assert printed["rho"] == pytest.approx(estimate(index, **INTEGRATED).model.rho)


def test_on_the_sp500_the_samplings_agree_and_heavy_tails_widen_the_sandwich(spx):
    def fitted(**options):
        return estimate(spx / "oxford-man-v02.csv", end="2016-02-29", **INTEGRATED, **options)

    weekly, daily, robust = fitted(errors="information"), fitted(sampling="daily"), fitted()
    assert abs(daily.model.kappa - weekly.model.kappa) < 2 * weekly.uncertainty.sd_kappa
    assert all(-0.85 < found.model.rho < -0.55 for found in (weekly, daily))
    assert robust.model == weekly.model
    assert robust.uncertainty.sd_kappa > 1.2 * weekly.uncertainty.sd_kappa


@pytest.mark.slow
@pytest.mark.parametrize("name", MARKETS)
def test_the_default_ellipsoid_holds_the_truth_and_is_not_too_wide(name):
    market, count = MARKETS[name], 200
    fits = estimates(simulated_indices(market, count, seed=2000))
    distances = squared_distances(fits, market)
    assert (distances <= CHI_3).sum() >= 0.9 * count
    assert (distances <= CHI_2).sum() >= 0.87 * count
    assert distances.median() > 0.9  # 1.39 in theory; standard errors 25% too large give 0.89
    assert fits["rho"].mean() == pytest.approx(market.rho, abs=0.08)
    assert fits["sigma"].median() == pytest.approx(market.sigma, rel=0.08)
