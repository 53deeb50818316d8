"""Approximate a user's payoff function by straight lines and jumps."""

from collections.abc import Callable

import numpy as np

from backtest.arrays import Floats
from backtest.errors import InputError
from backtest.models.legs import Legs

_FIRST_KNOTS = 1000
_MAX_KNOTS = 200_000
_TOLERANCE = 3e-7  # of the payoff's size near the forward; it loosens in the tails
_JUMP_WIDTH = 1e-9  # of the price


def linearise(function: Callable[[Floats], Floats], forward: float, sd: float) -> Legs:
    """Halve each interval until the function is straight on it, or it is so short that it jumps."""
    extent = np.arcsinh(min(1.5 + 8 * sd, 14) / sd)
    knots = forward * np.exp(sd * np.sinh(np.linspace(-extent, extent, _FIRST_KNOTS)))
    values = _evaluate(function, knots)
    likely = np.abs(np.log(knots / forward)) < 2 * sd
    size = max(np.abs(values[likely]).max(), 1e-9 * np.abs(values).max())

    while True:
        middle = (knots[:-1] + knots[1:]) / 2
        between = _evaluate(function, middle)
        remoteness = 1 + (np.log(middle / forward) / sd) ** 2
        allowed = _TOLERANCE * np.maximum(size, np.abs(between)) * remoteness
        bent = np.abs(between - (values[:-1] + values[1:]) / 2) > allowed
        split = np.flatnonzero(bent & (np.diff(knots) > _JUMP_WIDTH * middle))
        if not split.size:
            break
        if knots.size > _MAX_KNOTS:
            raise InputError(
                "The payoff function is too rough to trace. Give a piecewise smooth one."
            )
        knots = np.insert(knots, split + 1, middle[split])
        values = np.insert(values, split + 1, between[split])

    # What is still bent is a jump: take it out, and join the ends of its interval.
    jumps = np.where(bent, np.diff(values), 0)
    continuous = values - np.r_[0, np.cumsum(jumps)]
    keep = np.r_[True, ~bent]
    noise = 1e-14 * np.maximum(size, np.abs(values[keep]))
    digitals = Legs(0.0, 0.0, middle[bent], np.zeros(bent.sum()), jumps[bent])
    return Legs.sum([(1, _through(knots[keep], continuous[keep], noise)), (1, digitals)])


def _through(knots: Floats, values: Floats, noise: Floats) -> Legs:
    """The broken line through the points, without those where it bends by rounding alone."""
    gaps = np.diff(knots)
    bends = np.abs(np.diff(np.diff(values) / gaps)) * np.minimum(gaps[:-1], gaps[1:]) > noise[1:-1]
    if not bends.any():
        bends[bends.size // 2] = True  # the engines need at least one strike
    knots, values = (array[np.r_[True, bends, True]] for array in (knots, values))
    slopes = np.diff(values) / np.diff(knots)
    cash = float(values[0] - slopes[0] * knots[0])
    return Legs(cash, float(slopes[0]), knots[1:-1], np.diff(slopes), np.zeros(knots.size - 2))


def _evaluate(function: Callable[[Floats], Floats], prices: Floats) -> Floats:
    try:
        values = np.broadcast_to(np.asarray(function(prices.copy()), dtype=float), prices.shape)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The payoff function failed on an array of prices ({error}). Write it with NumPy, "
            "or wrap it in numpy.vectorize(function, otypes=[float])."
        ) from error
    if not np.isfinite(values).all():
        price = prices[~np.isfinite(values)][0]
        raise InputError(f"The payoff function is not finite at the price {price:g}. Cap it there.")
    return values
