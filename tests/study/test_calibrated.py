"""Studies that calibrate to earlier quotes and adapt to earlier misses."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from backtest import Call, InputError, Put, bounds, compare, open_run, run
from backtest.estimation.calibration import in_turn
from backtest.models.state import Chain
from tests.crashes import Killed, failing_from, tasks_run
from tests.markets import JUMPY, TRUE, simulated_chains, simulated_index, study_of
from tests.plans import planned

INDEX = simulated_index()
ROWS = range(712, 720)  # over the end of a quarter
DATES = INDEX["date"][ROWS].tolist()
BANDS = [f"{band}{end}" for band in ("", "formula_", "adapted_") for end in ("lower", "upper")]


def study(quotes, index=INDEX, **sections):
    keys = {"select": {"contracts": "all"}, "solver": {"engine": "pde"}}
    keys |= {"model": {"source": "quotes"}, "uncertainty": {"adapt": True}}
    return study_of(
        index, quotes, **{k: keys.get(k, {}) | sections.get(k, {}) for k in keys | sections}
    )


def by_date(finished):
    return finished.results.to_dataframe().groupby("date").first()


@pytest.fixture(scope="module")
def chains():
    return simulated_chains(INDEX, ROWS, wander=0.03)


@pytest.fixture(scope="module")
def whole(chains, client, tmp_path_factory):
    return run(study(chains), tmp_path_factory.mktemp("whole"), client)


def test_a_simulated_market_is_recovered_and_covered(whole):
    fits = whole.fits.to_dataframe()
    np.testing.assert_allclose(fits["variance"], 252 * INDEX["rv"][ROWS], rtol=0.01)
    for name in ("kappa", "sigma", "rho"):
        np.testing.assert_allclose(fits[name], getattr(TRUE, name), rtol=0.02)
    np.testing.assert_array_equal(by_date(whole)["beta"], fits["beta"][:-1])
    assert whole.dropped == {"no fit of an earlier date": 20}
    assert whole.coverage["coverage"].sel(band="bounds") > 0.9
    assert set(whole.coverage["band"].values) == {
        "bounds",
        "formula",
        "naive",
        "adapted",
        "informed",
    }


@pytest.mark.slow
def test_long_options_are_marked_from_a_fit_that_never_saw_them(chains, client, tmp_path):
    is_long = chains["expiry"] - chains["date"] > pd.Timedelta(days=182)
    dearer = chains.assign(**{end: chains[end] * (1 + 0.3 * is_long) for end in ("bid", "ask")})
    keys = {"model": {"fit_days": [28, 182]}, "select": {"days": [365, 999]}}
    finished = run(study(dearer[:60], **keys), tmp_path, client)
    assert (finished.fits["quotes"] <= 15).all()
    found = finished.results.to_dataframe().merge(chains, on=["date", "expiry", "strike"])
    assert len(found) == 10
    np.testing.assert_allclose(found["price"], found["bid_y"], rtol=0.1)
    np.testing.assert_allclose(finished.fits["kappa"], TRUE.kappa, rtol=0.05)


def test_a_late_start_has_the_standard_errors_of_a_whole_run(chains, whole, client, tmp_path):
    """The dates before `select.start` are fitted, and the bands learn from their quotes."""
    late = run(study(chains, select={"start": DATES[-1].date()}), tmp_path, client).results
    for name in ("sd_beta", "sd_variance", "upper", "informed_upper"):
        np.testing.assert_array_equal(late[name], whole.results[name][-20:])


def test_a_run_gives_the_inputs_that_reproduce_its_band(whole):
    for row in whole.results.to_dataframe().iloc[[8, -1]].itertuples():
        model, uncertainty, state = whole.inputs(row.date, maturity=row.maturity)
        payoff = (Call if row.kind == "call" else Put)(strike=row.strike)
        band = bounds(model, uncertainty, payoff, **state, engine="pde")
        slack = 2e-3 * (row.upper - row.lower) + 4e-6 * row.spot
        assert (band.lower, band.upper) == pytest.approx((row.lower, row.upper), abs=slack)
    assert whole.inputs() == whole.inputs(DATES[-1])
    with pytest.raises(InputError, match="nearest date is 2020-09-24"):
        whole.inputs("2020-01-01")


@pytest.mark.slow
def test_prices_of_a_date_or_later_change_no_band_of_that_date(chains, whole, client, tmp_path):
    factor = np.where(chains["date"] >= DATES[4], 1.2, 1)
    dearer = chains.assign(bid=factor * chains["bid"], ask=factor * chains["ask"])
    before, after = (r.results[BANDS] for r in (whole, run(study(dearer), tmp_path, client)))
    known = (before["date"] <= DATES[4]).to_numpy()
    xr.testing.assert_equal(before.isel(quote=known), after.isel(quote=known))
    assert (after["upper"] > before["upper"])[~known].all()


@pytest.mark.slow
@pytest.mark.parametrize("grows", ["inputs", "end"])
def test_an_extended_run_equals_a_whole_one(chains, whole, client, tmp_path, capsys, grows):
    if grows == "inputs":
        run(study(chains[chains["date"] <= DATES[3]], INDEX[: ROWS[4]]), tmp_path, client)
    else:
        run(study(chains, select={"end": DATES[3].date()}), tmp_path, client)
    grown = run(study(chains), tmp_path, client)
    assert "7 dates; 4 dates to do" in capsys.readouterr().err
    for name in ("results", "fits", "coverage"):
        xr.testing.assert_identical(getattr(grown, name), getattr(whole, name))


@pytest.mark.slow
@pytest.mark.parametrize("lost", ["fits.zarr/kappa/c/0", "results.zarr/adapted_upper/c/0"])
def test_a_damaged_file_is_noticed_and_repaired(chains, whole, client, tmp_path, lost):
    copy = shutil.copytree(whole.folder, tmp_path / "copy")
    (copy / lost).unlink()
    assert len(open_run(copy).warnings) == len(whole.warnings) + 1
    repaired = run(study(chains), copy, client)
    for name in ("results", "fits"):
        xr.testing.assert_identical(getattr(repaired, name), getattr(whole, name))


@pytest.fixture(scope="module")
def many_chains():
    """Fourteen dates before a quarter's start. beta wanders, so each fit depends on the last."""
    return simulated_chains(INDEX, range(703, 721), wander=0.1)


