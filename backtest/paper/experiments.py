"""The paper's experiments, split into tasks that a worker can run."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from backtest.arrays import Floats
from backtest.engines.pde import one_payoff as pde
from backtest.engines.schemes.backward import Problem, Solution, recurse, solve
from backtest.engines.schemes.drivers import Driver, Optimal
from backtest.engines.schemes.milstein import simulate
from backtest.engines.schemes.scheme import Scheme
from backtest.formula.optimal_interval import Optimum, legs_optima
from backtest.models.control_kernels import controls as best_shifts
from backtest.models.legs import Legs
from backtest.models.payoffs import Call
from backtest.models.state import State
from backtest.models.uncertainty import LOWER, SIDES
from backtest.paper import printed
from backtest.paper.printed import CENTRE, ELLIPSOID, STEPS
from backtest.pricing.bounds import bounds

AT_THE_MONEY = Legs.vanilla(100, put=False)
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_SHARE = Legs.single(100, slope=1)
_SAMPLE_PATHS, _CONVERGED_PATHS = 5, 2000
_EXAMPLE, _ACCURACY, _BOUNDS, _CONTROLS = range(4)  # streams of random numbers


class ExperimentSize(NamedTuple):
    paths: int
    example_repetitions: int
    accuracy_repetitions: int


FULL, QUICK = ExperimentSize(100_000, 50, 100), ExperimentSize(25_000, 6, 12)


def tasks(size: ExperimentSize) -> dict[str, list[Callable[[], Any]]]:
    """The tasks of each experiment. The longest come first, so that the workers end together."""
    paths, maturities = size.paths, printed.MATURITIES
    return {
        "bounds_100": [partial(scheme_bounds, t, 100, paths) for t in maturities],
        "accuracy": [partial(accuracy, n, paths) for n in range(size.accuracy_repetitions)],
        "bounds_25": [partial(scheme_bounds, t, 25, paths) for t in maturities],
        "example": [partial(example, n, paths) for n in range(size.example_repetitions)],
        "controls": [partial(controls, paths)],
        "converged": [partial(converged, t, k) for t in maturities for k in printed.STRIKES],
    }


def converged(maturity: float, strike: float) -> dict[str, float]:
    state = vars(printed.state(maturity))
    band = bounds(printed.MODEL, printed.UNCERTAINTY, Call(strike=strike), **state, engine="pde")
    return {name: value for name, value in vars(band).items() if isinstance(value, float)}


def example(repetition: int, paths: int) -> tuple[Floats, Floats]:
    """Example 1, where Y is S. Each scheme's Y today, and a few paths [(S, Y), step, path]."""
    problem = _problem(printed.state(1, rate=0), _SHARE, paths, STEPS, _EXAMPLE, repetition)
    solutions = [
        Solution.at_maturity(problem, s, Driver()) for s in printed.EXAMPLE_SCHEMES.values()
    ]
    first = [solutions[0].y[:_SAMPLE_PATHS].copy()]
    first += [solutions[0].y[:_SAMPLE_PATHS].copy() for _ in recurse(problem, solutions)]
    sample = np.array([problem.paths["spot"][:, :_SAMPLE_PATHS], first[::-1]])
    return np.array([solution.y[0] for solution in solutions]), sample


def formula_optima() -> list[Optimum]:
    return legs_optima(CENTRE, ELLIPSOID, AT_THE_MONEY, printed.state(1))


def accuracy(repetition: int, paths: int) -> dict[Scheme | None, Floats]:
    """Each scheme's two prices under the linear driver at the formula-optimal parameters."""
    state, shifts = printed.state(1), [end.shift for end in formula_optima()]
    problem = _problem(state, AT_THE_MONEY, paths, STEPS, _ACCURACY, repetition)
    schemes = [row[0] for table in printed.ACCURACY for row in table.values() if row[0]]
    solutions = solve(problem, [(s, Driver(state.rate, d)) for s in schemes for d in shifts])
    prices = np.reshape([solution.y[0] for solution in solutions], (-1, len(shifts)))

    def monte_carlo(rate: float, kappa: float, beta: float) -> float:
        model = CENTRE._replace(kappa=CENTRE.kappa + kappa, beta=CENTRE.beta + beta)
        shifted = printed.state(1, state.rate + rate)
        random = np.random.default_rng([_ACCURACY, repetition])
        final = simulate(model, shifted, paths, STEPS, 1, random)["spot"][-1].astype(float)
        return math.exp(-shifted.rate) * AT_THE_MONEY.at(final).mean()

    plain = np.array([monte_carlo(*shift) for shift in shifts])
    return {None: plain, **dict(zip(schemes, prices, strict=True))}


def scheme_bounds(maturity: float, steps: int, paths: int) -> Floats:
    """The bounds [strike, side] by the paper's working scheme."""
    state = printed.state(maturity)
    problem = _problem(state, AT_THE_MONEY, paths, steps, _BOUNDS, steps, round(4 * maturity))
    equations = [(Scheme(), Driver(state.rate, Optimal(side, ELLIPSOID))) for side in SIDES]
    calls = (problem._replace(legs=Legs.vanilla(strike, put=False)) for strike in printed.STRIKES)
    return np.array([[solution.y[0] for solution in solve(call, equations)] for call in calls])


def controls(paths: int) -> Floats:
    """The lower bound's control: [(scheme, converged), step, quantile, (r, kappa, beta)]."""
    state = printed.state(1)
    problem = _problem(state, AT_THE_MONEY, paths, STEPS, _CONTROLS)
    solution = Solution.at_maturity(
        problem, Scheme(), Driver(state.rate, Optimal(LOWER, ELLIPSOID))
    )
    exposure = pde.bounds(CENTRE, ELLIPSOID, AT_THE_MONEY, state)[0].exposure
    quantiles = []
    for step in recurse(problem, [solution]):
        spot, v = step.spot[:_CONVERGED_PATHS], step.v[:_CONVERGED_PATHS]
        slopes = exposure(step.tau, spot * math.exp(state.rate * step.tau), v)
        shifts = (
            solution.driver.shift(step.v, solution.y, solution.slopes),
            best_shifts(LOWER, *slopes, v, ELLIPSOID)[:3],
        )
        quantiles.append([np.nanquantile(shift, QUANTILES, axis=1) for shift in shifts])
    return np.swapaxes(quantiles[::-1], 0, 1) + np.array([state.rate, CENTRE.kappa, CENTRE.beta])


def _problem(state: State, legs: Legs, paths: int, steps: int, *seed: int) -> Problem:
    record = simulate(CENTRE, state, paths, steps, 1, np.random.default_rng(seed))
    return Problem(CENTRE, state, legs, record)
