import numpy as np
import pytest

from backtest.models.conditions import conditions
from tests.cases import APPENDIX, EMPIRICAL, for_kernels, random_case
from tests.oracles import rim


def test_the_papers_two_models():
    assert all(
        conditions(*for_kernels(*APPENDIX))[k] for k in ("feller", "novikov_kappa", "novikov_beta")
    )
    assert not any(conditions(*for_kernels(*EMPIRICAL)).values())


@pytest.mark.parametrize("seed", range(30))
def test_novikovs_conditions_are_the_papers_inequalities_at_every_point_of_the_set(seed):
    model, errors, _, _ = random_case(seed)
    (kappa, beta, sigma, rho, *_), ellipsoid = for_kernels(model, errors)
    r, k, b = rim(model, errors, 20_000).T
    spread = sigma**2 * r**2 + b**2 - 2 * rho * sigma * r * b
    found = conditions(*for_kernels(model, errors))
    assert found["novikov_kappa"] == (abs(k) <= kappa * np.sqrt((1 - rho**2) / 2)).all()
    holds = (spread <= (1 - rho**2) / 2 * (beta - sigma**2 / 2) ** 2).all()
    assert found["novikov_beta"] == (holds and found["feller"])
    assert found["cut"] == (ellipsoid.kappa > kappa or ellipsoid.beta > beta)
