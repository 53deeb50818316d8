"""The engine "pde": finite differences on the control equation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from backtest.arrays import Floats
from backtest.engines.interface import ChainProblem, Engine, Seed
from backtest.engines.pde import book_bounds, one_payoff, vanilla
from backtest.engines.pde.chain import ChainSolution
from backtest.models.book import Expiry
from backtest.models.legs import Legs
from backtest.models.parameters import Parameters
from backtest.models.side_bound import SideBound
from backtest.models.state import State
from backtest.models.uncertainty import Ellipsoid


@dataclass(frozen=True)
class FiniteDifferences(Engine):
    name = "pde"
    shares_work = True
    acceptable_error = staticmethod(one_payoff.acceptable_error)

    def bounds(
        self, model: Parameters, ellipsoid: Ellipsoid, legs: Legs, state: State, *, seed: Seed
    ) -> list[SideBound]:
        solve = vanilla.bounds if legs.is_vanilla else one_payoff.bounds
        return solve(model, ellipsoid, legs, state)

    def book_bounds(
        self, model: Parameters, ellipsoid: Ellipsoid, expiries: Sequence[Expiry], *, seed: Seed
    ) -> list[SideBound]:
        return book_bounds.bounds(model, ellipsoid, expiries)

    def prepare(
        self, model: Parameters, ellipsoid: Ellipsoid, longest: float, puts: list[bool]
    ) -> ChainSolution:
        solution = vanilla.shared_solution(model, ellipsoid)
        solution.solve_ahead(longest, puts)
        return solution

    def chain_bounds(self, problem: ChainProblem, prepared: ChainSolution | None = None) -> Floats:
        """An option that the shared grids do not reach gets grids of its own."""
        chain, ellipsoid = problem.chain, problem.ellipsoid
        solution = prepared or vanilla.shared_solution(problem.model, ellipsoid.controls)
        shared, out = vanilla.is_shared(chain, ellipsoid.variance), np.empty((2, 4, len(chain)))
        inside = problem.take(shared)
        out[..., shared] = solution.bounds(inside.chain, inside.price, ellipsoid.variance)
        out[..., ~shared] = super().chain_bounds(problem.take(~shared))
        return out
