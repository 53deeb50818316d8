"""The backward recursion that all of the paper's schemes share.

With E the regression on the state at the start of a step of length h, and Y the value at its end:

    Z = E[Y dW] / h,    Y <- E[Y + f(Y, Z) h]

A `Scheme` says what stands for each Y on the right, and how Z is found.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from backtest.arrays import Floats, Record
from backtest.engines.schemes.drivers import Driver
from backtest.engines.schemes.knn import Means, NearestNeighbours
from backtest.engines.schemes.limits import limited_slopes, limited_value
from backtest.engines.schemes.mars import Mars, Spline
from backtest.engines.schemes.scheme import Scheme
from backtest.errors import InputError
from backtest.formula.fourier import prices_on_grid
from backtest.models.legs import Legs
from backtest.models.parameters import Parameters
from backtest.models.state import State

_PAPERS_SPOT = 100  # nearest neighbours depend on the units, so prices are regressed in the paper's
_MAX_FIXED_POINT_STEPS = 50
_PREDICTOR_NODES = (200, 30)


class Problem(NamedTuple):
    model: Parameters
    state: State
    legs: Legs
    paths: Record


class Regressor(Protocol):
    def fit(self, target: Floats) -> Means | Spline: ...


class SampleMean:
    """Today all paths are at one point."""

    def fit(self, target: Floats) -> Means:
        return Means(np.full(target.size, target.mean()))


class Step:
    """The paths at the start of one step, and the regressors on them."""

    def __init__(self, problem: Problem, number: int) -> None:
        self.problem, self.number = problem, number
        state, paths = problem.state, problem.paths
        self.h = state.maturity / (len(paths["spot"]) - 1)
        self.tau = state.maturity - number * self.h
        self.spot, self.v = (paths[name][number].astype(float) for name in ("spot", "variance"))
        self.dw = np.array([paths[w][number + 1] - paths[w][number] for w in ("w1", "w2")], float)
        self.points = np.array([self.spot * (_PAPERS_SPOT / state.spot), self.v])
        self._regressors: dict[tuple[object, ...], Regressor] = {}

    def regressor(self, scheme: Scheme) -> Regressor:
        if self.number == 0:
            return SampleMean()
        mars = (scheme.degree, scheme.max_terms, scheme.min_gain)
        key = (scheme.regressor, scheme.price_predictor, scheme.neighbours, *mars)
        if key not in self._regressors:
            points = (
                np.vstack([self.points, self._price]) if scheme.price_predictor else self.points
            )
            is_mars = scheme.regressor == "mars"
            self._regressors[key] = (
                Mars(points, *mars) if is_mars else NearestNeighbours(points, scheme.neighbours)
            )
        return self._regressors[key]

    @cached_property
    def shares(self) -> Floats:
        return self.spot * np.exp(-self.problem.state.dividend * self.tau)

    @cached_property
    def _price(self) -> Floats:
        """Heston's price on each path, interpolated."""
        from scipy.interpolate import RegularGridInterpolator

        model, state, legs, _ = self.problem
        at = np.log(self.shares) + state.rate * self.tau, np.sqrt(self.v.clip(min=0))
        x, root = (
            np.linspace(a.min(), a.max() + 1e-9, n)
            for a, n in zip(at, _PREDICTOR_NODES, strict=True)
        )
        table = prices_on_grid(model, legs, self.tau, x, root**2) * np.exp(-state.rate * self.tau)
        return RegularGridInterpolator((x, root), table)(at) * (_PAPERS_SPOT / state.spot)


@dataclass
class Solution:
    """One equation's solution on each path, at the step that the recursion has reached."""

    scheme: Scheme
    driver: Driver
    y: Floats
    slopes: Floats  # S D_S and D_v
    total: Floats  # the payoff, plus the driver summed along the path

    @classmethod
    def at_maturity(cls, problem: Problem, scheme: Scheme, driver: Driver) -> "Solution":
        legs, spot = problem.legs, problem.paths["spot"][-1].astype(float)
        delta = legs.pieces()[1][np.searchsorted(legs.strikes, spot)]
        return cls(scheme, driver, legs.at(spot), np.array([spot * delta, 0 * spot]), legs.at(spot))

    def step_back(self, step: Step) -> None:
        if self.scheme.recursive and self.driver == Driver() and step.number > 0:
            return  # no later fit reaches today's value
        scheme, regressor = self.scheme, step.regressor(self.scheme)
        later = self.total if scheme.recursive else self.y
        if scheme.z != "derivative" and (self.driver.control or step.number == 0):
            self._set_slopes(step, self._regressed_slopes(step, regressor, later))

        if scheme.implicit:
            gain = self._solve_implicit(step, regressor.fit(later).values)
        else:
            for _ in range(1 + scheme.iterations):
                gain = step.h * self.driver(step.v, self.y, self.slopes)
                fit = regressor.fit(later + gain)
                self._set_value(step, fit.values)
                if scheme.z == "derivative" and isinstance(fit, Spline):
                    by_spot, by_v = fit.gradient(step.points)
                    self._set_slopes(step, np.array([step.points[0] * by_spot, by_v]))
        self.total = self.total + gain

    def _regressed_slopes(self, step: Step, regressor: Regressor, later: Floats) -> Floats:
        """From Z1 = sqrt(v) (rho S D_S + sigma D_v) and Z2 = sqrt(v (1 - rho^2)) S D_S."""
        if self.scheme.z == "variance_reduced":  # Alanko and Avellaneda (2013)
            later = later - regressor.fit(later).values
        scale = step.h * np.sqrt(step.v.clip(min=1e-12))
        z1, z2 = (regressor.fit(later * dw).values / scale for dw in step.dw)
        _, _, sigma, rho = step.problem.model[:4]
        delta = z2 / np.sqrt(1 - rho**2)
        return np.array([delta, (z1 - rho * delta) / sigma])

    def _solve_implicit(self, step: Step, expected: Floats) -> Floats:
        """Solve Y = expected + f(Y, Z) h on each path, and return f h."""
        for _ in range(_MAX_FIXED_POINT_STEPS):
            last, gain = self.y, step.h * self.driver(step.v, self.y, self.slopes)
            self._set_value(step, expected + gain)
            if np.allclose(self.y, last, rtol=1e-10, atol=1e-12):
                return gain
        raise InputError("The implicit step does not converge. Take more steps.")

    def _set_value(self, step: Step, y: Floats) -> None:
        if self.scheme.truncate:
            discounts = np.exp(-step.tau * np.array(self.driver.rate_range))
            y = limited_value(y, step.problem.legs, step.shares, discounts)
        self.y = y

    def _set_slopes(self, step: Step, slopes: Floats) -> None:
        truncate = self.scheme.truncate
        self.slopes = limited_slopes(slopes, step.problem.legs, step.shares) if truncate else slopes


def recurse(problem: Problem, solutions: Sequence[Solution]) -> Iterator[Step]:
    """Step all solutions back together, so that they share regressors. Yields after each step."""
    for number in reversed(range(len(problem.paths["spot"]) - 1)):
        step = Step(problem, number)
        for solution in solutions:
            solution.step_back(step)
        yield step


def solve(problem: Problem, equations: Sequence[tuple[Scheme, Driver]]) -> list[Solution]:
    """Each equation's solution today."""
    solutions = [Solution.at_maturity(problem, *equation) for equation in equations]
    for _ in recurse(problem, solutions):
        pass
    return solutions
