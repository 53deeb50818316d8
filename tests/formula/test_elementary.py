import math

import numpy as np
import pytest

from backtest.formula.elementary_kernels import atan2, exp, expm1, log, log1p, sin_cos


def spread(least, most, signed=True):
    """Numbers whose sizes are uniform in logs."""
    random = np.random.default_rng(0)
    signs = random.choice([-1, 1], 3000) if signed else 1
    return signs * np.exp(random.uniform(np.log(least), np.log(most), 3000))


@pytest.mark.parametrize(
    ("ours", "theirs", "points"),
    [
        (exp, math.exp, spread(1e-3, 700)),
        (expm1, math.expm1, spread(1e-20, 700)),
        (log, math.log, np.r_[spread(1e-300, 1e300, signed=False), 1 + spread(1e-15, 0.9)]),
        (log1p, math.log1p, np.r_[spread(1e-20, 0.999), spread(1, 1e20, signed=False)]),
    ],
    ids=["exp", "expm1", "log", "log1p"],
)
def test_a_function_is_the_c_librarys(ours, theirs, points):
    np.testing.assert_allclose(list(map(ours, points)), list(map(theirs, points)), rtol=1e-15)
    assert math.isnan(ours(math.nan))


def test_the_sine_and_the_cosine_are_as_exact_as_their_angle():
    x = spread(1e-20, 1e20)
    sin, cos = np.transpose(list(map(sin_cos, x)))
    assert (abs(sin - np.sin(x)) < 1e-15 * abs(x)).all()
    assert (abs(cos - np.cos(x)) < 1e-15 * (1 + abs(x))).all()
    np.testing.assert_allclose(np.hypot(sin, cos), 1, rtol=1e-15)


def test_an_angle_is_the_c_librarys_in_every_octant():
    y, x = spread(1e-3, 1e3), spread(1e-3, 1e3)[::-1]
    np.testing.assert_allclose(list(map(atan2, y, x)), np.arctan2(y, x), rtol=1e-15)


def test_beyond_the_range_no_number_is_made_up():
    assert [exp(x) for x in (-math.inf, -1e4, 1e4, math.inf)] == [0, 0, math.inf, math.inf]
    assert expm1(-1e4) == -1
    assert np.isnan([log(0.0), log(-1.0), log(math.inf), *sin_cos(math.inf)]).all()
