"""The list of engines, and which one cross-checks which."""

from typing import Literal

from backtest.engines.bsde.simulation import tolerance
from backtest.engines.by_pde import FiniteDifferences
from backtest.engines.by_simulation import Converged, ForwardBackward
from backtest.engines.interface import Engine
from backtest.engines.schemes.scheme import Scheme
from backtest.errors import InputError, choice

EngineName = Literal["bsde", "pde"]
ENGINES: dict[str, type[Engine]] = {"bsde": Converged, "pde": FiniteDifferences}

DEFAULT_PATH_SHAPE = Converged().path_shape
cross_check_tolerance = tolerance  # one side of a cross-check is always a simulation


def choose(name: str, scheme: Scheme | None, paths: int | None, steps: int | None) -> Engine:
    choice("engine", name, list(ENGINES))
    if not isinstance(scheme, Scheme | None):
        raise InputError(f"scheme is {scheme!r}. Give a Scheme, or None for the converged one.")
    return ENGINES[name].configured(scheme, paths, steps)


def second_opinion(engine: Engine) -> Engine:
    """An engine that has no numerical method in common with this one."""
    return FiniteDifferences() if isinstance(engine, ForwardBackward) else Converged()
