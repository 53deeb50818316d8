import numpy as np
import pytest
from scipy.optimize import minimize

from backtest.engines.general.region_kernels import best_points


@pytest.mark.parametrize("seed", range(20))
def test_the_best_point_of_a_truncated_ellipsoid_is_a_general_optimisers(seed):
    random = np.random.default_rng(seed)
    axes = random.integers(2, 8)
    correlation = np.corrcoef(random.standard_normal((axes, axes + 3)))
    gains, floors = random.standard_normal(axes), -random.uniform(0, 1.2, axes)
    inverse = np.linalg.inv(correlation)
    expected = minimize(
        lambda d: -gains @ d,
        np.zeros(axes),
        bounds=[(floor, None) for floor in floors],
        constraints={"type": "ineq", "fun": lambda d: 1 - d @ inverse @ d},
        options={"ftol": 1e-12},
    )
    found = best_points(gains[:, None].copy(), correlation, floors)[:, 0]
    assert (found >= floors).all()
    assert found @ inverse @ found < 1.002
    assert gains @ found == pytest.approx(-expected.fun, rel=2e-3)
