"""The parts of the premium of calls and puts, each solved when an option first needs it.

A part is solved for an option's kind, up to its maturity, and as finely as is asked. What it gives
for one option does not depend on what was solved before.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np

from backtest.arrays import Bools, Floats
from backtest.engines.pde.grid import Grid
from backtest.engines.pde.premium import PremiumSurface, solve
from backtest.engines.pde.reduced import ReducedBound
from backtest.models.legs import Legs
from backtest.models.parameters import Parameters
from backtest.models.uncertainty import SIDES, Ellipsoid

_OVERSHOOT = 2  # of the maturity, when a solve is repeated, so that it seldom is


class Part(Protocol):
    @property
    def refinements(self) -> int: ...

    def at(self, refinement: int, points: Floats, put: Bools) -> Floats:
        """[side, (premium, d_x, d_v, error), option] at `points[side, (x, v, tau), option]`."""
        ...


class Resolution(NamedTuple):
    """The coarsest of two or three nested grids."""

    grid: Grid
    grids: int


@dataclass(frozen=True)
class FromReduced:
    """The premium over the model's price, for an ellipsoid in kappa and beta alone."""

    model: Parameters
    ellipsoid: Ellipsoid
    refinements: int = 3
    _solved: dict[int, tuple[float, list[ReducedBound]]] = field(default_factory=dict)

    def at(self, refinement: int, points: Floats, put: Bools) -> Floats:
        reached, sides = self._solved.get(refinement, (0.0, []))
        if reached < (longest := points[0, 2].max()):
            longest *= _OVERSHOOT if reached else 1
            sides = [
                ReducedBound(s, self.model, self.ellipsoid, longest, refinement) for s in SIDES
            ]
            self._solved[refinement] = longest, sides
        return np.array([side.at(*at) for side, at in zip(sides, points, strict=True)])


@dataclass(frozen=True)
class FromGrids:
    """The premium over the bounds within `base`, from grids in x and v."""

    model: Parameters
    ellipsoid: Ellipsoid
    base: Ellipsoid
    resolutions: Sequence[Resolution]
    _solved: dict[tuple[int, bool], tuple[float, list[PremiumSurface]]] = field(
        default_factory=dict
    )

    @property
    def refinements(self) -> int:
        return len(self.resolutions)

    def at(self, refinement: int, points: Floats, put: Bools) -> Floats:
        out = np.empty((len(SIDES), 4, put.size))
        kinds = np.unique(put).tolist()
        for kind, sides in self._surfaces(refinement, points[0, 2].max(), kinds).items():
            for surface, at, found in zip(sides, points, out, strict=True):
                found[:, put == kind] = surface.at(*at.compress(put == kind, axis=1))
        return out

    def _surfaces(
        self, refinement: int, longest: float, puts: list[bool]
    ) -> dict[bool, list[PremiumSurface]]:
        known = {put: self._solved.get((refinement, put), (0.0, [])) for put in puts}
        if missing := [put for put in puts if known[put][0] < longest]:
            longest *= _OVERSHOOT if any(known[put][0] for put in missing) else 1
            grid, grids = self.resolutions[refinement]
            nodes = replace(grid, tau_max=longest).nodes(grids - 1)
            payoffs = [Legs.vanilla(1.0, put) for put in missing]
            found = solve(self.model, self.ellipsoid, self.base, payoffs, nodes, grids)
            for put, sides in zip(missing, found, strict=True):
                known[put] = self._solved[refinement, put] = longest, sides
        return {put: sides for put, (_, sides) in known.items()}
