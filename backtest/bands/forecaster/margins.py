"""From a prediction to a band, by adaptive conformal inference.

Each end lies a multiple of the expected error beyond the predicted bid or ask. After every date
the multiple m of each level, side and group moves by

    log m += step (share of quotes missed - allowed share)

so the shares of misses average out to the allowed one, whatever the market does (Gibbs and Candès,
2021, in the form of Angelopoulos, Candès and Tibshirani, 2023).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from backtest.arrays import Bools, Floats
from backtest.bands.forecaster.days import Prices
from backtest.bands.forecaster.prediction import GROUPS, Prediction
from backtest.formula.black_scholes import price_limits
from backtest.models.state import Chain
from backtest.variables import judged_bid

_STEP = 0.08
_SIDES = np.array([[-1], [1]])
# Stale closing prices, wide spreads and a wrong dividend yield all put bids below intrinsic value.
# A band that stops there misses them, and can make up for only this share of its allowed misses.
_MOST_BREACHES = 0.5
_BREACH_RATE = 0.02


class Margins(NamedTuple):
    log_multiples: Floats  # [level, side, group]
    breaches: Floats  # the running share of bids below their intrinsic value

    @classmethod
    def blank(cls, levels: Floats) -> "Margins":
        normal = ndtri((1 + levels) / 2) * math.sqrt(math.pi / 2)  # in mean absolute errors
        logs = np.log(np.clip(1.1 * normal, 0.01, 10))
        return cls(np.tile(logs[:, None, None], (1, 2, GROUPS)), np.zeros(()))

    def ends(self, predicted: Prediction) -> Floats:
        """[level, lower or upper, quote], without regard to arbitrage."""
        margins = np.exp(self.log_multiples)[..., predicted.groups] * predicted.error
        return predicted.mid + _SIDES * (predicted.half_spread + margins)

    def within_limits(self, levels: Floats, ends: Floats, chain: Chain) -> Floats:
        least, most = price_limits(chain)
        return ends.clip(self._has_floor(levels) * least, most)

    def learnt(
        self,
        levels: Floats,
        predicted: Prediction,
        ends: Floats,
        chain: Chain,
        prices: Prices,
        overlap: int,
    ) -> "Margins":
        """Updated with a date's misses of the `ends`, which are those before `within_limits`.

        A wider margin cannot cover a bid below the floor. So such misses are not counted, and
        the other quotes' allowed share of misses is reduced by their rate.
        """
        bid = judged_bid(prices.bid, prices.ask)
        missed = _SIDES * (np.array([bid, prices.ask]) - ends) > 0
        allowed = 1 - levels[:, None, None] - self._has_floor(levels) * self.breaches
        excess = (missed - allowed / 2).reshape(-1, len(chain))
        groups = predicted.groups
        sums = np.reshape([np.bincount(groups, row, GROUPS) for row in excess], (-1, 2, GROUPS))
        counts = np.bincount(groups, minlength=GROUPS) + 2  # a lone quote is weak evidence
        log_multiples = self.log_multiples + _STEP / math.sqrt(overlap) * sums / counts
        breaches = np.mean(bid < price_limits(chain)[0])
        return Margins(
            log_multiples.clip(-7, 7),
            np.asarray(self.breaches + _BREACH_RATE * (breaches - self.breaches)),
        )

    def _has_floor(self, levels: Floats) -> Bools:
        """[level, 1, 1]: whether the band stops at the intrinsic value."""
        return self.breaches <= _MOST_BREACHES * (1 - levels[:, None, None])


def nested(ends: Floats, levels: Floats) -> Floats:
    """Make each level's band contain those of lower levels. The first level's is unchanged."""
    outward, is_higher = _SIDES * ends, (levels > levels[0])[:, None, None]
    outward = np.where(is_higher, np.maximum(outward, outward[0]), np.minimum(outward, outward[0]))
    outward[np.argsort(levels)] = np.sort(outward, axis=0)
    return _SIDES * outward
