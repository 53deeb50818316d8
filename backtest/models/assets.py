"""Several correlated assets, and payoffs on them."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from backtest.arrays import Floats
from backtest.errors import InputError, choice, number
from backtest.messages import counted
from backtest.models.protocol import Model

_ROUNDING = 1e-10


@dataclass(frozen=True, kw_only=True)
class Assets:
    """A model for each asset, and the `correlation` of their prices: a matrix, or one number.

    Each variance is correlated with its own asset, and with the rest only through that. Jumps are
    independent.
    """

    models: Sequence[Model]
    correlation: ArrayLike

    def __post_init__(self) -> None:
        models = tuple(self.models) if isinstance(self.models, Sequence) else ()
        if not models or not all(isinstance(model, Model) for model in models):
            raise InputError("Give models as a list, with a Heston, Bates or Model for each asset.")
        count = len(models)
        try:
            matrix = np.array(self.correlation, dtype=float)
        except (TypeError, ValueError):
            raise InputError(
                "correlation is not a matrix of numbers. Give rows of one length."
            ) from None
        if matrix.ndim == 0:
            matrix = np.where(np.eye(count), 1, matrix)
        if matrix.shape != (count, count):
            raise InputError(
                f"correlation has the shape {matrix.shape}, and there are {count} models. Give "
                f"{count} rows of {count}, or one number."
            )
        check_correlation("correlation", matrix)
        object.__setattr__(self, "models", models)
        object.__setattr__(self, "correlation", tuple(map(tuple, matrix.tolist())))


def check_correlation(name: str, matrix: Floats) -> None:
    if not (np.abs(matrix) <= 1 + _ROUNDING).all():
        problem = "has an entry that is not a number from -1 to 1"
    elif not np.allclose(matrix, matrix.T, rtol=0, atol=_ROUNDING):
        problem = "is not symmetric"
    elif not np.allclose(matrix.diagonal(), 1, rtol=0, atol=_ROUNDING):
        problem = "has other values than 1 on its diagonal"
    elif (least := np.linalg.eigvalsh(matrix).min(initial=1)) < -_ROUNDING:
        problem = f"is not positive semi-definite: it has the eigenvalue {least:.3g}"
    else:
        return
    raise InputError(f"{name} {problem}. Give correlations that can all hold at once.")


def one_each(name: str, values: object, count: int) -> list[float]:
    """One value for each of `count` assets. A single number is repeated for all."""
    listed = np.ravel(np.array(values, object)).tolist()
    if isinstance(values, Real):
        listed *= count
    if len(listed) != count:
        raise InputError(
            f"{name} has {counted(len(listed), 'value')} for {counted(count, 'asset')}. Give one "
            "for each."
        )
    return [number(name, value) for value in listed]


@dataclass(frozen=True, kw_only=True)
class _OnSeveral:
    strike: float
    kind: Literal["call", "put"] = "call"

    def __post_init__(self) -> None:
        number("strike", self.strike)
        choice("kind", self.kind, ("call", "put"))


@dataclass(frozen=True, kw_only=True)
class Basket(_OnSeveral):
    """A call or put on the sum of the final prices times their `weights`, which may be negative."""

    weights: Sequence[float]

    def __post_init__(self) -> None:
        super().__post_init__()
        weights = tuple(one_each("weights", self.weights, np.array(self.weights, object).size))
        terms = np.array([*weights, -self.strike])
        if not terms.min() < 0 < terms.max():
            raise InputError(
                "The basket is always on one side of its strike, so it is not an option. Check the "
                "weights and the strike."
            )
        object.__setattr__(self, "weights", weights)


@dataclass(frozen=True, kw_only=True)
class Spread(_OnSeveral):
    """A call or put on the first of two final prices less the second."""


@dataclass(frozen=True, kw_only=True)
class BestOf(_OnSeveral):
    """A call or put on the highest final price."""

    def __post_init__(self) -> None:
        super().__post_init__()
        number("strike", self.strike, at_least=0)


JointPayoff: TypeAlias = Basket | Spread | BestOf
