"""Multivariate adaptive regression splines (Friedman, 1991), with the stopping rules of R's earth.

The forward pass adds the pair of hinges, times a term already in the model, that lowers the
residual most. The backward pass drops terms, and keeps the model that is best by generalised
cross-validation. All sums run over a `KnotGrid`, so a fit reads the sample once.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from backtest.arrays import Floats
from backtest.engines.schemes.knots import KnotGrid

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
        grid, span = self._grid, _Span(self._grid, load)
        terms: dict[Term, Floats] = {}
        families: list[_Family] = []

        def add(term: Term, function: Floats) -> None:
            if span.add(function):
                terms[term] = function
                free = set(range(len(grid.knots))) - {hinge.predictor for hinge in term}
                if len(term) < self._degree:
                    families.extend(_Family(grid, term, function, j) for j in sorted(free))

        add((), np.ones(load.size))
        least = max(self._min_gain, 1e-12) * total
        while len(terms) + 2 <= self._max_terms and total - span.explained > least:
            gains = [family.gains(span) for family in families]
            best = int(np.argmax([gain.max() for gain in gains]))
            family, knot, before = families[best], int(gains[best].argmax()), len(terms)
            if not gains[best][knot] > least:
                break
            for sign in (1, -1):
                hinge = Hinge(family.predictor, knot, sign)
                add((*family.parent, hinge), terms[family.parent] * grid.hinge(*hinge))
            if len(terms) == before:
                break
        return terms

    def _prune(
        self, gram: Floats, moments: Floats, total: float, count: int
    ) -> tuple[list[int], Floats]:
        """The terms to keep, the constant first, and their coefficients."""
        size = np.sqrt(gram.diagonal())
        gram, moments = gram / np.outer(size, size), moments / size
        per_knot = 3 if self._degree > 1 else 2
        kept, models = list(range(size.size)), []
        while kept:
            inverse = np.linalg.inv(gram[np.ix_(kept, kept)])
            coefficients = inverse @ moments[kept]
            residual = max(total - float(coefficients @ moments[kept]), 1e-12 * total)
            room = 1 - (len(kept) + per_knot * (len(kept) - 1) / 2) / count
            score = residual / room**2 if room > 0 else np.inf
            models.append((score, kept.copy(), coefficients / size[kept]))
            loss = np.r_[np.inf, (coefficients**2 / inverse.diagonal())[1:]]
            del kept[loss.argmin()]
        return min(reversed(models), key=lambda model: model[0])[1:]


class _Span:
    """An orthonormal basis q of the model so far, and what it leaves of the target."""

    def __init__(self, grid: KnotGrid, load: Floats) -> None:
        self._mass, self._basis = grid.mass, np.empty((0, load.size))
        self.duals = np.empty((0, load.size))  # M q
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
        self._basis = np.vstack([self._basis, function / np.sqrt(rest)])
        self.duals = np.vstack([self.duals, dual / np.sqrt(rest)])
        coefficient = self._basis[-1] @ self.residual
        self.residual = self.residual - coefficient * self.duals[-1]
        self.explained += coefficient**2
        return True


class _Family:
    """The candidates parent * (x - knot)+ in one predictor, for all knots at once.

    At the first knot that is the linear term. With it, a hinge spans the same as its mirror image.
    """

    def __init__(self, grid: KnotGrid, parent: Term, function: Floats, predictor: int) -> None:
        self.parent, self.predictor = parent, predictor
        knots, place, mass = grid.knots[predictor], grid.places[predictor], grid.mass
        self._hinges = np.maximum(knots - knots[:, None], 0)  # [knot, place]
        nodes = np.arange(place.size + 1)
        self._by_place = csr_array((function, place, nodes), (place.size, knots.size)).T

        pairs = place[mass.row] * knots.size + place[mass.col]
        products = function[mass.row] * function[mass.col] * mass.data
        gram = np.bincount(pairs, products, knots.size**2).reshape(knots.size, -1)
        self._gram = self._hinges @ gram @ self._hinges.T
        self._size, self._seen = self._gram.diagonal().copy(), 0

        below = np.cumsum(np.bincount(place, grid.weight * (function > 0), knots.size))
        room = np.minimum(np.r_[0, below[:-1]], below[-1] - below)
        self._allowed = room >= _END_SPAN * (len(parent) + 1)

    def gains(self, span: _Span) -> Floats:
        """By how much each knot's pair would lower the residual's square."""
        overlap = self._hinges @ (self._by_place @ span.duals[self._seen :].T)
        self._gram -= overlap @ overlap.T  # now of the candidates' parts outside the span
        self._seen = len(span.duals)
        moment, rest = self._hinges @ (self._by_place @ span.residual), self._gram.diagonal()

        linear = 0.0
        if rest[0] > _DEPENDENT * self._size[0]:
            slope = self._gram[0] / rest[0]
            linear = moment[0] ** 2 / rest[0]
            moment, rest = moment - slope * moment[0], rest - slope * self._gram[0]
        usable = self._allowed & (rest > _DEPENDENT * self._size)
        return linear + np.divide(moment**2, rest, out=np.zeros(rest.size), where=usable)
