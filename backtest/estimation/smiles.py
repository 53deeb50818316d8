"""The quotes of one date that are fit to calibrate to, as implied volatilities."""

from typing import Literal, NamedTuple

import numpy as np

from backtest.arrays import Bools, Floats
from backtest.formula.black_scholes import implied_volatilities, vegas
from backtest.models.state import DAYS_PER_YEAR, Chain

FEWEST_QUOTES, FEWEST_EXPIRIES = 10, 2
FEWEST_DAYS = 14  # shorter ones would drive kappa and sigma up, and spoil the rest
# In standard deviations out of the money. Outside this range, the tick size or an error in the
# forward dominates the implied volatility.
_NEAREST, _FURTHEST = -0.5, 2.0
# A thin chain gives what it has: options further in the money, and then shorter ones too.
_CHOICES = ((FEWEST_DAYS, _NEAREST), (FEWEST_DAYS, -_FURTHEST), (2, -_FURTHEST))
_WIDEST_SPREAD = 0.5  # of the mid
_SLACK = 2e-4  # of the spot: quotes are rounded, and not all from the same instant
_NOISE = 0.1  # of the volatility: closing prices may be from trades that are hours apart
_MOST_ARBITRAGE = 0.2  # of the quotes


# Why a chain gives no fit. Run folders store these words.
NoFitReason = Literal["thin chain", "arbitrageable chain", "failed fit"]


class Unusable(Exception):
    """A chain gives no fit."""

    def __init__(self, reason: NoFitReason) -> None:
        super().__init__(reason)
        self.reason = reason


class Smiles(NamedTuple):
    chain: Chain
    volatility: Floats

    @classmethod
    def of(cls, chain: Chain, bid: Floats, ask: Floats) -> "Smiles":
        mid = (bid + ask) / 2
        volatility = implied_volatilities(chain, mid)
        sds = np.where(chain.put, 1, -1) * chain.moneyness / volatility / np.sqrt(chain.maturity)
        liquid = ask - bid <= _WIDEST_SPREAD * mid
        for days, nearest in _CHOICES:
            rows = np.flatnonzero(
                liquid & _lasts(chain, days) & (sds > nearest) & (sds < _FURTHEST)
            )
            if rows.size >= FEWEST_QUOTES:
                break
        near, rounding = chain.take(rows), _SLACK * chain.spot[rows]
        noise = _NOISE * volatility[rows] * vegas(near, volatility[rows])
        # Where arbitrage is the rule, it is noise, which a fit to all quotes averages out.
        for slack in (rounding, rounding + noise):
            broken = _arbitrage(near, bid[rows] - slack, ask[rows])
            if broken.sum() <= _MOST_ARBITRAGE * max(rows.size, FEWEST_QUOTES):
                return cls(chain, volatility).take(rows[~broken])
        raise Unusable("arbitrageable chain")

    @property
    def has_term_structure(self) -> bool:
        lasting = self.chain.maturity[_lasts(self.chain, FEWEST_DAYS)]
        return lasting.size >= FEWEST_QUOTES and np.unique(lasting).size >= FEWEST_EXPIRIES

    def take(self, rows: np.ndarray) -> "Smiles":
        chain = self.chain.take(rows)
        if len(chain) < FEWEST_QUOTES:
            raise Unusable("thin chain")
        return Smiles(chain, self.volatility[rows])


def _lasts(chain: Chain, days: int) -> Bools:
    return chain.maturity * DAYS_PER_YEAR > days - 0.5


def _arbitrage(chain: Chain, bid: Floats, ask: Floats) -> Bools:
    """Mark the quotes whose bid allows a vertical-spread or butterfly arbitrage with neighbours."""
    payout = np.where(chain.put, chain.strike, -chain.strike)  # prices rise along this
    order = np.lexsort((payout, chain.put, chain.maturity))
    k, bid, ask = payout[order], bid[order], ask[order]
    neighbours = (np.diff(chain.maturity[order]) == 0) & ~np.diff(chain.put[order])
    neighbours &= np.diff(k) > 0

    broken = np.full(len(chain), False)
    broken[order[:-1]] = neighbours & (bid[:-1] > ask[1:])
    middle = np.flatnonzero(neighbours[:-1] & neighbours[1:]) + 1
    share = (k[middle] - k[middle - 1]) / (k[middle + 1] - k[middle - 1])
    broken[order[middle]] |= bid[middle] > (1 - share) * ask[middle - 1] + share * ask[middle + 1]
    return broken
