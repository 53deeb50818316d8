"""`calibrate`, on QuantLib's prices under known parameters."""

import numpy as np
import pandas as pd
import pytest

from backtest import BacktestWarning, Call, InputError, Uncertainty, bounds, calibrate, run
from backtest.study.inputs.carry import parity_rate
from tests.markets import DIVIDEND, JUMPY, RATE, TRUE, simulated_index, simulated_quotes, study_of
from tests.oracles import quantlib_price

INDEX, ROWS = simulated_index(), (700, 701, 707)
DATES = [INDEX["date"][row].date() for row in ROWS]
TERMS = {"days": (35, 91, 364), "moneyness": (0.88, 0.92, 0.96, 1, 1.04, 1.08)}
QUOTES = simulated_quotes(INDEX, ROWS, **TERMS).query("bid > 0")
LAST = QUOTES[QUOTES["date"] == QUOTES["date"].max()]
SPOT, VARIANCE = INDEX["close"][707], 252 * INDEX["rv"][703:708].mean()
CARRY = {"rates": RATE, "dividends": DIVIDEND}


@pytest.fixture(scope="module")
def fit():
    return calibrate(QUOTES, index=INDEX, **CARRY)


def assert_recovers(fit, model):
    assert type(fit.model) is type(model)
    assert vars(fit.model) == pytest.approx(vars(model), rel=0.03)
    assert fit.variance == pytest.approx(VARIANCE, rel=0.005)


def test_the_last_dates_parameters_are_recovered(fit):
    assert_recovers(fit, TRUE)
    assert (fit.date, fit.spot, fit.on_boundary) == (DATES[-1], SPOT, False)
    assert "parity" not in str(fit)


@pytest.mark.slow
def test_jumps_are_recovered():
    terms = {"days": (21, 91, 364, 728), "moneyness": np.arange(0.7, 1.25, 0.03)}
    quotes = simulated_quotes(INDEX, [707], [JUMPY], **terms).query("bid > 0")
    assert_recovers(calibrate(quotes, spot=SPOT, model="bates"), JUMPY)


def test_parity_stands_in_for_rates_and_dividends():
    found = calibrate(LAST, spot=SPOT)
    assert_recovers(found, TRUE)
    state = found.state(0.5)
    assert (state["rate"], state["dividend"]) == pytest.approx((RATE, DIVIDEND), abs=2e-4)
    assert "No dividends are given" in str(found)
    assert f"put-call parity, {state['rate']:.2%}" in str(found)


@pytest.mark.parametrize("seed", range(4))
def test_the_rate_of_parity_withstands_a_wrong_price(seed):
    random = np.random.default_rng(seed)
    rate, terms = random.uniform(-0.01, 0.1), [[0.1, 1, 2], range(80, 121, 4), ["call", "put"]]
    quotes = pd.MultiIndex.from_product(terms, names=["maturity", "strike", "kind"]).to_frame(False)
    gap = (103 - quotes["strike"]) * np.exp(-rate * quotes["maturity"])
    mid = 50 + gap * (quotes["kind"] == "call")
    mid[random.integers(len(mid))] += 5
    quotes = quotes.assign(date=0, bid=mid, ask=mid).sample(frac=1, random_state=seed)
    assert parity_rate(quotes) == pytest.approx(rate)


def test_the_fit_goes_straight_to_bounds(fit):
    maturity = np.array([10, 200, 500]) / 365
    band = bounds(fit.model, Uncertainty(), Call(strike=SPOT), **fit.state(maturity), engine="pde")
    market = {"spot": SPOT, "variance": VARIANCE, "rate": RATE, "dividend": DIVIDEND}
    true = [quantlib_price(TRUE, SPOT, maturity=years, **market) for years in maturity]
    np.testing.assert_allclose(band.price, true, rtol=2e-3)


