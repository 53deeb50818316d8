"""When a premium on the formula's price is refused, and what is said of one that may be off."""

import math
import warnings
from inspect import currentframe
from traceback import walk_stack

import numpy as np

from backtest.arrays import Bools, Floats
from backtest.engines.choice import second_opinion
from backtest.engines.interface import Engine
from backtest.errors import BacktestWarning, InputError

_HOPELESS = 0.5  # an error above this share of the formula-optimal width means no convergence


def has_converged(engine: Engine, values: Floats, errors: Floats, spot: Floats | float) -> Bools:
    """`values` are the price, the bounds and the formula-optimal interval, and `errors` are the
    bounds'. Both may have a further axis, of options."""
    hopeless = _HOPELESS * np.ptp(values[3:], axis=0) + 1e-4 * (spot + abs(values[0]))
    limit = hopeless if engine.converged else math.inf
    return np.isfinite(values).all(axis=0) & (errors.sum(axis=0) < limit)


def no_convergence(engine: Engine, payoff: str) -> InputError:
    return InputError(
        f"The {engine.name} engine does not converge for {payoff} and these parameters. "
        "Try the other, and check the units: years, variances, and fractions, not percent."
    )


def roughness(error: float, width: float) -> str:
    return f"The bounds' numerical error is about {error:.2g}, on a width of {width:.3g}."


def warn_of(message: str, engine: Engine) -> None:
    warn_caller(f"{message} Compare with the {second_opinion(engine).name} engine.")


def warn_caller(message: str) -> None:
    """The warning names the line that called `bounds`, however many calls up that is."""
    packages = (frame.f_globals.get("__package__") for frame, _ in walk_stack(currentframe()))
    depth = next(n for n, package in enumerate(packages, start=1) if package != __package__)
    warnings.warn(message, BacktestWarning, stacklevel=depth)
