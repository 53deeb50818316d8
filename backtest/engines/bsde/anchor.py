"""The anchor: constant parameters whose formula price is the baseline of a simulated bound.

Any choice gives the same bound. One that is close to the worst case leaves little to simulate.
"""

from backtest.models.control_kernels import control
from backtest.models.heston import mean_variance
from backtest.models.moment_kernels import loadings
from backtest.models.parameters import Parameters
from backtest.models.state import State
from backtest.models.uncertainty import Ellipsoid


def anchor(direction: float, model: Parameters, ellipsoid: Ellipsoid, state: State) -> Parameters:
    """Constant parameters that push the variance up (`direction` 1), down (-1) or neither (0).

    Upward, their drift equals the worst-case drift at a typical variance. Downward, the variance
    lingers near 0, where vega is huge, so their drift also equals the worst-case drift at 0.
    """
    fixed = model
    per_jump = model.jump_square / loadings(model.kappa, state.maturity / 2)[0]  # in units of u_v
    for _ in range(3):
        level = mean_variance(fixed, state) + 1e-12
        if direction < 0:
            level += model.sigma**2 * loadings(fixed.kappa, state.maturity)[0] / 4
        _, kappa, beta, intensity = control(direction, 0.0, 1.0, per_jump, level, ellipsoid)
        if direction < 0:
            at_zero = control(direction, 0.0, 1.0, per_jump, 0.0, ellipsoid)[2]
            kappa, beta = kappa + (at_zero - beta) / level, at_zero
        fixed = model._replace(
            kappa=max(model.kappa + kappa, 0.0),
            beta=max(model.beta + beta, 0.0),
            intensity=max(model.intensity + intensity, 0.0),
        )
    return fixed
