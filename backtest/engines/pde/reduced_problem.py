"""The bound of calls and puts when only the variance's drift is uncertain: a linear problem.

A convex payoff has u_v >= 0, so the worst-case drift b(v) depends on the variance alone. The bound
is then a price in a model with that drift, and Lewis's integral gives it for every strike. That
model's transform is Heston's for an affine drift, times a correction psi which is smooth in the
frequency and in v. psi solves one equation in v for each frequency.
"""

import math
from functools import partial

import numpy as np

from backtest.arrays import Floats, Singles
from backtest.engines.pde.differences import central
from backtest.engines.pde.exposure_kernels import exposures
from backtest.engines.pde.grid import step_count
from backtest.engines.pde.reduced_kernels import Correction, march_correction, premiums
from backtest.models.control_kernels import controls
from backtest.models.moment_kernels import loadings
from backtest.models.parameters import Parameters
from backtest.models.uncertainty import Ellipsoid

# v = _V_SCALE sinh(xi)^2 and tau = _TAU_SCALE sinh(eta)^2, with these steps on the coarsest grid.
_V_SCALE, _V_STEP, _V_MAX = 0.02, 0.2, 100.0
_TAU_SCALE, _TAU_STEP = 2 / 365, 0.25
_BLUR = 6**-0.5  # steps in x at the strike: the standard deviation of a triangular mean
_MAX_X = 10.0  # further in the money, Lewis's factor e^(x/2) magnifies the quadrature's error
_PARTS = 32  # of a coarse step, for sampling the worst case


class ReducedBound:
    """One side's bound up to the `longest` maturity, from three nested grids.

    Each `refinement` halves their steps. Shorter maturities do not depend on `longest`.
    """

    def __init__(
        self, side: float, model: Parameters, ellipsoid: Ellipsoid, longest: float, refinement: int
    ) -> None:
        self._model, self._affine = model, _affine_below(side, model, ellipsoid)
        self._worst_drift = partial(_worst_drift, side, model, ellipsoid)
        v = _axis(_V_SCALE, _V_MAX, _V_STEP / 2**refinement)
        tau = _axis(_TAU_SCALE, longest, _TAU_STEP / 2**refinement)
        worst = self._worst_drift(v)

        def solve(every: int, stride: int = 1) -> Singles:
            times, nodes = tau[::every].copy(), v[::every].copy()
            kappa, beta = _averaged(worst, every)
            drift = beta - kappa * nodes
            drift[-1] = min(drift[-1], 0.0)  # nothing flows in there
            return march_correction(times, nodes, *central(nodes), drift, self._affine, stride)

        coarse, middle, fine = solve(_PARTS), solve(_PARTS // 2), solve(_PARTS // 4, stride=2)
        with np.errstate(over="ignore", invalid="ignore"):  # the error estimate shows a blow-up
            self._fine, self._rough = (
                Correction(np.sqrt(tau[::every]), v[::every].copy(), b + (b - a) / 3)
                for every, a, b in ((_PARTS // 2, middle, fine), (_PARTS, coarse, middle[::2, ::2]))
            )

    def at(self, x: Floats, v: Floats, tau: Floats) -> Floats:
        """Rows of the premium over the model's price, its derivatives in x and v, and its error."""
        return premiums(x, tau, v, self._model, self._affine, self._fine, self._rough)

    def drift(self, v: Floats) -> Floats:
        kappa, beta = self._worst_drift(v)
        return np.asarray(beta - kappa * v)

    def exposure(self, x: Floats, v: Floats, tau: Floats) -> Singles:
        """[tau, v, entry, x] of a call's u_x - u, u_v and any jump term, on a grid."""
        blur = _BLUR * np.interp(0, (x[1:] + x[:-1]) / 2, np.diff(x))
        x, v = x.clip(max=_MAX_X), v.clip(max=_V_MAX)
        return exposures(x, v, tau, self._affine, self._fine, blur)


def _worst_drift(side: float, model: Parameters, ellipsoid: Ellipsoid, v: Floats) -> Floats:
    """Rows of kappa and beta."""
    shift = controls(side, 0 * v, np.ones(v.size), 0 * v, v, ellipsoid)
    return np.maximum(shift[1:3] + np.array([[model.kappa], [model.beta]]), 0)


def _affine_below(side: float, model: Parameters, ellipsoid: Ellipsoid) -> Parameters:
    """Parameters whose drift is nowhere above b(v). That keeps psi from growing exponentially.

    The upper b is convex, so its tangent at a typical variance serves. The lower b is concave, and
    takes the line from b(0) with its slope at infinity.
    """
    if side < 0:
        kappas, betas = _worst_drift(side, model, ellipsoid, np.array([0, 1e6]))
        return model._replace(kappa=kappas[1], beta=betas[0])
    typical = (model.beta + ellipsoid.beta) * loadings(model.kappa, 1.0)[0]
    kappas, betas = _worst_drift(side, model, ellipsoid, np.array([typical]))
    return model._replace(kappa=kappas[0], beta=betas[0])


def _averaged(rows: Floats, every: int) -> Floats:
    """Triangular means around each `every`-th point.

    They keep the error smooth in the step, as extrapolation needs, where b(v) has a kink.
    """
    weights = (every - np.abs(np.arange(1 - every, every))) / every**2
    padded = np.pad(rows, [(0, 0), (every - 1, every - 1)], mode="reflect")
    return np.array([np.convolve(row, weights, "valid")[::every] for row in padded])


def _axis(scale: float, high: float, step: float) -> Floats:
    """Points whose spacing is quadratic near 0, where the differences are one-sided."""
    steps = step_count(math.asinh(math.sqrt(high / scale)), step)
    return scale * np.sinh(np.arange(_PARTS * steps + 1) * (step / _PARTS)) ** 2
