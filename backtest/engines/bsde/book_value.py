"""The value of a book's policy, from fresh paths under it. `controlled` gives the formula."""

import numpy as np

from backtest.arrays import Floats
from backtest.engines.bsde.book_policy import BookPolicy, gain
from backtest.engines.bsde.controlled import HEDGE_PERIODS, HedgedMean
from backtest.engines.bsde.forward import draws, move
from backtest.models.state import State


class BookValue(HedgedMean):
    """A policy's value minus the model's price, in units of the book's gross size.

    `state` is that of the first expiry, with the variance that the paths start from.
    """

    def __init__(self, policy: BookPolicy, state: State, random: np.random.Generator) -> None:
        super().__init__(policy.control.model, state)
        self.policy, self._random = policy, random

    def _sample(self, starts: Floats, paths: int) -> Floats:
        policy, model = self.policy, self.policy.control.model
        x, v = np.repeat(starts, paths, axis=1)
        total, discount = np.zeros(x.size), np.ones(x.size)
        hedges = np.zeros((HEDGE_PERIODS, 2, x.size))
        done, steps = 0, sum(period.time.size - 1 for period in policy.periods)
        for n, period in enumerate(policy.periods):
            at = policy.at(n, 0, x, v)
            for k, h in enumerate(np.diff(period.time), start=1):
                held = at.shift
                total += discount * h / 2 * gain(held, at.price_exposure, v)
                z = np.tile(draws(model, self._random, paths), starts.shape[1])
                moved = move(model, x, v, held, z, h)
                x, v = moved[:2]
                hedges[done * HEDGE_PERIODS // steps] += discount * at.hedge * moved[2:]
                discount *= np.exp(-h * held[0])
                done += 1

                # The trapezoid rule. Holding the control over a step loses in first order, so what
                # following it would have added is put back.
                at = policy.at(n, k, x, v)
                forgone = gain(at.shift - held, at.bound_exposure, v)
                total += discount * h / 2 * (gain(held, at.price_exposure, v) + forgone)
        return np.vstack([total, *hedges]).reshape(-1, starts.shape[1], paths)
