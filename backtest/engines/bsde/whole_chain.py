"""The bounds of all calls and puts of a date, from shared paths and one backward pass a side."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from backtest.arrays import Bools, Floats, Record
from backtest.engines.bsde.backward_pass import fit_backward, regression_states
from backtest.engines.bsde.expiry_value import ExpiryValue
from backtest.engines.bsde.rate_part import RatePart
from backtest.engines.bsde.shared_control import SharedControl
from backtest.engines.bsde.simulation import DEFAULT_STEPS, acceptable_error, tolerance
from backtest.models.heston import mean_variances
from backtest.models.parameters import Parameters
from backtest.models.state import Chain
from backtest.models.todays_variance import variance_ends
from backtest.models.uncertainty import SIDES, Ellipsoid

_BATCH, _MAX_BATCHES = 512, 160
_PAIRS = 128  # of paths, for the slope in today's variance
_BACKWARD_COARSENESS = 4  # its fit is only a control variate, so its steps may be longer
_LARGEST_SHIFT = 0.03  # of the log forward by the rate, in standard deviations
_LARGEST_BIAS = 0.5  # in tolerances
_BACKWARD, _VALUE, _RATE, _SLOPE = range(3, 7)  # streams of random numbers, after `simulation`'s


@dataclass(frozen=True, kw_only=True)
class ChainSimulation:
    """`paths` and `steps` are those of the stored paths. More of them refine every pass."""

    model: Parameters
    ellipsoid: Ellipsoid
    seed: tuple[int, ...]
    paths: int
    steps: int

    def _suits(self, chain: Chain) -> Bools:
        """Which options are worth trying. The others clearly need a control of their own."""
        model, maturity = self.model, chain.maturity
        level = mean_variances(
            np.array(model.kappa), np.array(model.beta), chain.variance, maturity
        )
        sd = np.sqrt((level + model.intensity * model.jump_square) * maturity)
        rate_is_minor = self.ellipsoid.rate * maturity <= _LARGEST_SHIFT * sd
        return np.asarray(rate_is_minor & (self.ellipsoid.intensity == 0))

    def bounds(self, chain: Chain, records: Iterable[Record]) -> Floats:
        """[side, (value, error, d_spot, d_variance), option], given each expiry's stored paths.

        It is NaN for an option whose tolerance the shared control cannot meet.
        """
        stored = [record["variance"][:, :_BATCH].astype(float) for record in records]
        out, suited = np.full((2, 4, len(chain)), np.nan), self._suits(chain)
        for variance in np.unique(chain.variance[suited]):
            rows = suited & (chain.variance == variance)
            out[..., rows] = self._from_one_variance(chain.take(rows), stored)
        return out

    def _from_one_variance(self, chain: Chain, stored: list[Floats]) -> Floats:
        """Each option gets more paths until its standard error is well inside the tolerance."""
        ends = variance_ends(chain.variance[0], self.ellipsoid.variance).tolist()
        sides = [
            _Side(self, SharedControl(side, self.model, self.ellipsoid.controls, v), chain, stored)
            for side, v in zip(SIDES, ends, strict=True)
        ]
        first = np.array([side.bounds() for side in sides])
        width = first[1, 0] - first[0, 0]
        enough = acceptable_error(width, chain.spot) / 2
        bias = np.maximum(*(side.bias() for side in sides))
        met = bias <= _LARGEST_BIAS * tolerance(width, chain.spot)
        met &= first[:, 1].max(axis=0) <= enough * math.sqrt(_MAX_BATCHES)

        for side in sides:
            for _ in range(_MAX_BATCHES):
                wanted = met & (side.bounds()[1] > enough)
                if not wanted.any():
                    break
                side.add_batch(wanted)
        return np.where(met, [side.bounds() for side in sides], np.nan)


class _Side:
    """The lower or the upper bounds: one backward pass, then batches that all expiries share."""

    def __init__(
        self,
        simulation: ChainSimulation,
        control: SharedControl,
        chain: Chain,
        stored: list[Floats],
    ) -> None:
        self._control, self._seed, self._batches = control, simulation.seed, 0
        chain = replace(chain, variance=np.full(len(chain), control.variance))
        longest, coarseness = chain.maturity.max(), DEFAULT_STEPS / simulation.steps

        random = self._random(_BACKWARD)
        tau = control.times(longest, _BACKWARD_COARSENESS * coarseness)
        states = regression_states(control, stored, max(simulation.paths // 16, 64), random)
        fit = fit_backward(control, states, tau, random)

        time, rate_part = control.times(longest, coarseness), RatePart(control)
        self._rows = [np.flatnonzero(chain.maturity == m) for m in np.unique(chain.maturity)]
        self._order = np.argsort(np.concatenate(self._rows))
        self._values = [
            ExpiryValue(control, fit, rate_part, time, chain.take(rows)) for rows in self._rows
        ]
        pairs = control.paired_paths(_PAIRS, time, self._random(_SLOPE))
        for value in self._values:
            value.measure_slope(pairs)
        for _ in range(math.ceil(simulation.paths / 4 / _BATCH)):
            self.add_batch(np.full(len(chain), True))

    def add_batch(self, wanted: Bools) -> None:
        self._batches += 1
        expiries = zip(self._values, (wanted[rows] for rows in self._rows), strict=True)
        unfinished = [(value, options) for value, options in expiries if options.any()]
        start, longest = np.full(_BATCH, self._control.variance), unfinished[-1][0]
        paths = self._control.paths(start, longest.time, self._random(_VALUE, self._batches))
        for value, options in unfinished:
            value.add(paths, options, self._random(_RATE, self._batches))

    def bounds(self) -> Floats:
        return np.hstack([value.bounds() for value in self._values])[:, self._order]

    def bias(self) -> Floats:
        return np.hstack([value.bias() for value in self._values])[self._order]

    def _random(self, *stream: int) -> np.random.Generator:
        key = (*stream, int(self._control.side > 0))
        return np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=key))
