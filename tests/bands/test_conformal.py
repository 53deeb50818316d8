import numpy as np
import pytest

from backtest.bands.conformal import Learner, conformal_band

DATES, EACH = 600, 40


def adapted_band(quotes, level):
    return conformal_band(quotes, Learner(level, {}))


def market(seed=0, width=0.1):
    """Mids differ from the model by a bias and by heavy-tailed noise, which triples half way."""
    random = np.random.default_rng(seed)
    date, size = np.repeat(np.arange(DATES), EACH), DATES * EACH
    maturity = np.tile(np.repeat([20, 60, 150, 500], EACH // 4), DATES) / 365
    noise = random.standard_t(4, size) + random.standard_normal(DATES)[date]
    mid = 50 + 2 * maturity + 0.2 * np.sqrt(maturity) * noise * np.where(date < DATES / 2, 1, 3)
    same = {"spot": 100, "price": 50, "lower": 50 - width, "upper": 50 + width, "variance": 0.04}
    same |= {"kappa": 3, "beta": 0.12, "sigma": 0.4, "lambda": 0}
    return {name: np.full(size, float(value)) for name, value in same.items()} | {
        "date": date,
        "maturity": maturity,
        "kind": random.choice(["call", "put"], size),
        "strike": 100 * np.exp(0.2 * np.sqrt(maturity) * random.standard_normal(size)),
        "bid": mid - 0.01,
        "ask": mid + 0.01,
    }


@pytest.mark.parametrize(("level", "width"), [(0.95, 0.0), (0.95, 20), (0.5, 0.1), (0.99, 0.1)])
def test_a_band_too_narrow_or_too_wide_comes_to_its_level(level, width):
    quotes = market(width=width)
    lower, upper = adapted_band(quotes, level)
    missed = (quotes["bid"] < lower) | (quotes["ask"] > upper)
    for maturity in np.unique(quotes["maturity"]):
        rows = (quotes["maturity"] == maturity) & (quotes["date"] >= 100)
        assert missed[rows].mean() == pytest.approx(1 - level, abs=0.015)


@pytest.mark.parametrize("date", [0, 1, 57])
def test_quotes_of_a_date_or_later_change_no_band_of_that_date(date):
    quotes = {name: values[: 80 * EACH] for name, values in market().items()}
    later = quotes["date"] >= date
    moved = quotes | {"bid": quotes["bid"] + later, "ask": quotes["ask"] + 2 * later}
    before, after = adapted_band(quotes, 0.95), adapted_band(moved, 0.95)
    known = quotes["date"] <= date
    np.testing.assert_array_equal(before[:, known], after[:, known])
    assert (before[1, ~known] != after[1, ~known]).mean() > 0.9


def test_a_learner_that_is_handed_the_memory_continues_exactly():
    quotes, first = (
        {name: values[: 60 * EACH] for name, values in market().items()},
        Learner(0.9, {}),
    )
    conformal_band({name: values[: 25 * EACH] for name, values in quotes.items()}, first)
    rest = {name: values[25 * EACH :] for name, values in quotes.items()}
    found = conformal_band(rest, Learner(0.9, first.memory))
    np.testing.assert_array_equal(found, adapted_band(quotes, 0.9)[:, 25 * EACH :])