def only_fits(chains):
    return study(chains, select={"contracts": "atm", "every": "month", "kind": "call"})


def in_one_go(chains):
    quotes = planned(study(chains, model={"source": "index"})).quotes
    by_date = {
        date.date(): (Chain.of(day), day["bid"].to_numpy(), day["ask"].to_numpy())
        for date, day in quotes.groupby("date")
    }
    return [fit.model.kappa for fit in in_turn(by_date, jumps=False).values()]


def test_fits_have_no_seam_between_blocks_or_quarters(many_chains, client, tmp_path, monkeypatch):
    monkeypatch.setattr("backtest.blocks.BLOCK_DATES", 4)
    fits = run(only_fits(many_chains), tmp_path, client).fits
    np.testing.assert_allclose(fits["kappa"], in_one_go(many_chains), rtol=1e-9)


def test_a_year_is_fitted_from_its_lead_in_alone(client, tmp_path, monkeypatch):
    monkeypatch.setattr("backtest.study.tasks.fit.LEAD_IN", 3)
    chains = simulated_chains(INDEX, range(776, 788), wander=0.1)  # 2021 begins with row 784
    chains[["bid", "ask"]] *= np.random.default_rng(0).normal(1, 0.01, (len(chains), 1))
    fits = run(only_fits(chains), tmp_path / "whole", client).fits
    expected = [*in_one_go(chains[: 8 * 20]), *in_one_go(chains[5 * 20 :])[3:]]
    np.testing.assert_allclose(fits["kappa"], expected, rtol=1e-9)
    assert not np.allclose(fits["kappa"], in_one_go(chains), rtol=1e-9)
    for dates in (6, 9, 12):
        grown = run(only_fits(chains[: dates * 20]), tmp_path / "grown", client).fits
        xr.testing.assert_identical(grown, fits.isel(date=slice(dates)))


