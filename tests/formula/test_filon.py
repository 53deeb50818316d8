import numpy as np
import pytest

from backtest.formula.filon_kernels import ORDER, add_panel, fill_series, frequency

LOW, WIDTH, RATES = 1.0, 2.0, np.array([-0.5 + 0.7j, 0.3 - 0.2j])
VALUES = np.exp(np.outer(RATES, [frequency(LOW, WIDTH, node) for node in range(ORDER)]))


@pytest.mark.parametrize("count", [1, 4, 31, 32, 33, 1001])
def test_exponentials_are_integrated_exactly_at_any_x(count):
    x = np.r_[0, 3, -3, np.sinh(np.random.default_rng(count).uniform(-12, 12, count))][:count]
    series, found = np.empty((len(RATES), 2, ORDER)), np.ones((len(RATES), count))
    fill_series(series, np.stack([VALUES.real, VALUES.imag], axis=1))
    add_panel(series, LOW, WIDTH, x, found)
    z = RATES[:, None] + 1j * x
    expected = 1 + ((np.exp(z * (LOW + WIDTH)) - np.exp(z * LOW)) / z).real
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-13)
