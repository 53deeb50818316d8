"""What an uncertain rate adds to the value of the shared control.

To first order it is E int_0^T [max_d d.n - d_shared.n] dt along the shared paths, with min for the
lower bound. It depends on the strike, and is small enough for an anchor's Greeks to stand for n.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from backtest.arrays import Floats
from backtest.engines.bsde.basis_kernels import add_rate_gains
from backtest.engines.bsde.greek_table import GreekTable, Resolution
from backtest.engines.bsde.shared_control import SharedControl
from backtest.engines.bsde.transform_kernels import VariancePaths
from backtest.models.heston import log_price_sd
from backtest.models.state import Chain

_NODES = 8
_TAILS = Resolution(times=7, variances=9, least_scale=0.1)  # the rate matters where vega is small


@dataclass(frozen=True)
class RatePart:
    control: SharedControl
    _tables: dict[float, GreekTable] = field(default_factory=dict, init=False, repr=False)

    def sample(
        self,
        time: Floats,
        paths: VariancePaths,
        chain: Chain,
        random: np.random.Generator,
    ) -> Floats:
        """[term, option, path] in discounted strikes, for a chain with one maturity.

        The terms are the rate's part, its derivative in x, and the gain from the variance's drift
        that the best control forgoes for the sake of the rate.
        """
        control, model, size = self.control, self.control.model, paths.v.shape[1]
        maturity, x, put = chain.maturity[0], chain.moneyness, chain.put
        out = np.zeros((3, x.size, size))
        if not control.ellipsoid.rate:
            return out
        table = self._table(maturity)
        middles = (np.arange(_NODES) + 0.5) * maturity / _NODES
        nodes = np.unique(np.abs(time[:, None] - middles).argmin(axis=0))
        edges = np.r_[0, (time[nodes[1:]] + time[nodes[:-1]]) / 2, maturity]
        for k, weight in zip(nodes, np.diff(edges), strict=True):
            expected = model.intensity * time[k]
            jumps = random.poisson(expected, size)
            sd = np.sqrt(paths.x_variance[k] + jumps * model.jump_sd**2)
            move = paths.x_mean[k] + jumps * model.jump_mean - expected * model.jump_return
            move += sd * random.standard_normal(size)
            greeks, scales = table.at(maturity - time[k])
            add_rate_gains(
                greeks,
                scales,
                control.side,
                control.ellipsoid,
                x,
                put,
                move,
                paths.v[k],
                weight,
                out,
            )
        return out

    def bias(self, maturity: float, part: Floats, forgone: Floats) -> Floats:
        """The likely size of the second order, from the means of `sample`'s terms.

        The best control moves the variance less than the shared one, which matters more the wider
        the ellipsoid is. It also moves the forward and the discount. The constants are fitted to
        the errors against the PDE solver.
        """
        control, state = self.control, self.control.state(maturity)
        sd, shift = log_price_sd(control.anchor, state), control.ellipsoid.rate * maturity
        spread = abs(math.log(sd / log_price_sd(control.model, state)))
        return min(0.1 + 4 * spread, 0.7) * forgone + min(4 * shift / sd + shift, 1.0) * part

    def _table(self, maturity: float) -> GreekTable:
        """Tables end at powers of 4 years, so that other expiries do not change a result."""
        horizon = 4.0 ** max(math.ceil(math.log(maturity, 4)), 1)
        if horizon not in self._tables:
            self._tables[horizon] = GreekTable.build(self.control.anchor, horizon, _TAILS)
        return self._tables[horizon]
