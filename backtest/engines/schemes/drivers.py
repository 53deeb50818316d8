"""The driver f of the backward equation -dY = f dt - Z dW.

    f = d.n - r Y,    n = (S D_S - Y, -v D_v, D_v)

for a shift d of (r, kappa, beta). Z enters through the slopes (S D_S, D_v) of the price D.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from backtest.arrays import Floats
from backtest.models.control_kernels import controls
from backtest.models.uncertainty import Ellipsoid


class Optimal(NamedTuple):
    """The control of one bound."""

    side: float
    ellipsoid: Ellipsoid


@dataclass(frozen=True)
class Driver:
    """Under the optimal control, a fixed shift, or none. With no rate either, it is zero."""

    rate: float = 0.0
    control: Optimal | tuple[float, ...] | None = None
    threshold: float = 0.0  # at or below this variance the control is off

    def shift(self, v: Floats, y: Floats, slopes: Floats) -> Floats:
        """[parameter, path]."""
        if isinstance(self.control, Optimal):
            side, ellipsoid = self.control
            shift = controls(side, slopes[0] - y, slopes[1], 0 * v, v, ellipsoid)[:3]
        else:
            shift = np.reshape(self.control or (0.0, 0.0, 0.0), (3, 1))
        return shift * (v > self.threshold)

    def __call__(self, v: Floats, y: Floats, slopes: Floats) -> Floats:
        rate, kappa, beta = self.shift(v, y, slopes)
        return rate * (slopes[0] - y) + (beta - kappa * v) * slopes[1] - self.rate * y

    @property
    def rate_range(self) -> tuple[float, float]:
        if isinstance(self.control, Optimal):
            largest = self.control.ellipsoid.rate
        else:
            largest = abs(self.control[0]) if self.control else 0.0
        return self.rate - largest, self.rate + largest
