"""One side's bounds of one expiry: the value of the shared control, from fresh paths under it."""

from itertools import pairwise

import numpy as np

from backtest.arrays import Bools, Floats
from backtest.engines.bsde.backward_pass import FittedTransform
from backtest.engines.bsde.inversion import FREQUENCIES, frequency_counts, inversion_weights
from backtest.engines.bsde.rate_part import RatePart
from backtest.engines.bsde.shared_control import SharedControl
from backtest.engines.bsde.transform_kernels import (
    VariancePaths,
    Weights,
    add_increments,
    affine_terms,
)
from backtest.formula.fourier import value_chain
from backtest.models.state import Chain


class ExpiryValue:
    """Running Monte Carlo estimates for a chain with one maturity, on paths at the times `time`.

    The backward pass supplies the hedge, which is a control variate.
    """

    def __init__(
        self,
        control: SharedControl,
        fit: FittedTransform,
        rate_part: RatePart,
        time: Floats,
        chain: Chain,
    ) -> None:
        self._control, self._rate_part, self._chain = control, rate_part, chain
        anchor, maturity = control.anchor, float(chain.maturity[0])
        self._maturity, self.time = maturity, time[time < maturity]
        self._steps = np.diff(self.time, append=maturity)
        self._unit = chain.strike * chain.discount
        self._anchor_price = value_chain(anchor, chain)

        count = int(frequency_counts(anchor, chain.maturity[:1], control.variance)[0])
        self._frequencies = FREQUENCIES[:count]
        self._terms = affine_terms(anchor, maturity - self.time, self._frequencies)
        self._fits = fit.at(maturity - self.time - self._steps / 2, count)
        self._weights = inversion_weights(
            anchor, maturity, control.variance, count, chain.moneyness
        )
        self._d_variance = np.full(len(chain), np.nan)
        self._paths, self._sums = np.zeros(len(chain)), np.zeros((5, len(chain)))

    def add(self, paths: VariancePaths, wanted: Bools, random: np.random.Generator) -> None:
        """Add a batch of paths to the estimates of the `wanted` options."""
        values, d_x = np.tensordot(self._weights[:, wanted], self._transform(paths))
        part, part_x, forgone = self._rate_part.sample(
            self.time, paths, self._chain.take(wanted), random
        )
        values += part
        self._paths[wanted] += values.shape[1]
        self._sums[:, wanted] += [
            terms.sum(axis=1) for terms in (values, values**2, d_x + part_x, part, forgone)
        ]

    def measure_slope(self, pairs: VariancePaths) -> None:
        """Estimate the slope in today's variance, from `SharedControl.paired_paths`."""
        low, high = np.split(self._transform(pairs), 2, axis=2)
        slope = (high - low).mean(axis=2) / np.ptp(pairs.v[0])
        self._d_variance = np.tensordot(self._weights[0], slope)

    def bounds(self) -> Floats:
        """[(value, standard error, d_spot, d_variance), option]"""
        mean, square, d_x, _, _ = self._sums / self._paths
        error = np.sqrt((square - mean**2).clip(min=0) / (self._paths - 1))
        found = self._unit * np.array([mean, error, d_x / self._chain.spot, self._d_variance])
        base = self._anchor_price
        found[[0, 2, 3]] += base.price, base.d_spot, base.d_variance
        return found

    def bias(self) -> Floats:
        """About how large the terms of second order in the rate's uncertainty may be."""
        part, forgone = self._unit * np.abs(self._sums[3:]) / self._paths
        return self._rate_part.bias(self._maturity, part, forgone)

    def _transform(self, paths: VariancePaths) -> Floats:
        """[real or imaginary, frequency, path]: each path's estimate of c, by the trapezoid rule.

        The integrand is 0 at the maturity, so the paths need no point there. Holding the control
        over a step loses in first order, so what following it would have added is put back.
        """
        model, pivot, w = self._control.model, self._control.pivot, self._frequencies
        out = np.zeros((2, w.size, paths.v.shape[1]))
        for k, (before, after) in enumerate(pairwise([0.0, *self._steps.tolist()])):
            has_next = k + 1 < self.time.size
            weights = Weights(gap=(before + after) / 2, lag=before / 2, hedge=float(has_next))
            add_increments(paths, k, weights, w, self._terms[k], self._fits[k], pivot, model, out)
        return out
