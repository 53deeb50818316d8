"""From the arguments of `bounds` to a problem for the engine."""

from collections.abc import Sequence

import numpy as np

from backtest.engines.general.fitted_price import Claim
from backtest.engines.general.policy import ControlProblem
from backtest.engines.general.system import System
from backtest.engines.general.underlying import Highest, LongShortRatio
from backtest.errors import InputError
from backtest.models.assets import Assets, Basket, BestOf, JointPayoff
from backtest.models.joint import JointUncertainty, as_joint
from backtest.models.legs import Legs
from backtest.models.payoffs import Payoff, as_legs
from backtest.models.protocol import Model
from backtest.models.state import State
from backtest.models.uncertainty import Uncertainty

_TINY_STRIKE = 1e-6  # of the forward; stands for 0


def problem_of(
    model: Model | Assets,
    errors: Uncertainty | JointUncertainty,
    payoff: Payoff | JointPayoff,
    states: Sequence[State],
) -> ControlProblem:
    several = isinstance(model, Assets)
    assets = model if isinstance(model, Assets) else Assets(models=[model], correlation=1)
    endings = [f"[{i}]" if several else "" for i in range(len(states))]
    joint = as_joint(errors, endings) if isinstance(errors, Uncertainty) else errors
    return ControlProblem(
        System(assets.models, endings, np.array(assets.correlation), joint),
        _claim(payoff, states),
        np.array([state.forward for state in states]),
        np.array([state.variance for state in states]),
        states[0].maturity,
    )


def _claim(payoff: Payoff | JointPayoff, states: Sequence[State]) -> Claim:
    forward = max(state.forward for state in states)
    if not isinstance(payoff, JointPayoff):
        if len(states) > 1:
            raise InputError(
                f"{type(payoff).__name__} is a payoff on one asset, and there are {len(states)}. "
                "Give a Basket, a Spread or a BestOf."
            )
        sd = np.sqrt(max(states[0].variance, 0.04) * states[0].maturity)
        legs = as_legs(payoff, forward, 2 * sd).per(forward)
        return Claim(LongShortRatio(np.ones(1), -forward), legs, legs.merged(sd))

    put = payoff.kind == "put"
    if isinstance(payoff, BestOf):
        legs = Legs.vanilla(payoff.strike / forward, put)
        return Claim(Highest(forward), legs, Legs.vanilla(max(legs.strikes[0], _TINY_STRIKE), put))
    weights = payoff.weights if isinstance(payoff, Basket) else (1.0, -1.0)
    if len(weights) != len(states):
        raise InputError(
            f"The {type(payoff).__name__} has {len(weights)} weights, and there are {len(states)} "
            "assets. Give a Basket with a weight for each."
        )
    legs = Legs.vanilla(1.0, put)
    return Claim(LongShortRatio(np.array(weights), -float(payoff.strike)), legs, legs)
