"""Heston's (1993) model, and Bates's (1996), which adds jumps. Under the pricing measure,

    dS = (r - q) S dt + sqrt(V) S (rho dW1 + sqrt(1 - rho^2) dW2) + S (dJ - E dJ)
    dV = (beta - (kappa + sigma lambda) V) dt + sigma sqrt(V) dW1,    beta = kappa theta

where J jumps at the rate `intensity`, by e^xi - 1 for a normal xi.
"""

import math
from dataclasses import dataclass

import numpy as np

from backtest.arrays import Floats
from backtest.errors import InputError, number
from backtest.models.moment_kernels import loadings
from backtest.models.parameters import Parameters as Parameters
from backtest.models.protocol import Control
from backtest.models.state import State
from backtest.models.step_kernels import step

DIFFUSION = ("kappa", "beta", "sigma", "rho")
JUMPS = ("intensity", "jump_mean", "jump_sd")
MAX_INTENSITY = 100
_LARGEST_JUMP = 1.5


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

    # The members of `Model`.

    @property
    def estimates(self) -> dict[str, float]:
        return {"kappa": self.kappa, "beta": self.beta}

    @property
    def floors(self) -> dict[str, float]:
        return {"kappa": max(-self.sigma * self.lambda_, 0.0), "beta": 0.0}

    def drift(self, variance: Floats, control: Control) -> Floats:
        return control["beta"] - (control["kappa"] + self.sigma * self.lambda_) * variance

    def step(
        self, variance: Floats, control: Control, dt: float, noise: Floats
    ) -> tuple[Floats, Floats]:
        across, kappa = math.sqrt(1 - self.rho**2), control["kappa"] + self.sigma * self.lambda_
        z = np.array([[self.rho, across], [across, -self.rho]]) @ noise
        moved = step(0 * variance, variance, kappa, control["beta"], z, dt, parameters(self))
        return moved[0], moved[1]


@dataclass(frozen=True, kw_only=True, init=False)
class Bates(Heston):
    """Heston's model with `intensity` jumps a year. A jump's log has `jump_mean` and `jump_sd`."""

    intensity: float
    jump_mean: float
    jump_sd: float

    def __init__(
        self,
        *,
        kappa: float,
        theta: float | None = None,
        beta: float | None = None,
        sigma: float,
        rho: float,
        intensity: float,
        jump_mean: float,
        jump_sd: float,
        lambda_: float = 0.0,
    ) -> None:
        super().__init__(kappa=kappa, theta=theta, beta=beta, sigma=sigma, rho=rho, lambda_=lambda_)
        object.__setattr__(self, "intensity", number("intensity", intensity, at_least=0))
        object.__setattr__(self, "jump_mean", number("jump_mean", jump_mean))
        object.__setattr__(self, "jump_sd", number("jump_sd", jump_sd, at_least=0))
        if max(abs(jump_mean), jump_sd) > _LARGEST_JUMP:
            raise InputError(
                f"jump_mean is {jump_mean:g} and jump_sd is {jump_sd:g}, which looks like percent. "
                "Give those of the log jump: -0.1 for a fall of about 10%."
            )
        if intensity > MAX_INTENSITY:
            raise InputError(
                f"intensity is {intensity:g}. Give jumps a year, up to {MAX_INTENSITY}."
            )

    @property
    def estimates(self) -> dict[str, float]:
        return super().estimates | {name: getattr(self, name) for name in JUMPS}

    @property
    def floors(self) -> dict[str, float]:
        return super().floors | {"intensity": 0.0, "jump_sd": 0.0}

    def jumps(self, variance: Floats, control: Control) -> tuple[Floats, Floats, Floats]:
        return control["intensity"], control["jump_mean"], control["jump_sd"]


def parameters(model: Heston) -> Parameters:
    kappa = max(model.kappa + model.sigma * model.lambda_, 0.0)
    jumps = (getattr(model, name, 0.0) for name in JUMPS)
    return Parameters(kappa, model.beta, model.sigma, model.rho, *jumps)


def mean_variance(model: Parameters, state: State) -> float:
    """The expected V, averaged over the option's life."""
    b, big_b = loadings(model.kappa, state.maturity)
    return (b * state.variance + big_b * model.beta) / state.maturity


def mean_variances(kappa: Floats, beta: Floats, variance: Floats, time: Floats | float) -> Floats:
    """`mean_variance` for arrays, to six digits."""
    y = np.maximum(kappa * time, 1e-6)
    kept = -np.expm1(-y) / y
    return kept * variance + beta * time * (1 - kept) / y


def log_price_sd(model: Parameters, state: State) -> float:
    """About the standard deviation of the log price at the maturity, and never 0."""
    variance = mean_variance(model, state) + model.intensity * model.jump_square
    return math.sqrt((variance + 1e-8) * state.maturity)
