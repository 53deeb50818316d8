"""The confidence ellipsoid in which the rate and the variance drift may move.

    U = {(r, kappa, beta) : d' Sigma^-1 d <= chi,  kappa >= 0,  beta >= 0}

where d is the shift from the estimate (Cohen and Tegnér, 2018, section 2.2, with the floors added).
The pricing measure's kappa + sigma lambda is held at 0 or above too.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from scipy.special import chdtr, chdtri

from backtest.errors import InputError, number
from backtest.models.heston import Heston, parameters

DEFAULT_LEVEL = 0.95
DEGREES_OF_FREEDOM = 3  # a standard error of zero does not lower it
LOWER, UPPER = SIDES = (-1.0, 1.0)


@dataclass(frozen=True, kw_only=True)
class Uncertainty:
    """Standard errors of the rate, kappa and beta, and the size of their ellipsoid.

    `corr` is the correlation of kappa and beta; the rate is uncorrelated with both. The size is a
    confidence `level` (0.95 if omitted) or, in its place, the squared radius `chi`.
    """

    sd_rate: float = 0.0
    sd_kappa: float = 0.0
    sd_beta: float = 0.0
    corr: float = 0.0
    level: float | None = None
    chi: float | None = None

    def __post_init__(self) -> None:
        for name in ("sd_rate", "sd_kappa", "sd_beta"):
            number(name, getattr(self, name), at_least=0)
        if abs(number("corr", self.corr)) > 1:
            raise InputError(
                f"corr is {self.corr:g}, so the covariance of kappa and beta is not positive "
                "semi-definite. Give a correlation from -1 to 1."
            )
        if self.level is not None and self.chi is not None:
            raise InputError("Both level and chi set the size of the ellipsoid. Give one of them.")
        if self.level is not None and not 0 < number("level", self.level) < 1:
            raise InputError(f"level is {self.level:g}. Give a fraction such as 0.95.")
        if self.chi is not None:
            number("chi", self.chi, at_least=0)


def squared_radius(uncertainty: Uncertainty) -> float:
    if uncertainty.chi is not None:
        return uncertainty.chi
    return float(chdtri(DEGREES_OF_FREEDOM, 1 - (uncertainty.level or DEFAULT_LEVEL)))


def confidence_level(uncertainty: Uncertainty) -> float:
    if uncertainty.chi is None:
        return uncertainty.level or DEFAULT_LEVEL
    return float(chdtr(DEGREES_OF_FREEDOM, uncertainty.chi))


class Ellipsoid(NamedTuple):
    """The set as kernels take it: its reach along each axis, and the floors as shifts."""

    rate: float
    kappa: float
    beta: float
    corr: float
    kappa_floor: float
    beta_floor: float

    @classmethod
    def around(cls, model: Heston, uncertainty: Uncertainty) -> "Ellipsoid":
        radius = math.sqrt(squared_radius(uncertainty))
        return cls(
            rate=radius * uncertainty.sd_rate,
            kappa=radius * uncertainty.sd_kappa,
            beta=radius * uncertainty.sd_beta,
            corr=float(uncertainty.corr),
            kappa_floor=-min(model.kappa, parameters(model).kappa),
            beta_floor=-model.beta,
        )

    @property
    def is_point(self) -> bool:
        return self.rate == self.kappa == self.beta == 0

    @property
    def is_cut(self) -> bool:
        return -self.kappa < self.kappa_floor or -self.beta < self.beta_floor
