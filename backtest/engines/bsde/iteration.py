"""Policy iteration, for payoffs whose vega changes sign.

For these, the worst case depends on the fit in first order, and it leads far from the model's own
paths. So the fit is repeated on paths that follow the last policy.
"""

from functools import partial

import numpy as np

from backtest.arrays import Floats
from backtest.engines.bsde.basis import Basis
from backtest.engines.bsde.controlled import PolicyValue, step_count
from backtest.engines.bsde.forward import simulate
from backtest.engines.bsde.regression import AnchoredPolicy, fit_policy
from backtest.models.control_kernels import controls
from backtest.models.state import State

_ROUNDS = 3
_EXPLORERS = 0.25


def improve(
    policy: AnchoredPolicy,
    basis: Basis,
    state: State,
    paths: int,
    steps: int,
    random: np.random.Generator,
) -> AnchoredPolicy:
    """Refit `policy` on `basis` a few times, and return the candidate with the widest bound.

    No policy can overshoot the true bound, so the widest is the best.
    """
    candidates = [policy]
    for _ in range(_ROUNDS):
        steering = partial(_steer, candidates[-1])
        steered = simulate(
            policy.model, state, 2 * paths, step_count(policy, state, steps), random, steering
        )
        candidates.append(fit_policy(policy.side, policy.model, policy.ellipsoid, basis, steered))

    common_seed = random.integers(2**63)

    def worth(candidate: AnchoredPolicy) -> float:
        value = PolicyValue(candidate, state, steps // 2, np.random.default_rng(common_seed))
        value.add(paths)
        return policy.side * value.mean

    return max(candidates, key=worth)


def _steer(policy: AnchoredPolicy, tau: float, x: Floats, v: Floats) -> Floats:
    """Follow the policy, but let some paths push the variance one way and later the other."""
    shift = policy.steer(tau, x, v)
    turn = np.linspace(-1, 1, int(_EXPLORERS * x.size))
    push = np.sign(turn) * np.sign(tau / policy.maturity - np.abs(turn))
    shift[:3, : turn.size] = controls(
        1.0, 0 * push, push, 0 * push, v[: turn.size], policy.ellipsoid
    )[:3]
    return shift
