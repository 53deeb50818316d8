"""What an uncertain rate or intensity adds to the reduced bound of calls and puts.

The bound is u0 + r, where u0 is the reduced bound and d0 its control. The remainder solves

    r_tau = L r + max_d [d.n(r) + (d - d0).n(u0)],    r = 0 at tau = 0

with the model's own operator L, and min for the lower bound. Lewis's integral gives n(u0) exactly.
So the grid meets neither the payoff's kink nor the tails of u0, and can be coarse.
"""

from collections.abc import Sequence

import numpy as np

from backtest.arrays import Floats
from backtest.engines.pde.adi_kernels import Known, march
from backtest.engines.pde.differences import Differences
from backtest.engines.pde.grid import Nodes
from backtest.engines.pde.jump_matrix import jump_operator
from backtest.engines.pde.premium import PremiumSurface, extrapolate
from backtest.engines.pde.reduced import ReducedBound
from backtest.models.parameters import Parameters
from backtest.models.uncertainty import SIDES, Ellipsoid


def solve_remainder(
    model: Parameters,
    ellipsoid: Ellipsoid,
    reduced: Sequence[ReducedBound],
    puts: Sequence[bool],
    fine: Nodes,
    grids: int,
) -> list[list[PremiumSurface]]:
    """The lower and upper remainder of each kind. `reduced` must reach the grid's last maturity."""
    middles = (fine.tau[1:] + fine.tau[:-1]) / 2
    exposures = [bound.exposure(fine.x, fine.v, middles) for bound in reduced]

    def on(nodes: Nodes, stride: int) -> list[Floats]:
        every, differences = (fine.x.size - 1) // (nodes.x.size - 1), Differences.on(nodes)
        equation = (differences, jump_operator(model, nodes.x, differences.second_x), model, ellipsoid)
        found = []
        for put in puts:
            for side, bound, exposure in zip(SIDES, reduced, exposures, strict=True):
                around = exposure[:, ::every, :, ::every]
                known = (around[(every - 1) // 2 :: every] + around[every // 2 :: every]) / 2
                known[:, :, 0] -= put  # a put is a call and cash, less a share
                start, part = np.zeros((nodes.v.size, nodes.x.size)), Known(known, bound.drift(nodes.v))
                found.append(march(side, 1, start, nodes.tau, *equation, part, stride))
        return found

    return extrapolate(on, fine, grids)
