"""The bounds of every call and put under one model.

In x = log(F / K), per discounted strike, the equation contains no rate, dividend or strike. A bound
is the model's price plus two premiums. That of the variance's drift comes from the reduced problem.
What an uncertain rate or intensity adds to it, the remainder, needs a coarse grid in x and v.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from backtest.arrays import Bools, Floats, Ints
from backtest.engines.pde.one_payoff import acceptable_error, add_premium
from backtest.engines.pde.premium_parts import (
    ERROR,
    VALUE,
    DriftPart,
    Nesting,
    PremiumPart,
    Remainder,
    Unreduced,
)
from backtest.formula.fourier import Valuation, value_chain
from backtest.models.parameters import Parameters
from backtest.models.state import Chain
from backtest.models.todays_variance import variance_ends
from backtest.models.uncertainty import SIDES, Ellipsoid

_SMALL_RATE = 5e-4  # as a semi-axis; a study's default is under a third of it
_LINGERING = 0.02  # of beta / sigma^2, which Feller's condition wants at 0.5


class _Options(NamedTuple):
    """The option is the last axis of each array."""

    points: Floats  # [side, (x, v, tau), option]
    put: Bools
    unit: Floats  # the discounted strike
    spot: Floats
    price_width: Floats  # between the prices at the two ends of today's variance

    def take(self, rows: Ints) -> "_Options":
        return _Options._make(values.take(rows, axis=-1) for values in self)

    def allowed(self, premium: Floats) -> Floats:
        lower, upper = premium[:, VALUE]
        return acceptable_error(self.price_width + upper - lower, self.spot)


class ChainSolution:
    """The solutions that all calls and puts under one model share."""

    def __init__(
        self,
        model: Parameters,
        ellipsoid: Ellipsoid,
        for_remainder: Sequence[Nesting],
        for_unreduced: Sequence[Nesting],
    ) -> None:
        drift_alone = ellipsoid._replace(rate=0.0, intensity=0.0)
        reduced = DriftPart(model, drift_alone)
        self._model, self._unreduced = model, Unreduced(model, ellipsoid, for_unreduced)
        self._parts: list[PremiumPart]
        if ellipsoid == drift_alone:
            self._parts = [reduced]
        elif _has_rough_remainder(model, ellipsoid):
            self._parts = [self._unreduced]
        else:  # the remainder comes first, as it needs the reduced problem to a longer maturity
            self._parts = [Remainder(model, ellipsoid, for_remainder, reduced), reduced]

    def solve_ahead(self, longest: float, puts: list[bool]) -> None:
        points = np.zeros((len(SIDES), 3, len(puts)))
        points[:, 2] = longest
        for part in self._parts:
            part.at(0, points, np.array(puts))

    def bounds(self, chain: Chain, price: Valuation, variance_semi_axis: float = 0.0) -> Floats:
        """The bounds of a chain, indexed [side, (value, error, d_spot, d_variance), option].

        If today's variance is uncertain, each side uses the value that is worst for it.
        """
        variances = variance_ends(chain.variance, variance_semi_axis)
        ends = (replace(chain, variance=v) for v in variances)
        prices = [value_chain(self._model, end) if variance_semi_axis else price for end in ends]
        options = _Options(
            np.array([[chain.moneyness, v, chain.maturity] for v in variances]),
            chain.put,
            chain.strike * chain.discount,
            chain.spot,
            prices[1].price - prices[0].price,
        )
        order = np.lexsort((chain.variance, chain.maturity))  # neighbours share work
        premiums = self._premiums(options.take(order))[..., np.argsort(order)]
        premiums[:, VALUE] = _without_noise(premiums, options.allowed(premiums))
        return np.array([add_premium(*s, chain.spot) for s in zip(prices, premiums, strict=True)])

    def _premiums(self, options: _Options) -> Floats:
        """Where the parts miss the tolerance, the full equation is tried.

        That can happen where sigma is near 0, rho near -1 or 1, or the remainder large.
        """
        premium = _refined(self._parts, options)
        if (rows := np.flatnonzero(~(_error(premium) <= options.allowed(premium)))).size:
            other = _refined([self._unreduced], options.take(rows))
            is_kept = _error(premium[..., rows]) <= _error(other)
            premium[..., rows] = np.where(is_kept, premium[..., rows], other)
        return premium


def _has_rough_remainder(model: Parameters, ellipsoid: Ellipsoid) -> bool:
    """Whether the remainder is large, and the lower bound's variance can all but stay at 0.

    The payoff's kink then lasts. The remainder converges slowly, and its error estimate fails.
    """
    is_large = ellipsoid.rate > _SMALL_RATE or ellipsoid.intensity > 0
    return is_large and model.beta - ellipsoid.beta <= _LINGERING * model.sigma**2


def _refined(parts: Sequence[PremiumPart], options: _Options) -> Floats:
    """The sum of the parts. Where its error is too large, those that cause it are refined."""
    found = np.zeros((len(parts), len(SIDES), 4, options.put.size))
    is_rough = np.full((len(parts), options.put.size), True)
    for refinement in range(max(part.refinements for part in parts)):
        for part, premium, wanted in zip(parts, found, is_rough, strict=True):
            if refinement < part.refinements and wanted.any():
                some = options.take(np.flatnonzero(wanted))
                premium[..., wanted] = some.unit * part.at(refinement, some.points, some.put)
        total = found.sum(axis=0)
        allowed = options.allowed(total)
        is_rough = ~(_error(total) <= allowed) & ~(_error(found) <= allowed / 3)
        if not is_rough.any():
            break
    return np.asarray(total)


def _without_noise(premium: Floats, allowed: Floats) -> Floats:
    """The values, with 0 for those of the wrong sign and those too small to tell from 0.

    Far from the money such noise is far above the price, and would set its implied volatility.
    """
    outward = np.reshape(SIDES, (-1, 1)) * premium[:, VALUE]
    return np.where(outward < np.minimum(premium[:, ERROR], allowed / 20), 0, premium[:, VALUE])


def _error(premium: Floats) -> Floats:
    """The larger of the two sides'. A result that is not finite has an infinite error."""
    error = premium[..., ERROR, :].max(axis=-2)
    return np.where(np.isnan(error), np.inf, error)
