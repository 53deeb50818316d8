"""The engine "bsde": the converged forward-backward scheme, or one of the paper's."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from backtest.arrays import Floats, Record
from backtest.engines.bsde import simulation as bsde
from backtest.engines.general.problems import problem_of
from backtest.engines.general.valuation import solve
from backtest.engines.interface import (
    ChainProblem,
    Engine,
    GeneralBounds,
    GeneralProblem,
    PathShape,
    Seed,
)
from backtest.engines.schemes import milstein
from backtest.engines.schemes import scheme_simulation as paper
from backtest.engines.schemes.scheme import Scheme
from backtest.errors import InputError, whole
from backtest.models.legs import Legs
from backtest.models.parameters import Parameters
from backtest.models.side_bound import SideBound
from backtest.models.state import State, minutes
from backtest.models.todays_variance import variance_ends
from backtest.models.uncertainty import Ellipsoid

MAX_PATH_POINTS = 50_000_000  # paths times steps: about 3 GB in a worker


@dataclass(frozen=True)
class ForwardBackward(Engine):
    name = "bsde"
    acceptable_error = staticmethod(bsde.acceptable_error)

    paths: int
    steps: int

    @classmethod
    def configured(cls, scheme: Scheme | None, paths: int | None, steps: int | None) -> Any:
        defaults, fewest_steps = (paper, 2) if scheme else (bsde, bsde.MIN_STEPS)
        paths = defaults.DEFAULT_PATHS if paths is None else whole("paths", paths, bsde.MIN_PATHS)
        steps = defaults.DEFAULT_STEPS if steps is None else whole("steps", steps, fewest_steps)
        if paths * steps > MAX_PATH_POINTS:
            raise InputError(
                f"{paths:,} paths of {steps:,} steps are too many for one task. Keep their product "
                f"to {MAX_PATH_POINTS:,}."
            )
        return PapersScheme(paths, steps, scheme) if scheme else Converged(paths, steps)

    @property
    @abstractmethod
    def path_shape(self) -> PathShape: ...

    @abstractmethod
    def simulation(
        self,
        model: Parameters,
        ellipsoid: Ellipsoid,
        state: State,
        seed: Seed,
        stored: Record | None = None,
    ) -> bsde.Simulation | paper.SchemeSimulation:
        """A simulation that reuses the `stored` paths, if there are any."""

    def bounds(
        self, model: Parameters, ellipsoid: Ellipsoid, legs: Legs, state: State, *, seed: Seed
    ) -> list[SideBound]:
        return self.simulation(model, ellipsoid, state, seed).bounds(legs)

    def chain_bounds(self, problem: ChainProblem, prepared: None = None) -> Floats:
        """The options of one expiry share their forward paths."""
        chain, ellipsoid = problem.chain, problem.ellipsoid
        out, lives = np.empty((2, 4, len(chain))), minutes(chain.maturity)
        for life in np.unique(lives).tolist():
            rows, source = np.flatnonzero(lives == life), problem.read_from.get(life)
            seed = (*problem.seed, life)
            start = partial(self.simulation, problem.model, ellipsoid.controls, seed=seed)
            stored = source.read(self.path_shape.variables) if source else None
            first = start(chain.state(rows[0]), stored=stored)
            if life in problem.write_to:
                problem.write_to[life].write(first.record)
            simulations = {first.state: first}
            for i in rows:  # quotes may carry spots or rates of their own
                legs = Legs.vanilla(chain.strike[i], chain.put[i])
                variances = variance_ends(chain.variance[i], ellipsoid.variance)
                ends = [replace(chain.state(i), variance=v) for v in variances]
                simulations = {state: simulations.get(state) or start(state) for state in ends}
                found = {state: paths.bounds(legs) for state, paths in simulations.items()}
                out[..., i] = [found[state][side][:4] for side, state in enumerate(ends)]
        return out

    def quickest(self) -> Self:
        return replace(self, paths=bsde.MIN_PATHS)


@dataclass(frozen=True)
class Converged(ForwardBackward):
    paths: int = bsde.DEFAULT_PATHS
    steps: int = bsde.DEFAULT_STEPS

    @property
    def path_shape(self) -> PathShape:
        return PathShape(self.paths, self.steps, ("spot", "variance"), "QE")

    def simulation(
        self,
        model: Parameters,
        ellipsoid: Ellipsoid,
        state: State,
        seed: Seed,
        stored: Record | None = None,
    ) -> bsde.Simulation:
        return bsde.Simulation(
            model=model, ellipsoid=ellipsoid, state=state, seed=seed, stored=stored, **vars(self)
        )

    def general_bounds(self, problem: GeneralProblem, seed: int) -> GeneralBounds:
        model, uncertainty, payoff, states, price = problem
        posed, discount = problem_of(model, uncertainty, payoff, states), states[0].discount
        size = posed.claim.underlying.size(np.array([state.spot for state in states]))
        forward_price = None if price is None else price / discount
        values, errors = solve(posed, self.paths, self.steps, seed, size, forward_price)
        if posed.claim.coarse.is_non_negative:
            values = values.clip(min=0)
        return GeneralBounds(discount * values, discount * errors, size)

    def caveat(self, legs: Legs, ellipsoid: Ellipsoid) -> str | None:
        if legs.convexity or not ellipsoid.is_cut:
            return None
        return (
            "The payoff is not convex and the ellipsoid reaches kappa = 0 or beta = 0. The bsde "
            "engine's band can then be too narrow by some percent, beyond its standard error."
        )


@dataclass(frozen=True)
class PapersScheme(ForwardBackward):
    converged = False

    scheme: Scheme

    @property
    def path_shape(self) -> PathShape:
        forward = f"Milstein, {self.scheme.substeps} substeps"
        return PathShape(self.paths, self.steps, milstein.RECORDED, forward)

    def simulation(
        self,
        model: Parameters,
        ellipsoid: Ellipsoid,
        state: State,
        seed: Seed,
        stored: Record | None = None,
    ) -> paper.SchemeSimulation:
        return paper.SchemeSimulation(
            model=model, ellipsoid=ellipsoid, state=state, seed=seed, stored=stored, **vars(self)
        )
