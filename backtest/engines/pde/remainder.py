"""What an uncertain rate or intensity adds to the reduced bound of calls and puts.

The bound is u0 + r, where u0 is the reduced bound and d0 its control. The remainder solves

    r_tau = L r + max_d [d.n(r) + (d - d0).n(u0)],    r = 0 at tau = 0

with the model's own operator L, and min for the lower bound. Lewis's integral gives n(u0) exactly.
So the grid meets neither the payoff's kink nor the tails of u0, and can be coarse.
"""

from collections.abc import Sequence

import numpy as np

from backtest.arrays import Floats, Singles
from backtest.engines.pde.adi_kernels import Known, march
from backtest.engines.pde.differences import Differences
from backtest.engines.pde.grid import Nodes
from backtest.engines.pde.jump_matrix import jump_operator
from backtest.engines.pde.premium import PremiumSurface, extrapolate
from backtest.engines.pde.reduced_problem import ReducedBound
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

    def on(nodes: Nodes, stride: int) -> list[Floats]:
        differences = Differences.on(nodes)
        equation = (
            differences,
            jump_operator(model, nodes.x, differences.second_x),
            model,
            ellipsoid,
        )
        middles = (nodes.tau[1:] + nodes.tau[:-1]) / 2
        calls = [bound.exposure(nodes.x, nodes.v, middles) for bound in reduced]

        def remainder(put: bool, side: float, bound: ReducedBound, call: Singles) -> Floats:
            known = Known(call.copy(), bound.drift(nodes.v))
            known.exposure[:, :, 0] -= put  # a put is a call and cash, less a share
            start = np.zeros((nodes.v.size, nodes.x.size))
            return march(side, 1, start, nodes.tau, *equation, known, stride)

        sides = list(zip(SIDES, reduced, calls, strict=True))
        return [remainder(put, *side) for put in puts for side in sides]

    return extrapolate(on, fine, grids)
