"""The engine "pde": finite differences on the control equation."""

from dataclasses import dataclass

from backtest.arrays import Floats
from backtest.engines.interface import ChainProblem, Engine, Seed
from backtest.engines.pde import one_payoff
from backtest.engines.pde.chain import ChainSolution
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
        return one_payoff.bounds(model, ellipsoid, legs, state)

    def prepare(
        self, model: Parameters, ellipsoid: Ellipsoid, longest: float, puts: list[bool]
    ) -> ChainSolution:
        return ChainSolution(model, ellipsoid, longest, puts)

    def chain_bounds(self, problem: ChainProblem, prepared: ChainSolution | None = None) -> Floats:
        """Without a shared solution, each option gets a grid of its own."""
        if prepared is None:
            return super().chain_bounds(problem)
        return prepared.bounds(problem.chain, problem.price, problem.ellipsoid.variance)
