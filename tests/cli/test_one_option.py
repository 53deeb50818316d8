import json

import pytest

from backtest import estimate
from tests import cases

ROWS = {row.payoff: row for row in cases.rows("bounds.csv") if row.case == "appendix"}
ANSWERS = ("case", "price", "formula_lower", "formula_upper", "lower", "upper", "grid_gap")


def flags(row):
    return [f"--{k.replace('_', '-')}={v}" for k, v in row._asdict().items() if k not in ANSWERS]


@pytest.mark.parametrize("payoff", ROWS)
def test_price_takes_the_reference_tables_columns(command, payoff):
    row = ROWS[payoff]
    status, out, _ = command("price", *flags(row), "--engine=pde", "--json")
    band = json.loads(out)
    assert status == 0
    assert (band["lower"], band["upper"]) == pytest.approx((row.lower, row.upper), abs=1e-3)
    assert (band["upper_iv"] is None) == (payoff not in ("call", "put"))


def test_price_prints_a_table(command):
    assert "6.04038" in command("price", *flags(ROWS["put"]))[1]


@pytest.mark.parametrize("flag", ["--rho=1", "--corr=2", "--variance=nan", "--payoff=swap"])
def test_price_refuses_bad_input(command, flag):
    status, out, err = command("price", *flags(ROWS["put"]), flag)
    assert (status, out) == (2, "")
    assert flag.strip("-").partition("=")[0] in err


def test_estimate(command, index, tmp_path):
    index.to_csv(tmp_path / "index.csv", index=False)
    status, out, _ = command("estimate", tmp_path / "index.csv", "--end=2020-01-01", "--json")
    found, expected = json.loads(out), estimate(index, end="2020-01-01")
    assert found["variance"] == pytest.approx(expected.variance)
    assert (status, found["end"]) == (0, "2019-12-27")
    assert found["kappa"] == pytest.approx(expected.model.kappa)
    assert found["sd_beta"] == pytest.approx(expected.uncertainty.sd_beta)
