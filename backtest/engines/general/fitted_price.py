"""A fitted price at one time, with the derivatives and the jumps that driver and hedge need."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from backtest.arrays import Floats, Ints
from backtest.engines.general.profile_kernels import (
    D_W,
    D_X,
    D_XX,
    PER_GROUP,
    PLAIN_D_W,
    SHARED,
    VALUE,
    profile,
)
from backtest.engines.general.system import Move, Noise
from backtest.engines.general.underlying import ProxyUnderlying
from backtest.models.legs import Legs

_NOT_WANTED = np.empty((0, 0))
_LEAST_VARIANCE = 1e-12


@dataclass(frozen=True)
class Claim:
    """A payoff, written as the underlying's `unit` times `legs` evaluated at its `level`."""

    underlying: ProxyUnderlying
    legs: Legs
    coarse: Legs  # nearly the same with few strikes, for the fit

    def payoff(self, price: Floats) -> Floats:
        unit, level = self.underlying.at_maturity(price)
        return unit * self.legs.at(level)

    @cached_property
    def strikes(self) -> tuple[Floats, Ints]:
        return self.coarse.grouped()

    @property
    def basis_size(self) -> int:
        return SHARED + PER_GROUP * (int(self.strikes[1][-1]) + 1)


class Shape(NamedTuple):
    """What defines the fitted price at one time.

    An asset's expected variance up to the maturity is a + b v + `jumps`.
    """

    a: Floats  # [asset, 1]
    b: Floats
    jumps: Floats
    usual: float  # the mean W
    wide: float
    fit: Floats


class JumpEffect(NamedTuple):
    """The effect on the price of a jump in one asset. The jump's log has `mean` and `sd`."""

    mean: Floats
    sd: Floats
    in_unit: bool  # the asset is held short
    x: Floats  # before the jump
    centre: Floats  # the mean of the log jump of the level, or of the unit
    blur: Floats  # and its variance
    change: Floats  # E u(after) - u
    earns: Floats  # for a unit of intensity: that, less the drift which compensates it


class FittedPrice:
    """The price u at each path's state, and its derivatives [asset, path]."""

    def __init__(
        self,
        claim: Claim,
        correlation: Floats,
        shape: Shape,
        price: Floats,
        variance: Floats,
        functions: Floats = _NOT_WANTED,
    ) -> None:
        self._claim, self._correlation, self._shape = claim, correlation, shape
        self.variance = variance
        self._jumps: dict[int, JumpEffect] = {}
        w = shape.a + shape.b * variance + _LEAST_VARIANCE
        self.reduced = r = claim.underlying.reduced(price, w, shape.jumps, correlation)
        self._w = np.maximum(r.variance, _LEAST_VARIANCE)
        self._f = f = self._profile(r.x, self._w, 0 * r.x, functions)
        if sign := claim.legs.convexity:  # that is the vega's sign, and noise must not flip it
            f[D_W] = sign * np.maximum(sign * f[D_W], 0.1 * np.abs(f[PLAIN_D_W]))

        self.value, slope, vega = r.unit * f[[VALUE, D_X, D_W]]
        self._by_level = slope * r.share - self.value * np.minimum(r.share, 0)
        self.by_price = self._by_level + vega * r.variance_by_price  # in the log price
        self.by_variance = shape.b * (vega * r.variance_by_w + slope * r.x_by_w)

    def jump(self, asset: int, mean: Floats, sd: Floats) -> JumpEffect:
        """The effect of a jump in `asset`.

        The side of the long/short ratio that holds it is taken to jump log-normally, with the right
        first two moments.
        """
        last = self._jumps.get(asset)
        if last and np.array_equal(last.mean, mean) and np.array_equal(last.sd, sd):
            return last
        r, gain = self.reduced, np.expm1(mean + sd**2 / 2)
        share = r.share[asset]
        growth, in_unit = 1 + np.abs(share) * gain, bool(share.min() < 0)
        blur = np.log1p((share * (1 + gain) / growth) ** 2 * np.expm1(sd**2))
        centre = np.log(growth) - blur / 2
        # A level that is itself convex in the prices also gains by the jump's square.
        x = r.x + np.broadcast_to(r.x_by_w, r.share.shape)[asset] * (mean**2 + sd**2)
        if in_unit:  # the unit weighs its own jump
            after = growth * self._profile(x - centre - blur, self._w, blur)[VALUE]
        else:
            after = self._profile(x + centre, self._w, blur)[VALUE]
        change = r.unit * after - self.value
        earns = change - gain * self._by_level[asset]
        self._jumps[asset] = found = JumpEffect(mean, sd, in_unit, x, centre, blur, change, earns)
        return found

    def martingale(self, move: Move, noise: Noise, h: float, late: Floats) -> Floats:
        """The part of the step's change in u that has mean zero, to second order in the price.

        `late` weighs the drift at the step's end, [asset, 1].
        """
        surprise = move.variance - self.variance - (h - late) * move.drift - late * move.later_drift
        total = (self.by_price * move.gain + self.by_variance * surprise).sum(axis=0)

        r, f = self.reduced, self._f
        loading = r.share * np.sqrt(h * np.maximum(self.variance + h / 2 * move.drift, 0))
        squared = (loading * noise.normal[:, 0]).sum(axis=0) ** 2
        expected = (loading * (self._correlation @ loading)).sum(axis=0)
        total += r.unit * (f[D_XX] - f[D_X]) / 2 * (squared - expected)

        for asset, (intensity, mean, sd, count) in move.jumps.items():
            jump, hit = self.jump(asset, mean, sd), np.flatnonzero(count)
            log = jump.centre[hit] + np.sqrt(jump.blur[hit]) * noise.size[asset, hit]
            x = jump.x[hit] + (-log if jump.in_unit else log)
            unit = r.unit[hit] * np.exp(log) if jump.in_unit else r.unit[hit]
            total[hit] += unit * self._profile(x, self._w[hit], 0 * x)[VALUE] - self.value[hit]
            total += np.expm1(-h * intensity) * jump.change
        return total

    def _profile(
        self, x: Floats, w: Floats, blur: Floats, functions: Floats = _NOT_WANTED
    ) -> Floats:
        shape, claim = self._shape, self._claim
        line = (claim.coarse.cash, claim.coarse.slope)
        return profile(
            x, w, blur, shape.usual, shape.wide, line, *claim.strikes, shape.fit, functions
        )
