"""Heston's or Bates's parameters as a plain tuple, which compiled code can take."""

import math
from typing import NamedTuple


class Parameters(NamedTuple):
    """A model as kernels take it: under the pricing measure, so kappa includes sigma lambda."""

    kappa: float
    beta: float
    sigma: float
    rho: float
    intensity: float = 0.0
    jump_mean: float = 0.0
    jump_sd: float = 0.0

    @property
    def has_jumps(self) -> bool:
        """Whether jumps have a size. Their intensity may be 0, since a control can raise it."""
        return self.jump_square > 0

    @property
    def jump_square(self) -> float:
        """E xi^2."""
        return self.jump_mean**2 + self.jump_sd**2

    @property
    def jump_return(self) -> float:
        """E e^xi - 1."""
        return math.expm1(self.jump_mean + self.jump_sd**2 / 2)
