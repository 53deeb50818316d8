import numpy as np
import pandas as pd
import pytest

from backtest import InputError, estimate
from tests.markets import simulated_index


def figures(found):
    m, u = found.model, found.uncertainty
    return (m.kappa, m.theta, m.sigma, u.sd_kappa, u.sd_beta, found.sd_sigma, u.corr, m.rho)


def assert_rounds_to(values, printed):
    for value, text in zip(values, printed.split(), strict=False):
        assert f"{value:.{len(text.partition('.')[2])}f}" == text


@pytest.mark.parametrize(
    ("end", "printed"),
    [
        ("2016-02-29", "6.048 0.0309 0.960 1.709 0.0327 0.0234 0.613 -0.280"),
        ("2012-08-31", "5.479 0.0354 0.922 1.754 0.0396 0.0254 0.628 -0.301"),
    ],
)
def test_the_default_estimator_on_the_sp500(spx, end, printed):
    assert_rounds_to(figures(estimate(spx / "oxford-man-v02.csv", end=end)), printed)


def weekly_euler_index(seed, weeks=600):
    """One row a week, from the very likelihood that is fitted."""
    z, h = np.random.default_rng(seed).standard_normal((2, weeks)), 1 / 52
    v, x = np.full(weeks, 0.05), np.zeros(weeks)
    for n in range(1, weeks):
        root = np.sqrt(v[n - 1] * h)
        v[n] = v[n - 1] + (0.25 - 5 * v[n - 1]) * h + 0.25 * root * z[0, n]
        x[n] = x[n - 1] + root * (-0.6 * z[0, n] + 0.8 * z[1, n])
    dates = pd.date_range("2001-01-05", periods=weeks, freq="W-FRI")
    return pd.DataFrame({"date": dates, "close": np.exp(x), "rv": v / 252})


def test_the_errors_match_the_scatter_of_simulated_estimates():
    fits = [estimate(weekly_euler_index(seed)) for seed in range(150)]
    values = np.array([(f.model.kappa, f.model.beta, f.model.sigma, f.model.rho) for f in fits])
    errors = np.mean([figures(f)[3:7] for f in fits], axis=0)
    np.testing.assert_allclose(values.mean(axis=0), [5, 0.25, 0.25, -0.6], rtol=0.1)
    np.testing.assert_allclose(values.std(axis=0)[:3], errors[:3], rtol=0.2)
    assert np.corrcoef(values.T)[0, 1] == pytest.approx(errors[3], abs=0.03)


def test_a_week_counts_from_its_fridays_close(index):
    thursday, friday, monday = (estimate(index, end=f"2020-06-{day}") for day in (11, 12, 15))
    assert (str(thursday.end), str(friday.end)) == ("2020-06-05", "2020-06-12")
    assert friday == monday


def test_a_window_forgets_what_came_before_it(index):
    rolling = estimate(index, end="2020-06-12", window=60)
    assert rolling.observations == 60
    assert rolling == estimate(index[index["date"] >= "2019-04-22"], end="2020-06-12")


def test_a_variance_that_only_grows_is_held_on_the_boundary(index):
    index["rv"] = 1e-5 * np.exp(np.linspace(0, 4, len(index))) * (1 + 20 * index["rv"])
    found = estimate(index)
    assert (found.model.kappa, found.on_boundary) == (0, True)


def test_too_short_a_history_is_refused():
    with pytest.raises(InputError, match="needs 52 completed weeks"):
        estimate(simulated_index(days=200))
