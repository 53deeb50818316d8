"""European payoffs, as users write them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal, TypeAlias

from backtest.arrays import Floats
from backtest.errors import InputError, choice, number
from backtest.models.legs import Legs
from backtest.models.linearise import linearise
from backtest.models.number_arrays import Numbers, checked_array, hashable, is_array


@dataclass(frozen=True, kw_only=True)
class _Vanilla:
    strike: Numbers

    def __post_init__(self) -> None:
        check = partial(number, above=0)
        if is_array(self.strike):
            object.__setattr__(self, "strike", checked_array("strike", self.strike, check))
        else:
            check("strike", self.strike)

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return NotImplemented
        return hashable(self.strike) == hashable(other.strike)

    def __hash__(self) -> int:
        return hash((hashable(self.strike),))


@dataclass(frozen=True, kw_only=True, eq=False)
class Call(_Vanilla):
    """Pays max(S - strike, 0). With an array of strikes, it stands for an option at each."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Put(_Vanilla):
    """Pays max(strike - S, 0). With an array of strikes, it stands for an option at each."""


@dataclass(frozen=True, kw_only=True)
class Digital:
    """Pays 1 if S ends above the strike (a call) or below it (a put)."""

    strike: float
    kind: Literal["call", "put"] = "call"

    def __post_init__(self) -> None:
        number("strike", self.strike, above=0)
        choice("kind", self.kind, ("call", "put"))


@dataclass(frozen=True, kw_only=True)
class Custom:
    """Pays `function(S)`. The function takes and returns NumPy arrays, and may bend and jump."""

    function: Callable[[Floats], Floats]

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"function is {self.function!r}. Give a function of the final price.")


@dataclass(frozen=True, kw_only=True)
class Portfolio:
    """Pairs (quantity, payoff) with one maturity, bounded as a whole.

    >>> spread = Portfolio(legs=[(1, Call(strike=100)), (-1, Call(strike=120))])
    """

    legs: Sequence[tuple[float, "Payoff"]]

    def __post_init__(self) -> None:
        try:
            legs = tuple((quantity, payoff) for quantity, payoff in self.legs)
        except (TypeError, ValueError):
            legs = ()
        if not legs or not all(isinstance(payoff, Payoff) for _, payoff in legs):
            raise InputError(
                "Give legs as pairs such as [(1, Call(strike=100)), (2, Put(strike=90))]."
            )
        if any(has_many_strikes(payoff) for _, payoff in legs):
            raise InputError("A leg has an array of strikes. Give a leg for each strike.")
        object.__setattr__(self, "legs", tuple((number("quantity", q), p) for q, p in legs))


Payoff: TypeAlias = Call | Put | Digital | Custom | Portfolio


def has_many_strikes(payoff: object) -> bool:
    return isinstance(payoff, _Vanilla) and is_array(payoff.strike)


def as_legs(payoff: Payoff, forward: float, sd: float) -> Legs:
    """The engines' form of a payoff. A function is traced around `forward`, in steps of `sd`."""
    match payoff:
        case Call() | Put():
            return Legs.vanilla(payoff.strike, put=isinstance(payoff, Put))
        case Digital():
            put = payoff.kind == "put"
            return Legs.single(payoff.strike, cash=1 if put else 0, digital=-1 if put else 1)
        case Custom():
            return linearise(payoff.function, forward, sd)
        case Portfolio():
            return Legs.sum([(n, as_legs(leg, forward, sd)) for n, leg in payoff.legs])
    raise InputError(f"payoff is {payoff!r}. Give a Call, Put, Digital, Portfolio or Custom.")
