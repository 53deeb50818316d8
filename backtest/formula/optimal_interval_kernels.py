"""The highest and lowest prices of one expiry's calls and puts, over constant parameters.

The set's linear maximiser is known in closed form (`best_constants`), which is all that the method
of Frank and Wolfe (1956) needs. Its duality gap says when to stop.

Most of a step's cost is the characteristic function at the new parameters, which holds for every
strike. So the search with the largest gap chooses the next point, and is followed by all those to
which that point promises most of their own gap. The method converges with such inexact maximisers
too (Jaggi, 2013), and every search still ends by its own gap.

A point is a shift of the rate, kappa, beta, the intensity and today's variance. A higher rate
raises a call and lowers a put, so each option takes that shift with the sign that suits it.
"""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from backtest.arrays import Bools, Floats, Ints
from backtest.compiled import inlined, kernel
from backtest.formula.fourier_kernels import (
    D_BETA,
    D_INTENSITY,
    D_KAPPA,
    D_VARIANCE,
    LESS_DX,
    VALUE,
    invert,
)
from backtest.models.control_kernels import Constants, best_constants
from backtest.models.parameters import Parameters
from backtest.models.uncertainty import Ellipsoid

_QUADRATURE = 1e-8
_TIGHTEST_GAP, _LOOSEST_GAP = 1e-9, 1e-7  # of the discounted forward
_FOLLOWS = 0.7  # the share of its gap that a point must promise to a search
_ARMIJO = 0.3  # the share of its promise that a step must keep
_MAX_STEPS = 200  # for each search
_LEAST_VARIANCE = 1e-12  # at 0 there may be no noise at all, and so no gradient

_SEARCH = np.dtype(
    [
        ("option", np.int64),
        ("forward", float),  # the option's F / K
        ("point", float, 5),
        ("value", float),
        ("gradient", float, 5),
        ("stride", float),  # the share of the way to the linear maximiser that the next step goes
        ("gap", float),  # what the gradient promises for that step
        ("enough", float),  # the gap at which the search ends
    ]
)
_Search: TypeAlias = Any
_Searches: TypeAlias = NDArray[np.void]


class _Problem(NamedTuple):
    side: float
    tau: float
    v: float
    model: Parameters
    ellipsoid: Ellipsoid


@inlined
def _as_tuple(a: Floats) -> Constants:
    return a[0], a[1], a[2], a[3], a[4]


@inlined
def _between(a: Floats, b: Constants, t: float) -> Constants:
    s = 1 - t
    return (
        s * a[0] + t * b[0],
        s * a[1] + t * b[1],
        s * a[2] + t * b[2],
        s * a[3] + t * b[3],
        s * a[4] + t * b[4],
    )


@kernel
def _objectives(
    problem: _Problem, x: Floats, put: Bools, options: Ints, point: Constants
) -> Floats:
    """A column for each of the `options`: the five entries of the gradient, and then the value.

    The value is `side` times the price in discounted strikes, less the forward for a call.
    """
    side, tau, v, centre, e = problem
    kappa, beta, sigma, rho, intensity, jump_mean, jump_sd = centre
    kappa, beta = max(kappa + point[1], 0.0), max(beta + point[2], 0.0)
    model = Parameters(kappa, beta, sigma, rho, max(intensity + point[3], 0.0), jump_mean, jump_sd)
    v = max(v + point[4], _LEAST_VARIANCE if e.variance else 0.0)
    last = D_INTENSITY if e.intensity else D_VARIANCE if e.variance else D_BETA

    shifted, growth = np.empty(options.size), side * point[0] * tau
    for j, i in enumerate(options):
        shifted[j] = x[i] + (-growth if put[i] else growth)
    m = invert(shifted, tau, v, model, False, _QUADRATURE, last + 1)

    out, discount = np.empty((6, options.size)), math.exp(-growth)
    for j, i in enumerate(options):
        scale = side / discount if put[i] else side * discount
        out[0, j] = abs(scale * tau * (m[LESS_DX, j] - put[i]))
        out[1, j] = -scale * m[D_KAPPA, j]
        out[2, j] = -scale * m[D_BETA, j]
        out[3, j] = -scale * m[D_INTENSITY, j] if e.intensity else 0.0
        out[4, j] = -scale * m[D_VARIANCE, j] if e.variance else 0.0
        out[5, j] = scale * (put[i] - m[VALUE, j])
    return out


@inlined
def _promise(search: _Search, point: Constants) -> float:
    """What the search gains at the point, to first order."""
    gain = 0.0
    for n in range(len(point)):
        gain += search["gradient"][n] * (point[n] - search["point"][n])
    return gain


@inlined
def _maximiser(problem: _Problem, search: _Search) -> Constants:
    return best_constants(_as_tuple(search["gradient"]), problem.v, problem.ellipsoid)


