"""Both bounds of any one payoff, with standard errors, from a control that is fitted for it."""

from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from backtest.arrays import Floats, Record
from backtest.engines.bsde.anchor import anchor
from backtest.engines.bsde.basis import Basis
from backtest.engines.bsde.controlled import PolicyValue
from backtest.engines.bsde.forward import Paths, simulate
from backtest.engines.bsde.greek_table import GreekTable
from backtest.engines.bsde.iteration import improve
from backtest.engines.bsde.regression import AnchoredPolicy, fit_policy
from backtest.formula.fourier import value_legs
from backtest.models.heston import log_price_sd
from backtest.models.legs import Legs
from backtest.models.parameters import Parameters
from backtest.models.side_bound import SideBound, Slopes
from backtest.models.state import State
from backtest.models.uncertainty import SIDES, Ellipsoid

DEFAULT_PATHS, MIN_PATHS = 2048, 256
DEFAULT_STEPS, MIN_STEPS = 40, 20

_FORWARD, _ITERATION, _VALUE = range(3)  # streams of random numbers


def tolerance(width: Floats | float, spot: Floats | float) -> Floats:
    """The total error, bias included, that the engine aims to stay under."""
    return np.asarray(np.maximum(1e-2 * width, 2e-5 * spot))


def acceptable_error(width: Floats | float, spot: Floats | float) -> Floats:
    """The largest standard error that keeps to the tolerance."""
    return tolerance(width, spot) / 3


@dataclass(frozen=True, kw_only=True)
class Simulation:
    """What all payoffs with one state and maturity share: the forward paths and the tables."""

    model: Parameters
    ellipsoid: Ellipsoid
    state: State
    seed: tuple[int, ...]
    paths: int = DEFAULT_PATHS
    steps: int = DEFAULT_STEPS
    stored: Record | None = None
    _tables: dict[Parameters, GreekTable] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def record(self) -> Record:
        """The model's own paths.

        Bounds always use them in their stored precision, so reusing stored paths changes no result.
        """
        if self.stored:
            return self.stored
        paths = simulate(self.model, self.state, self.paths, self.steps, self._random(_FORWARD))
        return paths.record(self.state)

    def bounds(self, legs: Legs) -> list[SideBound]:
        """The lower and the upper bound.

        Batches of paths are added until the standard error is well inside the tolerance.
        """
        state, unit = self.state, self.state.forward * self.state.discount
        values = [self._first_batch(side, legs) for side in SIDES]
        prices = [value_legs(value.policy.basis.anchor, legs, state) for value in values]
        width = prices[1].price - prices[0].price + unit * (values[1].mean - values[0].mean)
        enough = acceptable_error(width, state.spot) / 2

        bounds = []
        for value, price in zip(values, prices, strict=True):
            value.refine(self.paths, float(enough / unit))
            d_x, d_v = unit * value.slopes(self.paths // 8)
            bound = SideBound(
                float(price.price + unit * value.mean),
                float(unit * value.error),
                float(price.d_spot + d_x / state.spot),
                float(price.d_variance + d_v),
                partial(_exposure, value.policy, state),
            )
            bounds.append(bound)
        return bounds

    def policy(self, side: float, legs: Legs) -> AnchoredPolicy:
        """Guess a policy, and fit it again on paths that follow it."""
        state, random = self.state, self._random(_ITERATION, *_option_key(side, legs))
        legs = legs.per(state.forward).merged(log_price_sd(self.model, state))

        basis = Basis.for_payoff([self._table(side * legs.convexity)], legs)
        fit = partial(fit_policy, side, self.model, self.ellipsoid, basis)
        if side * legs.convexity < 0:
            # This bound holds the variance far below the model's own paths. A fit on those would
            # be read where it has no data, and does worse than none.
            no_fit = np.zeros((1, basis.size))
            policy = AnchoredPolicy(side, self.model, self.ellipsoid, basis, state.maturity, no_fit)
        else:
            policy = fit(Paths.replay(self.model, state, self.record))

        if legs.convexity:
            return fit(simulate(self.model, state, self.paths, self.steps, random, policy.steer))
        basis = Basis.for_payoff([self._table(push) for push in (0.0, *SIDES)], legs)
        return improve(policy, basis, state, self.paths, self.steps, random)

    def _first_batch(self, side: float, legs: Legs) -> PolicyValue:
        random = self._random(_VALUE, *_option_key(side, legs))
        value = PolicyValue(self.policy(side, legs), self.state, self.steps, random)
        value.add(self.paths)
        return value

    def _table(self, direction: float) -> GreekTable:
        fixed = anchor(direction, self.model, self.ellipsoid, self.state)
        if fixed not in self._tables:
            self._tables[fixed] = GreekTable.build(fixed, self.state.maturity)
        return self._tables[fixed]

    def _random(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=stream))


@dataclass(frozen=True)
class LazyExposure:
    """The slopes of a bound that was valued without them. They are fitted at the first call."""

    simulation: Simulation
    side: float
    legs: Legs

    @cached_property
    def _policy(self) -> AnchoredPolicy:
        return self.simulation.policy(self.side, self.legs)

    def __call__(self, tau: float, forward: Floats, v: Floats) -> Slopes:
        return _exposure(self._policy, self.simulation.state, tau, forward, v)


def _option_key(side: float, legs: Legs) -> tuple[int, ...]:
    """Single precision, so that a strike gives the same stream however its file rounded it."""
    terms = np.array([*legs.strikes[:4], legs.cash], np.float32)
    return (int(side > 0), *terms.view(np.uint32))


def _exposure(
    policy: AnchoredPolicy, state: State, tau: float, forward: Floats, v: Floats
) -> Slopes:
    at = policy.gradient(tau, np.log(forward / state.forward), v)
    return at.rate, at.v, at.jump
