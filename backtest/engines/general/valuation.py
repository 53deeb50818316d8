"""The price and both bounds: three policies, fitted and then valued on common random numbers."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from backtest.arrays import Floats
from backtest.engines.bsde.simulation import tolerance
from backtest.engines.general.policy import ControlProblem, Policy
from backtest.models.uncertainty import SIDES

_MAX_BATCHES = 32
_PILOT_STEPS, _MAX_STEPS = 100, 1000
_PILOT, _FIT, _VALUE = range(3)  # streams of random numbers


class SimulatedPrices(NamedTuple):
    """The price, the lower and the upper bound, undiscounted, with their standard errors."""

    values: Floats
    errors: Floats


def solve(
    problem: ControlProblem, paths: int, steps: int, seed: int, size: float, price: float | None
) -> SimulatedPrices:
    """Simulate the price and both bounds.

    `size` takes the place of the spot in the tolerance. A known `price` is a control variate.
    """

    def stream(*key: int) -> np.random.SeedSequence:
        return np.random.SeedSequence(seed, spawn_key=key)

    convex = bool(problem.claim.legs.convexity)
    fine = _step_count(problem, steps if convex else 3 * steps, stream(_PILOT))
    policies = [Policy(problem).refitted(paths, steps, stream(_FIT, 0))]
    sides = SIDES if problem.system.semi_axes.size else ()  # no uncertainty: only the price
    for side in sides:
        policy = replace(policies[0], side=side)
        for n in range(1, 3 if convex else 5):
            policy = policy.refitted(paths, max(steps, fine // 4), stream(_FIT, n))
        policies.append(policy)

    samples = np.empty((3, 0))
    for batch in range(_MAX_BATCHES):
        more = np.array(
            [policy.values(2 * paths, fine, stream(_VALUE, batch)) for policy in policies]
        )
        more = more if price is None else price + (more - more[0])
        samples = np.hstack([samples, np.broadcast_to(more, (3, 2 * paths))])
        values, errors = samples.mean(axis=1), samples.std(axis=1) / math.sqrt(samples.shape[1] - 1)
        if errors.max() <= tolerance(values[2] - values[1], size) / 5:
            break
    return SimulatedPrices(values, errors)


def _step_count(problem: ControlProblem, least: int, seed: np.random.SeedSequence) -> int:
    """Enough steps that no variance moves far, and no asset jumps often, within one."""
    h, pilot = problem.maturity / _PILOT_STEPS, list(Policy(problem).walk(256, _PILOT_STEPS, seed))
    before = np.hstack([step.variance for step in pilot])
    after, drift, later = (
        np.hstack([getattr(step.move, name) for step in pilot])
        for name in ("variance", "drift", "later_drift")
    )
    squares = np.mean((after - before) ** 2, axis=1) + 1e-300
    speed = np.mean((drift - later) * (after - before), axis=1) / squares
    noise = squares / h / (np.mean(after, axis=1) + 1e-12) ** 2
    intensity = max(
        (terms[0].mean() for step in pilot for terms in step.move.jumps.values()), default=0
    )
    pace = max(6 * speed.max(), 4 * noise.max(), 4 * intensity)
    return max(least, min(math.ceil(pace * problem.maturity), _MAX_STEPS))
