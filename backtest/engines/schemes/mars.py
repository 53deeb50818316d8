"""Multivariate adaptive regression splines (Friedman, 1991), with the stopping rules of R's earth.

The forward pass adds the pair of hinges, times a term already in the model, that lowers the
residual most. The backward pass drops terms, and keeps the model that is best by generalised
cross-validation. All sums run over a `KnotGrid`, so a fit reads the sample once.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from backtest.arrays import Floats
from backtest.engines.schemes.knots import KnotGrid
from backtest.engines.schemes.mars_kernels import best_knot, mass_by_knot, sums_by_knot

_DEPENDENT = 1e-9  # a function with less than this share of its square outside the model's span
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
            factors = [np.maximum(s * (points[j] - self.knots[j][k]), 0) for j, k, s in term]
            for n, (predictor, _, sign) in enumerate(term):
                others = np.prod(factors[:n] + factors[n + 1 :], axis=0)
                slopes[predictor] += coefficient * sign * (factors[n] > 0) * others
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
        load, total = centred @ grid.spread, float(centred @ centred)
        terms = self._grow(load, total)

        functions = np.array(list(terms.values()))
        gram = functions @ (grid.mass @ functions.T)
        kept, coefficients = self._prune(gram, functions @ load, total, target.size)
        coefficients[0] += mean
        values = grid.spread @ (coefficients @ functions[kept])
        return Spline(values, [list(terms)[n] for n in kept], coefficients, grid.knots)

    def _grow(self, load: Floats, total: float) -> dict[Term, Floats]:
        """Each term with its values at the nodes."""
        grid, span = self._grid, _Span(self._grid, load, self._max_terms)
        terms: dict[Term, Floats] = {}
        searches: list[_Search] = []

        def add(term: Term, function: Floats) -> None:
            if span.add(function):
                terms[term] = function
                free = set(range(len(grid.knots))) - {hinge.predictor for hinge in term}
                if len(term) < self._degree:
                    searches.extend(_Search(self._family(term, function, j)) for j in sorted(free))

        add((), np.ones(load.size))
        least = max(self._min_gain, 1e-12) * total
        while len(terms) + 2 <= self._max_terms and total - span.explained > least:
            gains, knots = zip(*(search.best(span) for search in searches), strict=True)
            best = int(np.argmax(gains))
            family, knot, before = searches[best].family, knots[best], len(terms)
            if not gains[best] > least:
                break
            for sign in (1, -1):
                hinge = Hinge(family.predictor, knot, sign)
                add((*family.parent, hinge), terms[family.parent] * grid.hinge(*hinge))
            if len(terms) == before:
                break
        return terms

    def _family(self, parent: Term, function: Floats, predictor: int) -> "_Family":
        """Fits of other targets on these points often choose the same parents."""
        if (parent, predictor) not in self._families:
            self._families[parent, predictor] = _Family(self._grid, parent, function, predictor)
        return self._families[parent, predictor]

    def _prune(
        self, gram: Floats, moments: Floats, total: float, count: int
    ) -> tuple[list[int], Floats]:
        """The terms to keep, the constant first, and their coefficients."""
        size = np.sqrt(gram.diagonal())
        gram, moments = gram / np.outer(size, size), moments / size
        per_knot = 3 if self._degree > 1 else 2
        kept, models = list(range(size.size)), []
        while kept:
            inverse = np.linalg.inv(gram.take(kept, 0).take(kept, 1))
            coefficients = inverse @ moments[kept]
            residual = max(total - float(coefficients @ moments[kept]), 1e-12 * total)
            room = 1 - (len(kept) + per_knot * (len(kept) - 1) / 2) / count
            score = residual / room**2 if room > 0 else np.inf
            models.append((score, kept.copy(), coefficients / size[kept]))
            loss = coefficients**2 / inverse.diagonal()
            loss[0] = np.inf  # the constant goes last
            del kept[loss.argmin()]
        return min(reversed(models), key=lambda model: model[0])[1:]


class _Span:
    """An orthonormal basis q of the model so far, and what it leaves of the target."""

    def __init__(self, grid: KnotGrid, load: Floats, max_terms: int) -> None:
        self._mass, self._room = grid.mass, np.empty((2, max_terms, load.size))
        self._basis, self.duals = self._room[:, :0]  # q and M q
        self.residual, self.explained = load, 0.0  # A' (y - fit), and the fit's square

    def add(self, function: Floats) -> bool:
        """Whether the function was new to the span."""
        size = function @ (self._mass @ function)
        for _ in range(2):  # once more, for what rounding left
            function = function - (self.duals @ function) @ self._basis
        dual = self._mass @ function
        rest = function @ dual
        if not rest > _DEPENDENT * size:
            return False
        self._basis, self.duals = self._room[:, : len(self._basis) + 1]
        self._basis[-1], self.duals[-1] = function / np.sqrt(rest), dual / np.sqrt(rest)
        coefficient = self._basis[-1] @ self.residual
        self.residual = self.residual - coefficient * self.duals[-1]
        self.explained += coefficient**2
        return True


class _Family:
    """The candidates parent * (x - knot)+ in one predictor, for all knots at once.

    At the first knot that is the linear term. With it, a hinge spans the same as its mirror image.
    Nothing here depends on the target.
    """

    def __init__(self, grid: KnotGrid, parent: Term, function: Floats, predictor: int) -> None:
        self.parent, self.predictor = parent, predictor
        knots, place, mass = grid.knots[predictor], grid.places[predictor], grid.mass
        nodes = np.flatnonzero(function)
        self._support = nodes, function[nodes], place[nodes], knots.size
        self._hinges = np.maximum(knots - knots[:, None], 0)  # [knot, place]

        by_knot = mass_by_knot(mass.row, mass.col, mass.data, function, place, knots.size)
        self.gram = self._hinges @ by_knot @ self._hinges.T
        self.least = _DEPENDENT * self.gram.diagonal()

        below = np.cumsum(np.bincount(place[nodes], grid.weight[nodes], knots.size))
        room = np.minimum(np.append(0, below[:-1]), below[-1] - below)
        self.allowed = np.flatnonzero(room >= _END_SPAN * (len(parent) + 1))

    def inner_products(self, duals: Floats) -> Floats:
        """[knot, function], for the functions whose duals are given."""
        return self._hinges @ sums_by_knot(duals, *self._support)


class _Search:
    """A family during one fit: the parts of its candidates that lie outside the model's span."""

    def __init__(self, family: _Family) -> None:
        self.family, self._gram, self._seen = family, family.gram.copy(), 0

    def best(self, span: _Span) -> tuple[float, int]:
        """The most by which a pair would lower the residual's square, and that pair's knot."""
        family = self.family
        overlap = family.inner_products(span.duals[self._seen :])
        self._gram -= overlap @ overlap.T
        self._seen = len(span.duals)
        moments = family.inner_products(span.residual[None])[:, 0]
        square = self._gram[0, 0]
        linear = moments[0] ** 2 / square if square > family.least[0] else 0.0
        return best_knot(self._gram, moments, linear, family.least, family.allowed)
