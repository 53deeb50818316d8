"""Multivariate adaptive regression splines (Friedman, 1991), with the stopping rules of R's earth.

The forward pass adds the pair of hinges, times a term already in the model, that lowers the
residual most. The backward pass drops terms, and keeps the model that is best by generalised
cross-validation. All sums run over a `KnotGrid`, so a fit reads the sample once.
"""

import itertools
from dataclasses import dataclass
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from backtest.arrays import Bools, Floats
from backtest.engines.schemes.knots import KnotGrid
from backtest.engines.schemes.mars_kernels import (
    Sparse,
    add_slope,
    best_knot,
    candidate_gram,
    eliminate,
    extend_basis,
    group_by_knot,
    inner_products,
    project_out,
    times_hinge,
)

_EXACT = 1e-12  # a fit that leaves less than this share of the target's square
_END_SPAN = 10  # the fewest points on either side of a knot, per degree


class Hinge(NamedTuple):
    predictor: int
    knot: int
    sign: int


Term = tuple[Hinge, ...]


@dataclass(frozen=True)
class Spline:
    values: Floats
    terms: list[Term]
    coefficients: Floats
    knots: list[Floats]

    def gradient(self, points: Floats) -> Floats:
        """[predictor, point]."""
        slopes = np.zeros_like(points)
        for term, coefficient in zip(self.terms, self.coefficients, strict=True):
            hinges = [(points[j], self.knots[j][k], sign) for j, k, sign in term]
            for n, hinge in enumerate(term):
                others = np.full(points.shape[1], coefficient)
                for other in hinges[:n] + hinges[n + 1 :]:
                    others = times_hinge(others, *other)
                add_slope(slopes[hinge.predictor], others, *hinges[n])
        return slopes


class Mars:
    """For `points[predictor, path]`. The forward pass stops at a gain in R² below `min_gain`."""

    def __init__(self, points: Floats, degree: int, max_terms: int, min_gain: float) -> None:
        self._grid = KnotGrid(points)
        self._degree, self._max_terms, self._min_gain = degree, max_terms, min_gain
        self._families: dict[tuple[Term, int], _Family] = {}

    def fit(self, target: Floats) -> Spline:
        grid, mean = self._grid, target.mean()
        centred = target - mean
        span = _Span(grid.mass, grid.gather @ centred, self._max_terms)
        total = float(centred @ centred)
        functions = self._grow(span, total)

        kept, coefficients = self._prune(span, total, target.size)
        coefficients[0] += mean
        terms = list(itertools.compress(functions, kept))
        values = grid.spread @ (coefficients @ np.array([functions[term] for term in terms]))
        return Spline(values, terms, coefficients, grid.knots)

    def _grow(self, span: "_Span", total: float) -> dict[Term, Floats]:
        """Each term with its values at the nodes."""
        grid = self._grid
        terms: dict[Term, Floats] = {}
        searches: list[_Search] = []

        def add(term: Term, function: Floats) -> None:
            if span.add(function):
                terms[term] = function
                if len(term) < self._degree:
                    free = set(range(len(grid.knots))) - {hinge.predictor for hinge in term}
                    families = (self._family(term, function, j) for j in sorted(free))
                    searches.extend(_Search(family, span) for family in families)

        add((), np.ones(span.load.size))
        least = max(self._min_gain, _EXACT) * total
        while len(terms) + 2 <= self._max_terms and total - span.explained > least:
            gain, knot, family = max((search.best() for search in searches), key=itemgetter(0))
            if not gain > least:
                break
            before, x = len(terms), grid.nodes[family.predictor]
            for sign in (1, -1):
                function = times_hinge(terms[family.parent], x, family.knots[knot], sign)
                add((*family.parent, Hinge(family.predictor, knot, sign)), function)
            if len(terms) == before:
                break
        return terms

    def _family(self, parent: Term, function: Floats, predictor: int) -> "_Family":
        """Fits of other targets on these points often choose the same parents."""
        if (parent, predictor) not in self._families:
            self._families[parent, predictor] = _Family(self._grid, parent, function, predictor)
        return self._families[parent, predictor]

    def _prune(self, span: "_Span", total: float, count: int) -> tuple[Bools, Floats]:
        """Which terms to keep, and their coefficients. The constant is always kept."""
        size = span.size
        inverse = np.linalg.inv(span.triangle[:size, :size]).astype(float)
        kept, coefficients, explained = eliminate(inverse, span.coordinates[:size])
        residuals = np.maximum(total - explained, _EXACT * total)

        terms, per_knot = np.arange(1, size + 1), 3 if self._degree > 1 else 2
        room = 1 - (terms + per_knot * (terms - 1) / 2) / count
        best = np.divide(residuals, room**2, out=np.full(size, np.inf), where=room > 0).argmin()
        return kept[best], coefficients[best, kept[best]]


class _Span:
    """The QR decomposition of the terms so far, and the target's coordinates in its basis q."""

    def __init__(self, mass: Sparse, load: Floats, max_terms: int) -> None:
        self._mass, self.load = mass, load  # M and A' y
        self._basis, self.duals = np.empty((2, max_terms, load.size))  # q and M q
        self.triangle, self.coordinates = np.zeros((max_terms, max_terms)), np.zeros(max_terms)
        self.size, self.explained = 0, 0.0  # the number of terms, and the square of their fit

    def add(self, function: Floats) -> bool:
        """Whether the function was new to the span."""
        n = self.size
        if not extend_basis(function, self._mass, self._basis, self.duals, self.triangle, n):
            return False
        self.coordinates[n] = coordinate = float(self._basis[n] @ self.load)
        self.explained += coordinate * coordinate
        self.size += 1
        return True


class _Family:
    """The candidates parent * (x - knot)+ in one predictor, for all knots at once.

    At the first knot that is the linear term. With it, a hinge spans the same as its mirror image.
    Nothing here depends on the target.
    """

    def __init__(self, grid: KnotGrid, parent: Term, function: Floats, predictor: int) -> None:
        self.parent, self.predictor = parent, predictor
        self.knots, place = grid.knots[predictor], grid.places[predictor]
        self.by_knot = group_by_knot(function, place, self.knots.size)
        self.squares, self.with_linear = candidate_gram(grid.mass, function, place, self.knots)

        below = np.cumsum(np.bincount(place, grid.weight * (function != 0), self.knots.size))
        room = np.minimum(np.append(0, below[:-1]), below[-1] - below)
        self.allowed = np.flatnonzero(room >= _END_SPAN * (len(parent) + 1))


class _Search:
    """A family during one fit: the parts of its candidates that lie outside the model's span."""

    def __init__(self, family: _Family, span: _Span) -> None:
        self._family, self._span, self._seen = family, span, 0
        moments = inner_products(family.by_knot, family.knots, span.load)
        self._outside = np.array([family.squares, family.with_linear, moments])

    def best(self) -> tuple[float, int, _Family]:
        """The most by which a pair would lower the residual's square, and that pair's knot."""
        family, span, new = self._family, self._span, slice(self._seen, self._span.size)
        project_out(
            self._outside, family.by_knot, family.knots, span.duals[new], span.coordinates[new]
        )
        self._seen = span.size
        return *best_knot(self._outside, family.squares, family.allowed), family