def test_the_smiles_are_the_fitted_quotes_at_their_own_forwards():
    """The spot is stale and differs between quotes, and the rates slope."""
    days = (LAST["expiry"] - LAST["date"]).dt.days
    quotes = LAST.assign(spot=SPOT + 5 * (days > 50), rate=RATE + days / 1e5)
    found = calibrate(quotes, rates=0.2, fit_days=(30, 400))
    smiles = found.smiles
    assert "own rate comes before" in str(found)
    assert len(smiles) == found.quotes
    assert ((smiles["price_iv"] - smiles["mid_iv"]) ** 2).mean() ** 0.5 == pytest.approx(found.rmse)
    true = SPOT * np.exp((RATE - DIVIDEND) * smiles["maturity"])
    np.testing.assert_allclose(smiles["forward"], true, rtol=2e-4)

    calls = smiles[smiles["kind"] == "call"]
    state = found.state(calls["maturity"])
    np.testing.assert_allclose(state["rate"], RATE + calls["maturity"] * 365 / 1e5)
    band = bounds(found.model, Uncertainty(), Call(strike=calls["strike"]), **state, engine="pde")
    np.testing.assert_allclose(band.price_iv, calls["price_iv"], rtol=1e-6)
    np.testing.assert_allclose(band.price, (calls["bid"] + calls["ask"]) / 2, rtol=0.01)


def test_a_date_is_found_among_files_in_any_order(fit, tmp_path):
    files = [tmp_path / f"{n}.csv" for n in range(3)]
    parts = QUOTES[:-40], LAST[::2], QUOTES[-40:].drop(LAST.index[::2])
    for file, part in zip(files, parts, strict=True):
        part.rename(columns={"strike": "X1"}).to_csv(file, index=False)
    form = {"columns": {"strike": "X1"}, "rates": {"percent": True}}
    rates = pd.DataFrame({"date": INDEX["date"], "rate": 100 * RATE})
    keys = {"index": INDEX, "rates": rates, "dividends": DIVIDEND, "form": form}
    found = calibrate([files[0], files[2], files[1]], **keys)
    assert (found.quotes, found.variance) == (fit.quotes, pytest.approx(fit.variance))
    assert calibrate(files[::-1], date=str(DATES[0]), **keys).spot == INDEX["close"][700]


@pytest.mark.slow
def test_it_is_the_first_fit_of_a_run(client, tmp_path):
    keys = {"source": "quotes", "name": "bates", "fit_days": [30, 100]}
    sections = {"model": keys, "solver": {"engine": "pde"}, "select": {"end": DATES[1]}}
    study = study_of(INDEX, QUOTES, data={"dividends": "parity"}, **sections)
    first = run(study, tmp_path, client).fits.to_dataframe().iloc[0]
    found = calibrate(**study["data"], date=DATES[0], model="bates", fit_days=(30, 100))
    values = {k: v for k, v in (vars(found) | vars(found.model)).items() if k in first}
    assert len(values) == 12
    assert values == first[list(values)].to_dict()


def test_a_stale_spot_is_warned_of():
    with pytest.warns(BacktestWarning, match="earlier day's close"):
        calibrate(LAST, index=INDEX[:707], **CARRY)


CALLS = LAST[LAST["kind"] == "call"]


@pytest.mark.parametrize(
    ("quotes", "keys", "message"),
    [
        (QUOTES, {"date": "2020-09-11"}, f"on 2020-09-11. The nearest date is {DATES[1]}"),
        (LAST, {"date": "soon"}, "date is 'soon', which is not a date"),
        (LAST, {"spot": None}, "have no spot. Give spot, or an index"),
        (LAST, {"index": INDEX}, "Give one of them"),
        (LAST, {"spot": SPOT / 100}, "times the spot"),
        (LAST, {"rates": 3}, "^rates: .* looks like percent"),
        (LAST, {"rates": INDEX[["date"]][:9].assign(rate=3.1)}, "no recent rate. Give rates"),
        (LAST, {"fit_days": (300, 400)}, r"\(thin chain\).* fit_days keeps 12\. A fit needs"),
        (LAST, {"fit_days": (9, 3)}, r"^fit_days is \[9, 3\]"),
        (LAST.assign(bid=LAST["bid"] * 100, ask=LAST["ask"] * 100), {}, "price_divisor = 100"),
        (LAST.assign(ask=0), {}, "no usable row"),
        (CALLS, {}, "parity gives none.* Give rates"),
        (CALLS, {"rates": RATE}, "for parity. Give dividends"),
    ],
)
def test_a_refusal_names_the_cause_and_the_remedy(quotes, keys, message):
    with pytest.raises(InputError, match=message):
        calibrate(quotes, **{"spot": SPOT} | keys)
