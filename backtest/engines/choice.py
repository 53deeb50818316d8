"""How bounds are computed: on a grid, by the converged simulation, or by a scheme of the paper."""

from dataclasses import dataclass
from functools import partial
from typing import Literal

from backtest.arrays import Record
from backtest.engines.bsde import simulation as bsde
from backtest.engines.pde import one_payoff as pde
from backtest.engines.schemes import milstein
from backtest.engines.schemes import scheme_simulation as paper
from backtest.engines.schemes.scheme import Scheme
from backtest.errors import InputError, choice, whole
from backtest.models.bound import Bound
from backtest.models.heston import Parameters
from backtest.models.legs import Legs
from backtest.models.state import State
from backtest.models.todays_variance import over_variances
from backtest.models.uncertainty import Ellipsoid

MAX_PATH_POINTS = 50_000_000  # paths times steps: about 3 GB in a worker


@dataclass(frozen=True)
class Method:
    engine: Literal["bsde", "pde"]
    scheme: Scheme | None
    paths: int
    steps: int

    @classmethod
    def checked(
        cls,
        engine: Literal["bsde", "pde"],
        scheme: Scheme | None,
        paths: int | None,
        steps: int | None,
    ) -> "Method":
        choice("engine", engine, ("bsde", "pde"))
        if not isinstance(scheme, Scheme | None):
            raise InputError(f"scheme is {scheme!r}. Give a Scheme, or None for the converged one.")
        if engine == "pde" and (scheme or paths is not None or steps is not None):
            raise InputError(
                'The engine "pde" simulates nothing, so it takes no scheme, paths or steps. Leave '
                'them out, or use the engine "bsde".'
            )
        defaults, fewest_steps = (paper, 2) if scheme else (bsde, bsde.MIN_STEPS)
        paths = defaults.DEFAULT_PATHS if paths is None else whole("paths", paths, bsde.MIN_PATHS)
        steps = defaults.DEFAULT_STEPS if steps is None else whole("steps", steps, fewest_steps)
        if paths * steps > MAX_PATH_POINTS:
            raise InputError(
                f"{paths:,} paths of {steps:,} steps are too many for one task. Keep their product "
                f"to {MAX_PATH_POINTS:,}."
            )
        return cls(engine, scheme, paths, steps)

    @property
    def forward(self) -> str:
        """Describes the simulated paths. Methods with one description can share them."""
        kind = f"Milstein, {self.scheme.substeps} substeps" if self.scheme else "QE"
        return f"{self.paths} paths of {self.steps} steps ({kind})"

    @property
    def recorded(self) -> tuple[str, ...]:
        return milstein.RECORDED if self.scheme else ("spot", "variance")

    def bounds(
        self,
        model: Parameters,
        ellipsoid: Ellipsoid,
        legs: Legs,
        state: State,
        seed: tuple[int, ...],
    ) -> list[Bound]:
        def bounds_at(start: State) -> list[Bound]:
            if self.engine == "pde":
                return pde.bounds(model, ellipsoid.controls, legs, start)
            return self.simulation(model, ellipsoid.controls, start, seed).bounds(legs)

        return over_variances(bounds_at, state, ellipsoid.variance, legs.convexity)

    def simulation(
        self,
        model: Parameters,
        ellipsoid: Ellipsoid,
        state: State,
        seed: tuple[int, ...],
        stored: Record | None = None,
    ) -> bsde.Simulation | paper.SchemeSimulation:
        """From the `stored` paths, if there are any."""
        make = (
            partial(paper.SchemeSimulation, scheme=self.scheme) if self.scheme else bsde.Simulation
        )
        return make(
            model=model,
            ellipsoid=ellipsoid,
            state=state,
            seed=seed,
            paths=self.paths,
            steps=self.steps,
            stored=stored,
        )
