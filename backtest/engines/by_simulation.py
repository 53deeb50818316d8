"""The engine "bsde": the converged forward-backward scheme, or one of the paper's."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from backtest.arrays import Floats, Ints, Record
from backtest.engines.bsde import simulation as bsde
from backtest.engines.bsde.book_simulation import BookSimulation
from backtest.engines.bsde.whole_chain import ChainSimulation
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
from backtest.models.book import Expiry
from backtest.models.legs import Legs
from backtest.models.parameters import Parameters
from backtest.models.side_bound import SideBound
from backtest.models.state import Chain, State, minutes
from backtest.models.todays_variance import variance_ends
from backtest.models.uncertainty import SIDES, Ellipsoid

MAX_PATH_POINTS = 50_000_000  # paths times steps: about 3 GB in a worker
_NEAR_FLOOR = 0.8  # if beta can lose more of itself, a control can hold the variance near 0

AnySimulation = bsde.Simulation | paper.SchemeSimulation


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
    ) -> AnySimulation:
        """A simulation that reuses the `stored` paths, if there are any."""

    def bounds(
        self, model: Parameters, ellipsoid: Ellipsoid, legs: Legs, state: State, *, seed: Seed
    ) -> list[SideBound]:
        return self.simulation(model, ellipsoid, state, seed).bounds(legs)

    def chain_bounds(self, problem: ChainProblem, prepared: None = None) -> Floats:
        """The options of one expiry share their forward paths."""
        out = np.empty((2, 4, len(problem.chain)))
        for life, rows in _expiries(problem.chain).items():
            first = self._stored_simulation(problem, life, rows[0])
            out[..., rows] = self._one_by_one(problem, first, rows)
        return out

    def prices_alone(self, ellipsoid: Ellipsoid) -> bool:
        return not self.converged or ellipsoid.intensity > 0

    def quickest(self) -> Self:
        return replace(self, paths=bsde.MIN_PATHS)

    def _stored_simulation(self, problem: ChainProblem, life: int, row: int) -> AnySimulation:
        """The simulation of an expiry's first quote, whose paths a run stores or reuses."""
        source, state = problem.read_from.get(life), problem.chain.state(row)
        stored = source.read(self.path_shape.variables) if source else None
        seed = (*problem.seed, life)
        first = self.simulation(problem.model, problem.ellipsoid.controls, state, seed, stored)
        if life in problem.write_to:
            problem.write_to[life].write(first.record)
        return first

    def _one_by_one(self, problem: ChainProblem, first: AnySimulation, rows: Ints) -> Floats:
        """The bounds of some quotes of one expiry, each from a backward pass of its own."""
        chain, ellipsoid = problem.chain, problem.ellipsoid
        start = partial(self.simulation, problem.model, ellipsoid.controls, seed=first.seed)
        out, simulations = np.empty((2, 4, rows.size)), {first.state: first}
        for n, i in enumerate(rows):  # quotes may carry spots or rates of their own
            legs = Legs.vanilla(chain.strike[i], chain.put[i])
            variances = variance_ends(chain.variance[i], ellipsoid.variance)
            ends = [replace(chain.state(i), variance=v) for v in variances]
            simulations = {state: simulations.get(state) or start(state) for state in ends}
            found = {state: paths.bounds(legs) for state, paths in simulations.items()}
            out[..., n] = [found[state][side][:4] for side, state in enumerate(ends)]
        return out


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

    def bounds(
        self, model: Parameters, ellipsoid: Ellipsoid, legs: Legs, state: State, *, seed: Seed
    ) -> list[SideBound]:
        """A call or a put is a chain of one. Its worst case is fitted only if it is asked for."""
        alone = self.simulation(model, ellipsoid, state, seed)
        if not legs.is_vanilla:
            return alone.bounds(legs)
        shared = ChainSimulation(model=model, ellipsoid=ellipsoid, seed=seed, **vars(self))
        chain = Chain.single(legs.strikes[0], bool(legs.cash), state)
        found = shared.bounds(chain, [alone.record])[..., 0]
        if np.isnan(found).any():
            return alone.bounds(legs)
        return [
            SideBound(value, error, d_spot, d_variance, bsde.LazyExposure(alone, side, legs))
            for side, (value, error, d_spot, d_variance) in zip(SIDES, found.tolist(), strict=True)
        ]

    def chain_bounds(self, problem: ChainProblem, prepared: None = None) -> Floats:
        """All quotes share their paths and the backward pass, but for those that need their own."""
        expiries = _expiries(problem.chain)
        firsts = (
            self._stored_simulation(problem, life, rows[0]) for life, rows in expiries.items()
        )
        shared = ChainSimulation(
            model=problem.model, ellipsoid=problem.ellipsoid, seed=problem.seed, **vars(self)
        )
        out = shared.bounds(problem.chain, (first.record for first in firsts))
        for life, rows in expiries.items():
            if (left := rows[np.isnan(out[..., rows]).any(axis=(0, 1))]).size:
                first = self._stored_simulation(replace(problem, write_to={}), life, rows[0])
                out[..., left] = self._one_by_one(problem, first, left)
        return out

    def book_bounds(
        self, model: Parameters, ellipsoid: Ellipsoid, expiries: Sequence[Expiry], *, seed: Seed
    ) -> list[SideBound]:
        return BookSimulation(
            model=model, ellipsoid=ellipsoid, expiries=expiries, seed=seed, **vars(self)
        ).bounds()

    def general_bounds(self, problem: GeneralProblem, seed: int) -> GeneralBounds:
        model, uncertainty, payoff, states, price = problem
        posed, discount = problem_of(model, uncertainty, payoff, states), states[0].discount
        size = posed.claim.underlying.size(np.array([state.spot for state in states]))
        forward_price = None if price is None else price / discount
        values, errors = solve(posed, self.paths, self.steps, seed, size, forward_price)
        if posed.claim.coarse.is_non_negative:
            values = values.clip(min=0)
        return GeneralBounds(discount * values, discount * errors, size)

    def caveat(self, convexity: int, ellipsoid: Ellipsoid) -> str | None:
        nears_floor = ellipsoid.beta > _NEAR_FLOOR * -ellipsoid.beta_floor
        if convexity or not (ellipsoid.is_cut or nears_floor):
            return None
        return (
            "The payoff is not convex and the ellipsoid reaches kappa = 0 or beta = 0, or nearly "
            "so. The bsde engine's band can then be too narrow by some percent, beyond its "
            "standard error."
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


def _expiries(chain: Chain) -> dict[int, Ints]:
    """The rows of each expiry, by its minutes to settlement."""
    lives = minutes(chain.maturity)
    return {life: np.flatnonzero(lives == life) for life in np.unique(lives).tolist()}
