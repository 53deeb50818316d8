"""The value of a policy, from fresh paths under it.

By Itô's formula for the anchor's price P, a control d is worth

    P(0) + E int_0^T discount (d - d_anchor).n(P) dt.

The integrand is of the size of the band, not of the price, and the fitted correction's hedge takes
out most of its noise. An error in the policy costs only in second order, since d is at an optimum.
"""

import numpy as np

from backtest.arrays import Floats
from backtest.bsde.backward import Policy
from backtest.bsde.forward_kernels import step


def premiums(policy: Policy, x: Floats, v: Floats, steps: int, random: np.random.Generator) -> Floats:
    """For each path [start, path], an estimate of the bound less the anchor's price.

    All starts share their random numbers.
    """
    starts, count = x.shape
    x, v = x.ravel(), v.ravel()
    maturity = policy.basis.table.maturity
    h, total, discount = maturity / steps, np.zeros(x.size), np.ones(x.size)
    at = policy.gradient(maturity, x, v)
    shift = policy.shift(at, v)
    for k in range(steps):
        z = np.tile(random.standard_normal((2, count)), starts)
        gain = _gain(policy, shift, v, at.anchor_rate, at.anchor_v)
        x, v, x_noise, v_noise = step(x, v, shift, z, h, policy.model)
        total += discount * (h / 2 * gain - at.correction_x * x_noise - at.correction_v * v_noise)
        discount *= np.exp(-h * shift[0])

        # A jump in the payoff has no Greeks at maturity itself.
        at = policy.gradient(max(maturity - (k + 1) * h, h / 8), x, v)
        held, shift = shift, policy.shift(at, v)
        gain = _gain(policy, held, v, at.anchor_rate, at.anchor_v)
        # The control was held over the step. What following it would have added is put back.
        rate, kappa, beta = shift - held
        total += discount * h / 2 * (gain + rate * at.rate + (beta - kappa * v) * at.v)
    return total.reshape(starts, count)


def _gain(policy: Policy, shift: Floats, v: Floats, n_rate: Floats, u_v: Floats) -> Floats:
    return shift[0] * n_rate + (shift[2] - shift[1] * v - policy.anchor_drift(v)) * u_v
