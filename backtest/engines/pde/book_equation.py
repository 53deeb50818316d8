"""The control equation of a book on one grid. Each payoff is added at its expiry.

The unknown is the value today of the payoffs still to come, less the shares that they hold, as a
function of x, the log of the forward over today's. Only the shifts of the parameters act on it, so
each expiry's own rate and forward enter through its payoff alone.

A side of 0 stands for the model's price.
"""

from collections.abc import Sequence

import numpy as np

from backtest.arrays import Floats, Singles
from backtest.engines.pde.adi_kernels import expose, march, slopes
from backtest.engines.pde.adjoint_kernels import march_adjoint
from backtest.engines.pde.book_grid import book_nodes
from backtest.engines.pde.differences import Differences
from backtest.engines.pde.jump_matrix import jump_operator
from backtest.engines.pde.lagrange_kernels import POINTS, lagrange
from backtest.engines.pde.premium import NOTHING_KNOWN, smoothed
from backtest.models.book import Expiry, convexity, gross_size
from backtest.models.legs import Legs
from backtest.models.parameters import Parameters
from backtest.models.side_bound import Slopes
from backtest.models.state import Chain
from backtest.models.uncertainty import Ellipsoid

_RESOLVED = 1e-4  # of the book's size; a smaller gradient has no known direction


class BookEquation:
    """It solves each side once, when that is first asked for."""

    def __init__(
        self,
        model: Parameters,
        ellipsoid: Ellipsoid,
        expiries: Sequence[Expiry],
        fineness: int,
        in_time: int = 1,
    ) -> None:
        self.nodes, self._periods = book_nodes(model, ellipsoid, expiries, fineness, in_time)
        self.fineness = fineness
        self.work = self.nodes.x.size * self.nodes.v.size * sum(map(len, self._periods))
        self._model, self._ellipsoid, self._expiries = model, ellipsoid, expiries
        self._convexity, self._differences = convexity(expiries), Differences.on(self.nodes)
        self._jump = jump_operator(model, self.nodes.x, self._differences.second_x)
        self._today: dict[float, Floats] = {}
        self._steps: dict[float, list[Singles]] = {}

    def premium(self, side: float, variance: float) -> Floats:
        """Today's premium over the model's price, and its derivatives in x and v."""
        for each in {side, 0.0} - self._today.keys():
            self._solve(each, keep=False)
        in_v, in_x = _weights(self.nodes.v, variance), _weights(self.nodes.x, 0.0)
        return (in_v @ (self._today[side] - self._today[0.0]) @ in_x.T).ravel()[:3]

    def leg_premiums(self, side: float, variance: float, chain: Chain) -> Floats:
        """The premium of each call or put under the book's worst case."""
        maturities = [state.maturity for _, state in self._expiries]
        places = np.abs(np.subtract.outer(chain.maturity, maturities)).argmin(axis=1)
        extra = self._state_prices(side, variance) - self._state_prices(0.0, variance)
        options = zip(places, map(Legs.vanilla, chain.strike, chain.put), strict=True)
        return np.array([extra[n] @ self._payoff(n, legs) for n, legs in options])

    def exposure(self, side: float, tau: float, forward: Floats, v: Floats) -> Slopes:
        """As for `SideBound`. It is linear between the nodes, and NaN beyond them."""
        from scipy.interpolate import interpn

        last, u = self._expiries[-1].state, self._at_time_left(side, tau)
        u_x, found = np.empty_like(u), np.zeros((len(u), 3, u.shape[1]))
        slopes(u, self._differences.first_x, u_x)
        jumped = u @ self._jump if self._jump.size else self._jump
        expose(u, u_x, jumped, self._differences, self._model, found)
        axes, points = (self.nodes.v, self.nodes.x), np.c_[v, np.log(forward / last.forward)]
        n = interpn(axes, found.transpose(0, 2, 1), points, bounds_error=False).T
        n_rate, u_v, n_jump = n / gross_size(self._expiries)
        if sign := self._convexity:
            u_v, n_jump = sign * np.maximum(sign * np.array([u_v, n_jump]), 0)
        known = np.linalg.norm([n_rate, u_v, n_jump], axis=0) > _RESOLVED
        return np.where(known, n_rate, np.nan), u_v, n_jump

    def _solve(self, side: float, keep: bool) -> None:
        """Step back from the last expiry to today. If `keep`, every step is kept."""
        u, kept = np.zeros((self.nodes.v.size, self.nodes.x.size)), []
        for n, tau in reversed(list(enumerate(self._periods))):
            u += self._payoff(n, self._expiries[n].legs)
            stride = 1 if keep else u.size
            steps = march(side, self._convexity, u, tau, *self._terms(side), NOTHING_KNOWN, stride)
            with np.errstate(over="ignore"):  # the error estimate shows a blow-up
                kept.append(steps.astype(np.float32))
        self._today[side] = u
        if keep:
            self._steps[side] = kept[::-1]

    def _all_steps(self, side: float) -> list[Singles]:
        """For each expiry, the solution [tau, v, x] back to the expiry before."""
        if side not in self._steps:
            self._solve(side, keep=True)
        return self._steps[side]

    def _at_time_left(self, side: float, tau: float) -> Floats:
        """The solution [v, x] at `tau` before the last expiry. What expires then has been paid."""
        left = np.array([state.maturity for _, state in self._expiries])
        left += tau - left[-1]
        n = int(np.argmax(left > 1e-12))
        times, steps = self._periods[n], self._all_steps(side)[n]
        k = min(int(np.searchsorted(times, left[n])), times.size - 1)
        share = (left[n] - times[k - 1]) / (times[k] - times[k - 1])
        return (1 - share) * steps[k - 1].astype(float) + share * steps[k]

    def _state_prices(self, side: float, variance: float) -> Floats:
        """[expiry, x]: the value today of 1 paid at that node, under this side's worst case."""
        p, prices = np.outer(_weights(self.nodes.v, variance)[0], _weights(self.nodes.x, 0)[0]), []
        for steps, tau in zip(self._all_steps(side), self._periods, strict=True):
            march_adjoint(side, self._convexity, p, steps, tau, *self._terms(side))
            prices.append(p.sum(axis=0))
        return np.array(prices)

    def _payoff(self, place: int, legs: Legs) -> Floats:
        expiry = self._expiries[place]
        legs = legs.per(expiry.state.forward)
        return expiry.unit * (smoothed(legs, np.exp(self.nodes.x)) + legs.cash)

    def _terms(self, side: float) -> tuple[Differences, Floats, Parameters, Ellipsoid]:
        ellipsoid = self._ellipsoid if side else self._ellipsoid.centre
        return self._differences, self._jump, self._model, ellipsoid


def _weights(nodes: Floats, z: float) -> Floats:
    """The weights of all nodes in the interpolated value at z, and in its derivative."""
    near, weights = np.empty((2, POINTS)), np.zeros((2, nodes.size))
    first = lagrange(nodes, float(z), near)
    weights[:, first : first + POINTS] = near
    return weights
