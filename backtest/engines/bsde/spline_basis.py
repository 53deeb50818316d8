"""A local regression basis: products of cubic B-splines in the log forward and in the variance.

Its size does not depend on a book's legs. A regression starts from a product of points on the two
axes, so least squares is one small matrix product for each axis.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from backtest.arrays import Floats
from backtest.engines.bsde.spline_kernels import spline_gradient, spline_values
from backtest.models.parameters import Parameters

_JUMP_STRATA = 48


@dataclass(frozen=True)
class Axis:
    """Knots at `scale` sinh(`spacing` n) for n from `first` to `last`: even near 0, then geometric.

    A regression has `density` points to each interval. Beyond the last knots a spline is constant.
    """

    scale: float
    spacing: float
    first: int
    last: int
    density: int

    @classmethod
    def up_to(
        cls, end: float, *, scale: float, spacing: float, density: int, signed: bool
    ) -> "Axis":
        last = math.ceil(math.asinh(end / scale) / spacing)
        return cls(scale, spacing, -last if signed else 0, last, density)

    def interpolating(self, scale: float, spacing: float) -> "Axis":
        """Other knots over the same range, with as many points as B-splines."""
        end = self.points[-1]
        return Axis.up_to(end, scale=scale, spacing=spacing, density=1, signed=self.first < 0)

    @property
    def size(self) -> int:
        """The number of B-splines."""
        return self.last - self.first + 3

    @cached_property
    def points(self) -> Floats:
        knots = np.linspace(self.first, self.last, self.density * (self.last - self.first) + 1)
        if self.density == 1:  # there are two more B-splines than knots
            knots = np.sort([*knots, self.first + 0.5, self.last - 0.5])
        return self.scale * np.sinh(self.spacing * knots)

    @cached_property
    def projection(self) -> Floats:
        """[B-spline, point]: what takes values at the `points` to least-squares coefficients."""
        splines = self.splines(self.points)
        return np.asarray(np.linalg.solve(splines @ splines.T, splines))

    def position(self, values: Floats) -> Floats:
        """In intervals from the first knot."""
        knots = np.arcsinh(values / self.scale) / self.spacing
        return np.asarray(knots.clip(self.first, self.last) - self.first)

    def stretch(self, values: Floats) -> Floats:
        """The derivative of `position`, within the knots."""
        return np.asarray(1 / (self.spacing * np.sqrt(self.scale**2 + values**2)))

    def splines(self, values: Floats) -> Floats:
        """[B-spline, value]"""
        distance = np.abs(np.arange(-1, self.size - 1)[:, None] - self.position(values))
        outer, inner = (2 - distance).clip(min=0), (1 - distance).clip(min=0)
        return np.asarray((outer * outer * outer - 4 * inner * inner * inner) / 6)

    def jump_change(self, model: Parameters) -> Floats:
        """What takes the coefficients of c to those of E c(x + xi) - c, by stratified jumps."""
        z = ndtri((np.arange(_JUMP_STRATA) + 0.5) / _JUMP_STRATA)
        jumps = model.jump_mean + model.jump_sd * z / z.std()
        mean = sum(self.splines(self.points + jump) for jump in jumps) / jumps.size
        return np.asarray(self.projection @ mean.T - np.eye(self.size))


class SplineBasis(NamedTuple):
    x: Axis
    v: Axis

    def points(self) -> tuple[Floats, Floats]:
        x, v = np.meshgrid(self.x.points, self.v.points, indexing="ij")
        return x.ravel(), v.ravel()

    def regress(self, targets: Floats) -> Floats:
        """The coefficients [..., x, v] that fit `targets[..., point]` best."""
        grid = targets.reshape(*targets.shape[:-1], self.x.points.size, self.v.points.size)
        return np.asarray(self.x.projection @ (grid @ self.v.projection.T))

    def values(self, coefficients: Floats, x: Floats, v: Floats) -> Floats:
        """[function, point], for `coefficients[function, x, v]`."""
        return spline_values(coefficients, self.x.position(x), self.v.position(v))

    def gradient(self, coefficients: Floats, x: Floats, v: Floats) -> Floats:
        """Rows of one function and of its derivatives in x and v."""
        out = spline_gradient(coefficients, self.x.position(x), self.v.position(v))
        out[1] *= self.x.stretch(x)
        out[2] *= self.v.stretch(v)
        return out
