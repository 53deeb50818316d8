"""The paper's forward scheme: Euler for the log price, and implicit Milstein for the variance.

    v' = (v + beta h + sigma sqrt(v+) dW1 + sigma^2 (dW1^2 - h) / 4) / (1 + kappa h)

v can turn negative where 4 beta < sigma^2. Its root is then taken as 0.
"""

import numpy as np

from backtest.arrays import Record
from backtest.engines.schemes.milstein_kernels import advance
from backtest.models.parameters import Parameters
from backtest.models.state import State

RECORDED = ("spot", "variance", "w1", "w2")


def simulate(
    model: Parameters,
    state: State,
    paths: int,
    steps: int,
    substeps: int,
    random: np.random.Generator,
) -> Record:
    """Paths on a grid of `steps` times `substeps`, sampled down to `steps`.

    Given the variance's path, the substeps' terms in W2 sum to a normal pair. So two draws a step
    give the same law as one a substep.
    """
    dt = state.maturity / steps
    x, v, w, z = (
        np.zeros(paths),
        np.full(paths, state.variance),
        np.zeros((2, paths)),
        np.empty(paths),
    )
    record = np.zeros((len(RECORDED), steps + 1, paths), np.float32)
    record[:2, 0] = [[state.spot], [state.variance]]
    for k in range(1, steps + 1):
        sums = np.zeros((4, paths))
        for _ in range(substeps):
            advance(v, sums, random.standard_normal(out=z), dt / substeps, model)
        dw1, root_dw1, root_dt, v_dt = sums
        dw2, rest = random.standard_normal((2, paths))
        dw2 *= np.sqrt(dt)
        root_dw2 = root_dt / dt * dw2 + np.sqrt((v_dt - root_dt**2 / dt).clip(min=0)) * rest

        x += (state.rate - state.dividend) * dt - v_dt / 2
        x += model.rho * root_dw1 + np.sqrt(1 - model.rho**2) * root_dw2
        w += dw1, dw2
        record[:, k] = state.spot * np.exp(x), v, *w
    return dict(zip(RECORDED, record, strict=True))
