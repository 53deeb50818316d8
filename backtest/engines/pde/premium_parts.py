"""The parts of the premium of calls and puts, each solved when an option first needs it.

A part is solved for an option's kind, up to its maturity, and as finely as is asked. What it gives
for one option does not depend on what was solved before.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from backtest.arrays import Bools, Floats
from backtest.engines.pde.grid import Grid, Nodes
from backtest.engines.pde.premium import PremiumSurface, solve
from backtest.engines.pde.reduced_problem import ReducedBound
from backtest.engines.pde.remainder import solve_remainder
from backtest.models.legs import Legs
from backtest.models.parameters import Parameters
from backtest.models.uncertainty import SIDES, Ellipsoid

Sides = list[PremiumSurface]

VALUE, ERROR = 0, 3  # rows of a premium
_OVERSHOOT = 2  # of the maturity, when a solve is repeated, so that it seldom is


class Nesting(NamedTuple):
    """The coarsest of two or three nested grids."""

    grid: Grid
    grids: int


class PremiumPart(ABC):
    refinements: int

    @abstractmethod
    def at(self, refinement: int, points: Floats, put: Bools) -> Floats:
        """[side, (premium, d_x, d_v, error), option] at `points[side, (x, v, tau), option]`."""


class DriftPart(PremiumPart):
    """The premium over the model's price, for an ellipsoid in kappa and beta alone."""

    refinements = 3

    def __init__(self, model: Parameters, ellipsoid: Ellipsoid) -> None:
        self._terms = model, ellipsoid
        self._solved: dict[int, tuple[float, list[ReducedBound]]] = {}

    def at(self, refinement: int, points: Floats, put: Bools) -> Floats:
        sides = self.sides(refinement, points[0, 2].max())
        return np.array([side.at(*at) for side, at in zip(sides, points, strict=True)])

    def sides(self, refinement: int, longest: float) -> list[ReducedBound]:
        reached, sides = self._solved.get(refinement, (0.0, []))
        if reached < longest:
            longest *= _OVERSHOOT if reached else 1
            sides = [ReducedBound(side, *self._terms, longest, refinement) for side in SIDES]
            self._solved[refinement] = longest, sides
        return sides


class _OnGrids(PremiumPart):
    def __init__(
        self, model: Parameters, ellipsoid: Ellipsoid, nestings: Sequence[Nesting]
    ) -> None:
        self._terms, self._nestings = (model, ellipsoid), nestings
        self.refinements = len(nestings)
        self._solved: dict[tuple[int, bool], tuple[float, Sides]] = {}

    @abstractmethod
    def _solve(self, puts: list[bool], fine: Nodes, grids: int) -> list[Sides]: ...

    def at(self, refinement: int, points: Floats, put: Bools) -> Floats:
        out, kinds = np.empty((len(SIDES), 4, put.size)), np.unique(put).tolist()
        for kind, sides in self._surfaces(refinement, points[0, 2].max(), kinds).items():
            for surface, at, found in zip(sides, points, out, strict=True):
                found[:, put == kind] = surface.at(*at.compress(put == kind, axis=1))
        return out

    def _surfaces(self, refinement: int, longest: float, puts: list[bool]) -> dict[bool, Sides]:
        known = {put: self._solved.get((refinement, put), (0.0, [])) for put in puts}
        if missing := [put for put in puts if known[put][0] < longest]:
            longest *= _OVERSHOOT if any(known[put][0] for put in missing) else 1
            grid, grids = self._nestings[refinement]
            found = self._solve(missing, replace(grid, tau_max=longest).nodes(grids - 1), grids)
            for put, sides in zip(missing, found, strict=True):
                known[put] = self._solved[refinement, put] = longest, sides
        return {put: sides for put, (_, sides) in known.items()}


class Remainder(_OnGrids):
    """What the whole ellipsoid adds to the `reduced` part."""

    def __init__(
        self,
        model: Parameters,
        ellipsoid: Ellipsoid,
        nestings: Sequence[Nesting],
        reduced: DriftPart,
    ) -> None:
        super().__init__(model, ellipsoid, nestings)
        self._reduced = reduced

    def at(self, refinement: int, points: Floats, put: Bools) -> Floats:
        """The source changes abruptly in places, which slows convergence: the error is doubled."""
        found = super().at(refinement, points, put)
        found[:, ERROR] *= 2
        return found

    def _solve(self, puts: list[bool], fine: Nodes, grids: int) -> list[Sides]:
        known = self._reduced.sides(0, fine.tau[-1])
        return solve_remainder(*self._terms, known, puts, fine, grids)


class Unreduced(_OnGrids):
    """The whole premium, from the full equation on three grids."""

    def _solve(self, puts: list[bool], fine: Nodes, grids: int) -> list[Sides]:
        return solve(*self._terms, [Legs.vanilla(1.0, put) for put in puts], fine)