def test_a_stop_during_the_calibration_keeps_its_fits(chains, whole, client, command, tmp_path):
    with failing_from("run.cache/calibrate/.*json", 2), pytest.raises(Killed):
        run(study(chains), tmp_path, client)
    assert "no date is priced yet" in command("status", tmp_path)[1]
    with tasks_run(client) as ended:
        resumed = run(study(chains), tmp_path, client)
    assert [name for kind, name in ended() if kind == "calibrate"] == [f"{DATES[-1]:%Y-%m-%d}"]
    for name in ("results", "fits"):
        xr.testing.assert_identical(getattr(resumed, name), getattr(whole, name))


@pytest.mark.slow
def test_changed_rates_are_refused_and_replace_no_fit(chains, client, tmp_path):
    def at(rate):
        curve = pd.DataFrame({"date": INDEX["date"], "rate": rate})
        return run(study(chains[:40], data={"rates": curve}), tmp_path, client)

    before = at(0.03)
    with pytest.raises(InputError, match="other data"):
        at(0.04)
    xr.testing.assert_identical(open_run(tmp_path).fits, before.fits)


@pytest.mark.slow
def test_a_thin_chain_falls_back_on_the_last_good_fit(chains, client, tmp_path):
    thin = chains.drop(range(44, 60))[:84]
    finished = run(study(thin), tmp_path, client)
    assert list(finished.fits["problem"]) == ["", "", "thin chain", "", ""]
    found = by_date(finished)
    assert list(found["fallback"]) == [0, 0, 1, 0]
    assert found["beta"][DATES[3]] == found["beta"][DATES[2]]
    assert found["sd_beta"][DATES[3]] == pytest.approx(2**0.5 * found["sd_beta"][DATES[2]])
    assert any("thin chain: 1" in warning for warning in finished.warnings)


@pytest.mark.slow
def test_bates_by_simulation_agrees_with_the_grid(client, tmp_path):
    keys = {"model": {"name": "bates"}, "select": {"contracts": "atm"}}
    keys |= {"solver": {"engine": "bsde", "cross_check": 4}}
    finished = run(study(simulated_chains(INDEX, ROWS[:3], JUMPY), **keys), tmp_path, client)
    found = finished.results
    np.testing.assert_allclose(found["intensity"], JUMPY.intensity, rtol=0.1)
    for side in ("lower", "upper"):
        gap = abs(found[side] - found[f"check_{side}"])
        assert (gap < 0.01 * (found["upper"] - found["lower"])).all()


@pytest.mark.slow
def test_exports_and_comparisons_keep_the_two_bands_apart(chains, whole, client, command, tmp_path):
    assert command("export", whole.folder, tmp_path / "quotes.csv")[0] == 0
    exported = pd.read_csv(tmp_path / "quotes.csv")
    np.testing.assert_allclose(exported[BANDS], whole.results.to_dataframe()[BANDS])
    plain = run(study(chains[:60], uncertainty={"adapt": False}), tmp_path / "plain", client)
    assert "adapted_lower" not in plain.results
    assert compare(whole, plain)["score_difference"].sel(band="bounds") == 0
    assert command("compare", plain.folder, whole.folder)[0] == 0


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model": {"kappa": 3.0}}, "kappa has no use"),
        ({"data": {"quote_lag": 8}}, "only 7 trading dates after the first"),
        ({"data": {"quote_lag": 0}}, "quote_lag"),
        (
            {"model": {"fit_days": [20, 60]}},
            r"fit_days = \[20, 60\] leaves too few.*28 to 546 days",
        ),
        ({"model": {"fit_days": [60, 20]}}, "room for two expiries"),
        ({"model": {"fit_days": [1, 10]}}, "none under 14 days"),
        ({"model": {"fit_days": [20, 200], "source": "index"}}, "is for calibration"),
        ({"select": {"end": DATES[0].date()}}, "No selected date has a fit"),
    ],
)
def test_a_study_that_cannot_calibrate_is_refused(chains, client, tmp_path, capsys, keys, message):
    with pytest.raises(InputError, match=message):
        run(study(chains, **keys), tmp_path / "out", client)
    assert not (tmp_path / "out").exists()
    assert "Price:" not in capsys.readouterr().err
