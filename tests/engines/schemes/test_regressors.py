import shutil
import subprocess

import numpy as np
import pytest

from backtest.engines.schemes.knn import NearestNeighbours
from backtest.engines.schemes.mars import Mars
from backtest.engines.schemes.mars_kernels import eliminate


def sample(seed, count=4000, predictors=2):
    random = np.random.default_rng(seed)
    return random.standard_normal((predictors, count)), random.standard_normal(count)


def design(spline, points):
    """The spline's terms at the points, from its knots alone."""
    return np.transpose(
        [
            np.prod(
                [np.maximum(s * (points[j] - spline.knots[j][k]), 0) for j, k, s in term], axis=0
            )
            * np.ones(points.shape[1])
            for term in spline.terms
        ]
    )


def test_neighbours_are_those_of_a_full_search():
    points, target = sample(0, count=300)
    distances = np.linalg.norm(points[:, :, None] - points[:, None], axis=0)
    expected = target[np.argsort(distances)[:, :6]].mean(axis=1)
    np.testing.assert_allclose(NearestNeighbours(points, 5).fit(target).values, expected)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_mars_is_the_least_squares_fit_on_its_terms_and_has_their_derivative(degree):
    points, noise = sample(degree, predictors=3)
    target = np.sin(points[0]) + np.maximum(points, 0).prod(axis=0) + 0.1 * noise
    spline = Mars(points, degree, 21, 0.001).fit(target)
    terms = design(spline, points)
    assert max(map(len, spline.terms)) == degree
    np.testing.assert_allclose(spline.values, terms @ np.linalg.lstsq(terms, target)[0], atol=1e-8)

    between = sample(9, count=50, predictors=3)[0]
    steps = 1e-7 * np.eye(3)[:, :, None]
    changes = [design(spline, between + h) - design(spline, between - h) for h in steps]
    np.testing.assert_allclose(
        spline.gradient(between), changes @ spline.coefficients / 2e-7, atol=1e-6
    )


def test_the_first_pair_is_the_best_of_a_full_search():
    points, noise = sample(4)
    target = np.abs(points[1] - 0.5) + noise
    spline = Mars(points, 1, 3, 0).fit(target)

    def residual(x, knot):
        return np.linalg.lstsq(np.c_[x**0, x, np.maximum(x - knot, 0)], target)[1][0]

    best = min(residual(points[j], knot) for j in (0, 1) for knot in spline.knots[j][1:-1])
    assert np.sum((target - spline.values) ** 2) == pytest.approx(best)


def test_backward_elimination_drops_the_term_that_a_full_search_would():
    terms, target = sample(8, count=200, predictors=7)
    terms = terms.cumsum(axis=0).T
    basis, triangle = np.linalg.qr(terms)
    kept, coefficients, explained = eliminate(np.linalg.inv(triangle), target @ basis)

    def fit(columns):
        return np.linalg.lstsq(terms[:, columns], target)

    columns = list(range(7))
    for model in reversed(range(7)):
        expected, (residual,), *_ = fit(columns)
        assert np.flatnonzero(kept[model]).tolist() == columns
        assert coefficients[model, columns] == pytest.approx(expected)
        assert explained[model] == pytest.approx(target @ target - residual)
        smaller = [[j for j in columns if j != dropped] for dropped in columns[1:]]
        columns = min(smaller, key=lambda columns: fit(columns)[1][0], default=[])


def test_many_terms_in_nearly_collinear_predictors_are_still_a_least_squares_fit():
    points, noise = sample(10, predictors=3)
    points[2] = np.logaddexp(0, 3 * points[0]) + 0.01 * points[1]
    target = np.sin(3 * points[0]) * points[1] + 0.01 * noise
    spline = Mars(points, 3, 80, 0).fit(target)
    terms = design(spline, points)
    assert len(spline.terms) > 40
    np.testing.assert_allclose(spline.values, terms @ np.linalg.lstsq(terms, target)[0], atol=1e-6)


def test_a_weak_signal_needs_a_lower_threshold():
    points, noise = sample(5, count=200_000)
    target = 0.02 * points[0] + noise
    assert Mars(points, 2, 21, 0.001).fit(target).terms == [()]
    assert np.corrcoef(Mars(points, 2, 21, 1e-4).fit(target).values, points[0])[0, 1] > 0.9


def test_constant_predictors_and_targets_are_fitted():
    points, _ = sample(6)
    points[1] = 3
    assert Mars(points, 2, 21, 0).fit(np.full(4000, 2.0)).values == pytest.approx(2)
    assert Mars(points, 2, 21, 0).fit(points[0]).values == pytest.approx(points[0])


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R with earth")
@pytest.mark.parametrize("degree", [1, 2])
def test_mars_fits_like_earth(degree, tmp_path):
    points, noise = sample(7, count=20_000)
    target = np.logaddexp(0, 2 * points[0] + points[1]) + 0.5 * noise
    np.savetxt(tmp_path / "sample", np.c_[points.T, target])
    code = f'd <- read.table("sample"); cat(fitted(earth::earth(d[1:2], d[[3]], degree={degree})))'
    printed = subprocess.check_output(["Rscript", "-e", code], cwd=tmp_path, text=True)
    theirs, ours = (
        np.array(printed.split(), float),
        Mars(points, degree, 21, 0.001).fit(target).values,
    )
    assert np.std(target - ours) == pytest.approx(np.std(target - theirs), rel=0.01)
    assert np.std(ours - theirs) < 0.06 * np.std(theirs)
