"""The periods between a book's expiries: their time steps, and the exposure of the book's price.

The exposure n = (u_x - u, u_v, the jump term) of all legs that are still alive is summed once for
each time, so the cost of a path does not grow with the legs. It is in units of the gross size.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from backtest.arrays import Floats
from backtest.engines.bsde.anchor import anchor
from backtest.engines.bsde.basis_kernels import grid_exposure
from backtest.engines.bsde.controlled import MAX_STEPS, pace
from backtest.engines.bsde.greek_table import GreekTable, Resolution
from backtest.engines.bsde.spline_basis import Axis, SplineBasis
from backtest.models.book import Expiry, gross_size
from backtest.models.heston import log_price_sd, mean_variance
from backtest.models.moment_kernels import loadings
from backtest.models.parameters import Parameters
from backtest.models.state import State
from backtest.models.uncertainty import Ellipsoid

_TABLE = Resolution(times=41, variances=25, least_scale=1e-3)
_X_SPACING, _V_SPACING = 0.125, 0.5
_X_DENSITY, _V_DENSITY = 3, 4
_FINER = 4  # the exposure has sharper peaks than the correction
_AGEING = 0.15  # a later expiry's exposure is interpolated while its log time left moves so far
_STEPS_PER_JUMP = 6


class Period(NamedTuple):
    """From one expiry, or today, to the next. `exposures` are coefficients [time, n, x, v]."""

    time: Floats
    basis: SplineBasis  # of the correction
    fine: SplineBasis  # of the exposures
    exposures: Floats

    def exposure(self, k: int, x: Floats, v: Floats) -> Floats:
        """[n, point] at the time k. The jump term is left out if the intensity is certain."""
        return self.fine.values(self.exposures[k], x, v)


@dataclass(frozen=True)
class BookPeriods:
    """A book's periods at any `fineness`, which multiplies the numbers of steps and of knots."""

    model: Parameters
    ellipsoid: Ellipsoid
    expiries: Sequence[Expiry]
    steps: int

    def at(self, fineness: float) -> list[Period]:
        periods, size = [], gross_size(self.expiries)
        for n, time in enumerate(self.times(fineness)):
            x, v = basis = self._basis(self.expiries[n].state, time[1] - time[0], fineness)
            fine = SplineBasis(
                x.interpolating(x.scale, x.spacing / _FINER),
                v.interpolating(v.scale / _FINER, v.spacing),
            )
            alive = self.expiries[n:]
            total = sum(
                expiry.unit / size * self._exposures(expiry, time, fine) for expiry in alive
            )
            periods.append(Period(time, basis, fine, np.asarray(total, np.float32)))
        return periods

    def times(self, fineness: float) -> list[Floats]:
        """Each period's times. One that is short for its expiry's maturity needs fewer."""
        model, e, times, start = self.model, self.ellipsoid, [], 0.0
        most = MAX_STEPS / 2 / self.expiries[-1].state.maturity
        for _, state in self.expiries:
            yearly = min(2 * pace(model, anchor(-1.0, model, e, state), e, state, 0.0), most)
            yearly = max(yearly, _STEPS_PER_JUMP * (model.intensity + e.intensity))
            length = state.maturity - start
            count = max(1.5 * self.steps * math.sqrt(length / state.maturity), yearly * length)
            times.append(np.linspace(start, state.maturity, math.ceil(fineness * count) + 1))
            start = state.maturity
        return times

    @cached_property
    def _table(self) -> GreekTable:
        return GreekTable.build(self.model, self.expiries[-1].state.maturity, _TABLE)

    def _basis(self, state: State, h: float, fineness: float) -> SplineBasis:
        """Knots that are dense where paths are by the expiry, and reach as far as any goes."""
        model, e, last = self.model, self.ellipsoid, self.expiries[-1].state
        wild = anchor(1.0, model, e, last)
        highest = replace(last, variance=last.variance + e.variance)
        level = max(mean_variance(wild, highest), highest.variance, 1e-4)
        tail = model.sigma**2 * loadings(wild.kappa, last.maturity)[0]
        widest = math.sqrt((level + tail / 2 + wild.intensity * model.jump_square) * last.maturity)
        x = Axis.up_to(
            6 * (widest + math.sqrt(model.jump_square)) + e.rate * last.maturity,
            scale=max(0.7 * log_price_sd(model, state), widest / 200),
            spacing=_X_SPACING / fineness,
            density=_X_DENSITY,
            signed=True,
        )
        # Knots closer together than one step moves the variance from 0 would only fit noise.
        one_step = (model.sigma**2 + model.beta + e.beta) * h
        v = Axis.up_to(
            4 * level + 5 * tail,
            scale=max(2.5 * one_step, mean_variance(model, state) / 6 / fineness, level / 200),
            spacing=_V_SPACING,
            density=_V_DENSITY,
            signed=False,
        )
        return SplineBasis(x, v)

    def _exposures(self, expiry: Expiry, time: Floats, basis: SplineBasis) -> Floats:
        """One expiry's share of `Period.exposures`, in units of its discounted forward."""
        legs, rows = expiry.legs.per(expiry.state.forward), 3 if self.ellipsoid.intensity else 2
        strikes, _ = legs.grouped()

        def at(tau: float) -> Floats:
            found = grid_exposure(*self._table.at(tau), strikes, basis.x.points, basis.v.points)
            found[0] -= legs.cash
            return basis.regress(found[:rows].reshape(rows, -1))

        # At the expiry itself, a digital has no Greeks.
        left = np.maximum(expiry.state.maturity - time, (time[1] - time[0]) / 8)
        count = math.ceil(math.log(left[0] / left[-1]) / _AGEING) + 1
        if count >= time.size:
            return np.array([at(tau) for tau in left])
        nodes = np.geomspace(left[-1], left[0], count)
        weights = np.array([np.interp(left, nodes, unit) for unit in np.eye(count)])
        return np.tensordot(weights.T, np.array([at(tau) for tau in nodes]), axes=1)
