"""Both bounds of a payoff by one of the paper's schemes.

Every command loads this file and few run a scheme, so what is slow to import is imported on use.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NoReturn

import numpy as np

from backtest.arrays import Record
from backtest.engines.schemes.drivers import Driver, Optimal
from backtest.engines.schemes.milstein import simulate
from backtest.engines.schemes.scheme import Scheme
from backtest.errors import InputError
from backtest.models.legs import Legs
from backtest.models.parameters import Parameters
from backtest.models.side_bound import SideBound
from backtest.models.state import State
from backtest.models.uncertainty import SIDES, Ellipsoid

if TYPE_CHECKING:
    from backtest.engines.schemes.backward import Solution

DEFAULT_PATHS, DEFAULT_STEPS = 100_000, 25
_BLOWN_UP = 10  # times the payoff's own size


@dataclass(frozen=True, kw_only=True)
class SchemeSimulation:
    """One set of forward paths, for all payoffs with one state and maturity."""

    model: Parameters
    ellipsoid: Ellipsoid
    state: State
    seed: tuple[int, ...]
    scheme: Scheme
    paths: int = DEFAULT_PATHS
    steps: int = DEFAULT_STEPS
    stored: Record | None = None

    def __post_init__(self) -> None:
        if self.model.has_jumps:
            raise InputError("The paper's schemes are for Heston's model alone. Use no scheme.")
        if self.model.sigma == 0:
            raise InputError("The paper's driver divides by sigma, which is 0. Use no scheme.")
        _, kappa, beta = self.scheme.control or (0, 0, 0)
        if self.model.kappa + kappa < 0 or self.model.beta + beta < 0:
            raise InputError("control shifts kappa or beta below 0. Give a smaller shift.")

    @cached_property
    def record(self) -> Record:
        size, random = (self.paths, self.steps), np.random.default_rng(self.seed)
        return self.stored or simulate(self.model, self.state, *size, self.scheme.substeps, random)

    def bounds(self, legs: Legs) -> list[SideBound]:
        """The lower and the upper bound. Their standard errors leave out the scheme's bias."""
        from backtest.engines.schemes.backward import Problem, solve

        drivers = self.drivers(legs)
        distinct = list(dict.fromkeys(drivers))
        problem = Problem(self.model, self.state, legs, self.record)
        payoff = legs.at(self.record["spot"][-1].astype(float))
        limit = _BLOWN_UP * (np.sqrt(np.mean(payoff**2)) + 1e-3 * self.state.spot)
        with np.errstate(over="ignore", invalid="ignore"):
            solutions = solve(problem, [(self.scheme, driver) for driver in distinct])
            sound = all(np.sqrt(np.mean(s.total**2)) < limit for s in solutions)
        if not sound:
            raise InputError(
                "The scheme has blown up. Set variance_threshold or truncate, or use no scheme."
            )
        return [self._bound(solutions[distinct.index(driver)]) for driver in drivers]

    def drivers(self, legs: Legs) -> list[Driver]:
        """Without a given control, the linear driver has each side's formula-optimal one."""
        from backtest.formula.optimal_interval import legs_optima

        scheme = self.scheme
        controls: list[Optimal | tuple[float, ...]]
        if scheme.driver == "zero":
            return [Driver(), Driver()]
        if scheme.driver == "optimal":
            controls = [Optimal(side, self.ellipsoid) for side in SIDES]
        elif scheme.control:
            controls = [scheme.control] * 2
        else:
            controls = [
                end.shift for end in legs_optima(self.model, self.ellipsoid, legs, self.state)
            ]
        return [Driver(self.state.rate, control, scheme.variance_threshold) for control in controls]

    def _bound(self, today: "Solution") -> SideBound:
        by_log_spot, by_variance = today.slopes.mean(axis=1).tolist()
        error = float(today.total.std(ddof=1)) / math.sqrt(self.paths)
        return SideBound(
            float(today.y[0]), error, by_log_spot / self.state.spot, by_variance, _unknown
        )


def _unknown(*_: object) -> NoReturn:
    raise InputError("The paper's schemes know the control on their paths alone. Use no scheme.")
