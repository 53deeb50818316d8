import numpy as np
import pytest
from scipy.interpolate import make_interp_spline

from backtest.engines.bsde.quintic_spline import spline_weights


@pytest.mark.parametrize("count", [12, 57])
def test_the_weights_are_those_of_scipys_spline(count):
    nodes, points = np.arange(1 - count, count), np.linspace(1 - count, count - 1, 501)
    expected = make_interp_spline(nodes, np.eye(nodes.size), k=5)(points)
    np.testing.assert_allclose(spline_weights(nodes, points), expected, rtol=0, atol=1e-13)
