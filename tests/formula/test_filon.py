import numpy as np
import pytest

from backtest.formula.filon_kernels import ORDER, add_node, add_panel, fill_series, frequency

LOW, WIDTH, RATES = 1.0, 2.0, np.array([-0.5 + 0.7j, 0.3 - 0.2j])
VALUES = np.exp(np.outer(RATES, [frequency(LOW, WIDTH, node) for node in range(ORDER)]))


def series_by_node():
    series = np.zeros((len(RATES), 2, ORDER))
    for (row, node), value in np.ndenumerate(VALUES):
        add_node(series, row, node, value)
    return series


@pytest.mark.parametrize("count", [1, 4, 31, 32, 33, 1001])
def test_exponentials_are_integrated_exactly_at_any_x(count):
    x = np.r_[0, 3, -3, np.sinh(np.random.default_rng(count).uniform(-12, 12, count))][:count]
    found = np.ones((len(RATES), count))
    add_panel(series_by_node(), LOW, WIDTH, x, found)
    z = RATES[:, None] + 1j * x
    expected = 1 + ((np.exp(z * (LOW + WIDTH)) - np.exp(z * LOW)) / z).real
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-13)


def test_a_series_is_the_same_from_all_nodes_at_once():
    series = np.empty((len(RATES), 2, ORDER))
    fill_series(series, np.stack([VALUES.real, VALUES.imag], axis=1))
    np.testing.assert_allclose(series, series_by_node(), rtol=0, atol=1e-14)
