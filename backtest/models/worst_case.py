"""The parameters that attain a bound, as a function of time and state."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from backtest.arrays import Floats
from backtest.errors import InputError
from backtest.models.control_kernels import controls
from backtest.models.parameters import Parameters
from backtest.models.side_bound import Exposure
from backtest.models.state import State
from backtest.models.uncertainty import SIDES, Ellipsoid

# Where a bound is this flat (in forwards), all parameters give it, and its gradient is noise.
_FLAT = 1e-9


class WorstCase(NamedTuple):
    model: Parameters
    ellipsoid: Ellipsoid
    states: Sequence[State]  # of each expiry, in order
    exposures: tuple[Exposure, Exposure]

    def on(self, time: Floats, spot: Floats, variance: Floats) -> Floats:
        """The worst-case parameters: [(rate, kappa, beta, intensity), side, time, spot, variance].

        They are NaN where the bound is too flat to determine them.
        """
        state = self.states[-1]
        if not ((time >= 0) & (time < state.maturity)).all():
            raise InputError(f"Give times from 0 to just below the maturity, {state.maturity:g}.")
        if not (
            (spot > 0).all() and (variance >= 0).all() and np.isfinite([*spot, *variance]).all()
        ):
            raise InputError("Give finite spots above 0 and finite variances of at least 0.")

        spots, v = (axis.ravel() for axis in np.meshgrid(spot, variance, indexing="ij"))
        out = np.empty((4, len(SIDES), time.size, v.size))
        rates, growths = self._curves(time)
        for k, tau in enumerate(state.maturity - time):
            forward = spots * growths[k]
            for n, side in enumerate(SIDES):
                slopes = self.exposures[n](tau, forward, v)
                known = np.linalg.norm(slopes, axis=0) > _FLAT
                out[:, n, k] = np.where(known, controls(side, *slopes, v, self.ellipsoid), np.nan)
        model = self.model
        centre = np.array(np.broadcast_arrays(rates, model.kappa, model.beta, model.intensity))
        return (centre[:, None, :, None] + out).reshape(*out.shape[:3], spot.size, variance.size)

    def _curves(self, time: Floats) -> tuple[Floats, Floats]:
        """The short rate at each time, and the ratio of the last expiry's forward to the spot.

        The rate and the dividend yield are constant between expiries.
        """
        to_expiry = [
            (s.maturity, s.rate * s.maturity, s.dividend * s.maturity) for s in self.states
        ]
        knots, interest, dividends = np.transpose([(0, 0, 0), *to_expiry])
        rates = np.diff(interest) / np.diff(knots)
        carry = interest - dividends
        growths = np.exp(carry[-1] - np.interp(time, knots, carry))
        return rates[np.searchsorted(knots, time, side="right") - 1], growths
