"""Heston's (1993) model. Under the pricing measure,

dS = (r - q) S dt + sqrt(V) S (rho dW1 + sqrt(1 - rho^2) dW2)
dV = (beta - (kappa + sigma lambda) V) dt + sigma sqrt(V) dW1,    beta = kappa theta
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from backtest.errors import InputError, number
from backtest.models.moment_kernels import loadings
from backtest.models.state import State


class Parameters(NamedTuple):
    """A model as kernels take it: under the pricing measure, so kappa includes sigma lambda."""

    kappa: float
    beta: float
    sigma: float
    rho: float


@dataclass(frozen=True, kw_only=True, init=False)
class Heston:
    """Heston's parameters. Give the long-run variance `theta`, or `beta` = kappa theta.

    The model keeps beta, because theta is infinite where kappa is 0. `lambda_` is the market
    price of volatility risk: options are priced with kappa + sigma lambda, and the same beta.

    >>> Heston(kappa=2, theta=0.04, sigma=0.5, rho=-0.7).beta
    0.08
    """

    kappa: float
    beta: float
    sigma: float
    rho: float
    lambda_: float

    def __init__(
        self,
        *,
        kappa: float,
        theta: float | None = None,
        beta: float | None = None,
        sigma: float,
        rho: float,
        lambda_: float = 0.0,
    ) -> None:
        if (theta is None) == (beta is None):
            raise InputError("Give one of theta and beta (which is kappa times theta).")
        kappa = number("kappa", kappa, at_least=0)
        if beta is None:
            beta = kappa * number("theta", theta, at_least=0)
        if abs(number("rho", rho)) >= 1:
            raise InputError(f"rho is {rho:g}. Give a correlation strictly between -1 and 1.")
        object.__setattr__(self, "kappa", kappa)
        object.__setattr__(self, "beta", number("beta", beta, at_least=0))
        object.__setattr__(self, "sigma", number("sigma", sigma, at_least=0))
        object.__setattr__(self, "rho", float(rho))
        object.__setattr__(self, "lambda_", number("lambda", lambda_))
        if kappa + self.sigma * self.lambda_ < -1e-12 * kappa:
            raise InputError(
                f"lambda is {lambda_:g}, so the pricing measure's kappa would be negative. "
                f"Give at least -kappa / sigma, which is {-kappa / self.sigma:g}."
            )

    @property
    def theta(self) -> float:
        """The long-run variance: infinite without mean reversion, NaN without any drift."""
        if self.kappa > 0:
            return self.beta / self.kappa
        return math.inf if self.beta > 0 else math.nan


def parameters(model: Heston) -> Parameters:
    kappa = max(model.kappa + model.sigma * model.lambda_, 0.0)
    return Parameters(kappa, model.beta, model.sigma, model.rho)


def mean_variance(model: Parameters, state: State) -> float:
    """The expected variance, averaged over the option's life."""
    b, big_b = loadings(model.kappa, state.maturity)
    return (b * state.variance + big_b * model.beta) / state.maturity
