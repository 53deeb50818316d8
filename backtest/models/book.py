"""Positions across expiries: as users write them, and as engines take them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from backtest.errors import InputError, number
from backtest.models.legs import Legs
from backtest.models.payoffs import Payoff, has_many_strikes
from backtest.models.state import State


@dataclass(frozen=True, kw_only=True)
class Book:
    """Triples (quantity, payoff, maturity in years), bounded under one worst case.

    >>> from backtest import Call
    >>> calendar = Book(legs=[(-1, Call(strike=100), 0.4), (1, Call(strike=100), 1.0)])
    """

    legs: Sequence[tuple[float, Payoff, float]]

    def __post_init__(self) -> None:
        try:
            legs = tuple((quantity, payoff, maturity) for quantity, payoff, maturity in self.legs)
        except (TypeError, ValueError):
            legs = ()
        if not legs or not all(isinstance(payoff, Payoff) for _, payoff, _ in legs):
            raise InputError(
                "Give legs as triples (quantity, payoff, maturity in years), such as "
                "[(-1, Call(strike=100), 0.5), (1, Call(strike=100), 1.0)]."
            )
        if any(has_many_strikes(payoff) for _, payoff, _ in legs):
            raise InputError("A leg has an array of strikes. Give a leg for each strike.")
        checked = [(number("quantity", q), p, number("maturity", t, above=0)) for q, p, t in legs]
        object.__setattr__(self, "legs", tuple(checked))


class Expiry(NamedTuple):
    """All that a book pays at one maturity, and the market from today up to it.

    The expiries of a book are in order of maturity, and share their spot and today's variance.
    """

    legs: Legs
    state: State

    @property
    def unit(self) -> float:
        """The present value of one forward, which is the unit of `legs.per(state.forward)`."""
        return self.state.forward * self.state.discount


def at_variance(expiries: Sequence[Expiry], variance: float) -> list[Expiry]:
    return [Expiry(legs, replace(state, variance=variance)) for legs, state in expiries]


def convexity(expiries: Sequence[Expiry]) -> int:
    """1 if every expiry's payoff is convex, -1 if every one is concave, otherwise 0."""
    signs = {legs.convexity for legs, _ in expiries}
    return signs.pop() if len(signs) == 1 else 0


def gross_size(expiries: Sequence[Expiry]) -> float:
    """What stands for the spot in an engine's tolerance: the largest holding, in currency.

    So a book's accuracy does not depend on the unit of its quantities.
    """
    holdings = np.concatenate([[*g.calls, g.calls.sum(), *g.digitals] for g, _ in expiries])
    return expiries[0].state.spot * float(np.abs(holdings).max() or 1)