@inlined
def _move(problem: _Problem, search: _Search, point: Constants, found: Floats, j: int) -> None:
    """Take the search to the point, whose objective is column j of `found`."""
    for n in range(len(point)):
        search["point"][n], search["gradient"][n] = point[n], found[n, j]
    search["value"], search["stride"] = found[5, j], 1.0
    search["gap"] = _promise(search, _maximiser(problem, search))


@inlined
def _enough(gain: float, promise: float) -> float:
    """The gap at which to end, after a step that gained 1 + r times its promise.

    Steps then shrink by the factor r, and the value plus the gap is short by r / (1 - r) gaps. So
    the nearer r is to 1, as where an optimum splits in two, the smaller the gap must be.
    """
    r = gain / promise - 1
    return max(_LOOSEST_GAP * min((1 - r) / (4 * abs(r)), 1.0), _TIGHTEST_GAP)


@inlined
def _followers(
    searches: _Searches, going: Ints, leader: int, point: Constants
) -> tuple[Ints, Ints]:
    """The searches that try the leader's point, and their distinct options, both in order."""
    followers, options = np.empty(going.size, np.int64), np.empty(going.size, np.int64)
    count = distinct = 0
    for k in going:
        search = searches[k]
        if k == leader or _promise(search, point) >= _FOLLOWS * search["gap"]:
            followers[count] = k
            count += 1
            if distinct == 0 or options[distinct - 1] != search["option"]:
                options[distinct] = search["option"]
                distinct += 1
    return followers[:count], options[:distinct]


@kernel
def _step(
    problem: _Problem, x: Floats, put: Bools, searches: _Searches, going: Ints, leader: int
) -> None:
    """Take the leader's next step, with all searches that it suits."""
    ahead = searches[leader]
    point = _between(ahead["point"], _maximiser(problem, ahead), ahead["stride"])
    followers, options = _followers(searches, going, leader, point)
    found, j, last_moved = _objectives(problem, x, put, options, point), 0, -1
    for k in followers:
        search = searches[k]
        if search["option"] != options[j]:
            j += 1
        promise, gain = _promise(search, point), found[5, j] - search["value"]
        if gain < _ARMIJO * promise:
            if k == leader:  # next, only to the top of the parabola
                shorter = max(promise / (2 * (promise - gain)), 0.05)
                search["stride"] *= shorter
                search["gap"] *= shorter
                search["enough"] = _TIGHTEST_GAP * search["forward"]
        elif j == last_moved:  # two searches of one option have met, and the first continues alone
            search["gap"] = 0.0
        else:
            _move(problem, search, point, found, j)
            search["enough"] = _enough(gain, promise) * search["forward"]
            last_moved = j


@inlined
def _towards_tails(problem: _Problem) -> Constants:
    """Roughly the gradient of a far option, whose paths have several times the mean variance."""
    side, tau, v, model, _ = problem
    level = 2 * (v + model.beta * tau / (1 + model.kappa * tau))
    early = side * (2 / tau + model.kappa)  # what a unit of variance is worth in beta
    jumps = early * (model.jump_mean**2 + model.jump_sd**2)
    return 0.0, -side * level, side, jumps, early


@kernel
def _start(problem: _Problem, x: Floats, put: Bools, directions: Floats) -> _Searches:
    """For each option in turn, a search from the furthest point in each of the `directions`.

    One more starts towards the tails.
    """
    count, options = len(directions) + 1, np.arange(x.size)
    searches = np.empty(count * x.size, _SEARCH)
    for n in range(count):
        direction = _as_tuple(directions[n]) if n < count - 1 else _towards_tails(problem)
        point = best_constants(direction, problem.v, problem.ellipsoid)
        found = _objectives(problem, x, put, options, point)
        for i in range(x.size):
            search = searches[count * i + n]
            search["option"], search["forward"] = i, math.exp(x[i])
            search["enough"] = _TIGHTEST_GAP * search["forward"]
            _move(problem, search, point, found, i)
    return searches


@kernel
def extremes(
    side: float,
    x: Floats,
    put: Bools,
    tau: float,
    v: float,
    model: Parameters,
    e: Ellipsoid,
    directions: Floats,
) -> Floats:
    """One end of each option's interval, in discounted strikes; NaN where a search fails."""
    problem = _Problem(side, tau, v, model, e)
    searches = _start(problem, x, put, directions)
    going = np.arange(searches.size)
    for _ in range(_MAX_STEPS * searches.size):
        count, leader, largest = 0, 0, 0.0
        for k in going:
            if searches[k]["gap"] > searches[k]["enough"]:
                going[count] = k
                count += 1
                if searches[k]["gap"] > largest:
                    leader, largest = int(k), searches[k]["gap"]
        going = going[:count]
        if count == 0:
            break
        _step(problem, x, put, searches, going, leader)
    for k in going:
        searches[k]["value"] = math.nan

    best = np.full(x.size, -math.inf)
    for search in searches:
        i = search["option"]
        forward = 0.0 if put[i] else search["forward"]
        best[i] = np.maximum(best[i], side * forward + search["value"] + search["gap"])
    return side * best
