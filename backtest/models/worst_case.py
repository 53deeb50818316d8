"""The parameters that attain a bound, as a function of time and state."""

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
    state: State
    exposures: tuple[Exposure, Exposure]

    def on(self, time: Floats, spot: Floats, variance: Floats) -> Floats:
        """The worst-case parameters: [(rate, kappa, beta, intensity), side, time, spot, variance].

        They are NaN where the bound is too flat to determine them.
        """
        state = self.state
        if not ((time >= 0) & (time < state.maturity)).all():
            raise InputError(f"Give times from 0 to just below the maturity, {state.maturity:g}.")
        if not (
            (spot > 0).all() and (variance >= 0).all() and np.isfinite([*spot, *variance]).all()
        ):
            raise InputError("Give finite spots above 0 and finite variances of at least 0.")

        spots, v = (axis.ravel() for axis in np.meshgrid(spot, variance, indexing="ij"))
        out = np.empty((4, len(SIDES), time.size, v.size))
        for k, tau in enumerate(state.maturity - time):
            forward = spots * np.exp((state.rate - state.dividend) * tau)
            for n, side in enumerate(SIDES):
                slopes = self.exposures[n](tau, forward, v)
                known = np.linalg.norm(slopes, axis=0) > _FLAT
                out[:, n, k] = np.where(known, controls(side, *slopes, v, self.ellipsoid), np.nan)
        model = self.model
        centre = np.reshape([state.rate, model.kappa, model.beta, model.intensity], (4, 1, 1, 1))
        return (centre + out).reshape(*out.shape[:3], spot.size, variance.size)
