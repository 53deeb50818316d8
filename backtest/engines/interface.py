"""The interface of an engine. A new one needs only `name`, `bounds` and `acceptable_error`."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from backtest.arrays import Bools, Floats, Ints, Record
from backtest.engines.schemes.scheme import Scheme
from backtest.errors import InputError
from backtest.formula.fourier import Valuation
from backtest.models.assets import Assets, JointPayoff
from backtest.models.book import Expiry
from backtest.models.joint import JointUncertainty
from backtest.models.legs import Legs
from backtest.models.parameters import Parameters
from backtest.models.payoffs import Payoff
from backtest.models.protocol import Model
from backtest.models.side_bound import SideBound
from backtest.models.state import Chain, State
from backtest.models.todays_variance import over_variances
from backtest.models.uncertainty import Ellipsoid, Uncertainty

Seed = tuple[int, ...]


class PathShape(NamedTuple):
    paths: int
    steps: int
    variables: tuple[str, ...]
    scheme: str

    def __str__(self) -> str:
        """Two engines can share stored paths if this text is the same for both."""
        return f"{self.paths} paths of {self.steps} steps ({self.scheme})"


class PathFile(Protocol):
    def write(self, record: Record) -> None: ...

    def read(self, names: tuple[str, ...]) -> Record: ...


@dataclass(frozen=True, kw_only=True)
class ChainProblem:
    """One date's calls and puts. Path files are keyed by the minutes to settlement."""

    model: Parameters
    ellipsoid: Ellipsoid
    chain: Chain
    price: Valuation
    seed: Seed
    write_to: Mapping[int, PathFile] = field(default_factory=dict)
    read_from: Mapping[int, PathFile] = field(default_factory=dict)

    def take(self, rows: Ints | Bools) -> Self:
        price = Valuation(*(values[rows] for values in self.price))
        return replace(self, chain=self.chain.take(rows), price=price)


class GeneralProblem(NamedTuple):
    """Any model and payoff. `price` is the model's, if a formula gives it."""

    model: Model | Assets
    uncertainty: Uncertainty | JointUncertainty
    payoff: Payoff | JointPayoff
    states: Sequence[State]
    price: float | None


class GeneralBounds(NamedTuple):
    """The price, the lower and the upper bound. `size` stands for the spot in the tolerance."""

    values: Floats
    errors: Floats
    size: float


class Engine(ABC):
    """Engines are frozen, and travel to the workers with each task."""

    name: ClassVar[str]
    converged: ClassVar[bool] = True
    shares_work: ClassVar[bool] = False  # whether `prepare` is worth a task of its own

    @classmethod
    def configured(cls, scheme: Scheme | None, paths: int | None, steps: int | None) -> Self:
        if scheme or paths is not None or steps is not None:
            raise InputError(
                f'The engine "{cls.name}" simulates nothing, so it takes no scheme, paths or '
                'steps. Leave them out, or use the engine "bsde".'
            )
        return cls()

    @staticmethod
    @abstractmethod
    def acceptable_error(width: Floats | float, spot: Floats | float) -> Floats:
        """The largest estimated numerical error that still meets the engine's tolerance."""

    @abstractmethod
    def bounds(
        self, model: Parameters, ellipsoid: Ellipsoid, legs: Legs, state: State, *, seed: Seed
    ) -> list[SideBound]:
        """The lower and the upper bound of one payoff, if today's variance is certain."""

    @property
    def path_shape(self) -> PathShape | None:
        """The shape of the paths that the engine can store, or None if it has none."""
        return None

    def prepare(
        self, model: Parameters, ellipsoid: Ellipsoid, longest: float, puts: list[bool]
    ) -> Any:
        """Do the work that all chains under these parameters share, for `chain_bounds` to use."""
        return None

    def chain_bounds(self, problem: ChainProblem, prepared: Any = None) -> Floats:
        """The bounds of a chain, indexed [side, (value, error, d_spot, d_variance), option].

        If today's variance is uncertain, each side uses the value that is worst for it.
        """
        chain, ellipsoid = problem.chain, problem.ellipsoid
        out = np.empty((2, 4, len(chain)))
        for i in range(len(chain)):
            legs = Legs.vanilla(chain.strike[i], chain.put[i])
            at = partial(self.bounds, problem.model, ellipsoid.controls, legs, seed=problem.seed)
            out[..., i] = [b[:4] for b in over_variances(at, chain.state(i), ellipsoid.variance, 1)]
        return out

    def book_bounds(
        self, model: Parameters, ellipsoid: Ellipsoid, expiries: Sequence[Expiry], *, seed: Seed
    ) -> list[SideBound]:
        """The lower and the upper bound of several expiries under one control.

        If today's variance is uncertain, each side uses the value that is worst for it. A side's
        exposure takes the time left to the last expiry, and the forward for that expiry.
        """
        raise InputError(
            f"{f'The engine {self.name}' if self.converged else 'A scheme'} cannot take a book of "
            'several maturities. Use the engine "pde", or "bsde" without a scheme.'
        )

    def general_bounds(self, problem: GeneralProblem, seed: int) -> GeneralBounds:
        raise InputError(
            f"{f'The engine {self.name}' if self.converged else 'A scheme'} cannot take several "
            "assets, a model of your own, a JointUncertainty or uncertain jump sizes. Use the "
            'engine "bsde", without a scheme.'
        )

    def caveat(self, convexity: int, ellipsoid: Ellipsoid) -> str | None:
        """A warning if the band may be less accurate than its reported error says."""
        return None

    def prices_alone(self, ellipsoid: Ellipsoid) -> bool:
        """Whether every quote of a chain costs as much as the first."""
        return False

    def quickest(self) -> Self:
        """The cheapest settings that run the same code, to compile it ahead of a run."""
        return self
