"""One date's quotes, smoothed without a model so that they can be read at any contract.

A quote's log implied volatility is split in three: a smooth surface, the mean residual of its
neighbours on its expiry, and a residual of its own. Volatilities are taken at the forward of
put-call parity, since the index and the options seldom close at the same instant.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from backtest.arrays import Bools, Columns, Complexes, Floats, Ints
from backtest.bands.forecaster.coordinates import (
    NODES,
    STRIKES,
    Coordinates,
    hats,
    roughness,
    segment,
)
from backtest.bands.forecaster.ridge import solve
from backtest.formula.black_scholes import implied_volatilities
from backtest.market.calendars import Calendar
from backtest.models.state import DAYS_PER_YEAR, Chain

# It penalises the roughness of the change from the last date's surface. So that surface's shape
# fills in where this date has no quotes.
_PENALTY = (
    0.9 * roughness(1, 1)
    + 0.3 * roughness(2, 0)
    + 0.09 * roughness(0, 3)
    + 0.001 * (roughness(1, 0) + roughness(0, 1))
)
_BASIS_RATE, _RECENT_RATE = 0.2, 0.5  # of the running means
_KEPT_DAYS = 7  # for which a contract is remembered after its last quote
_PRICES = np.linspace(0, 1, 11)  # the nodes of the half spread; see `_price_position`


@dataclass(frozen=True)
class Day:
    """The quotes of one date. Its prices are in `Prices`, which a forecast never sees."""

    number: int  # of days since 1970
    chain: Chain
    settlement: Ints  # in half days since 1970
    calendar: Calendar

    @property
    def contracts(self) -> Complexes:
        """A sortable key for each contract: settlement and kind, with the strike as `imag`."""
        return 2 * self.settlement + self.chain.put + 1j * self.chain.strike


class Prices(NamedTuple):
    bid: Floats
    ask: Floats
    basis: Floats  # the log of the parity forward over the chain's; NaN without a pair
    model_variance: float  # with which the model explains these prices; may be NaN

    @property
    def mid(self) -> Floats:
        return (self.bid + self.ask) / 2

    @property
    def half_spread(self) -> Floats:
        return (self.ask - self.bid) / 2


class Carried(NamedTuple):
    """A surface at the contracts of a later date."""

    chain: Chain  # as they then stood, at the parity forward and the model's variance
    usual_basis: Floats  # at their present maturities
    unusual_basis: Floats
    smooth: Floats
    recent: Floats  # the running mean of the last few surfaces
    neighbours: Floats
    own: Floats
    own_half_spread: Floats
    has_expiry: Bools
    was_quoted: Bools


class Surface(NamedTuple):
    number: Ints
    spot: Floats
    volatility: Floats  # at the money
    index_variance: Floats
    model_variance: Floats
    nodes: Floats  # of log volatility
    recent_nodes: Floats
    half_spreads: Floats  # by price, as shares of the spot
    # By expiry:
    settlements: Ints
    maturities: Floats
    usual_basis: Floats
    unusual_basis: Floats
    neighbours: Floats  # [expiry, strike node]
    # By contract:
    contracts: Complexes
    last_quoted: Ints
    own: Floats
    own_half_spread: Floats

    def read(self, day: Day) -> Carried:
        now = day.chain
        maturity = now.maturity + (day.number - self.number) / DAYS_PER_YEAR
        unusual = np.interp(maturity, self.maturities, self.unusual_basis)
        spot, variance = (np.full(len(now), v) for v in (self.spot, self.model_variance))
        then = replace(now, maturity=maturity, spot=spot, variance=variance)
        then = with_basis(then, self.usual_basis_at(maturity) + unusual)

        coordinates = Coordinates.of(then, self.volatility)
        nodes, weights = coordinates.corners()
        expiry, has_expiry = _found(self.settlements, day.settlement)
        contract, was_quoted = _found(self.contracts, day.contracts)
        is_fresh = was_quoted & (self.last_quoted[contract] == self.number)
        return Carried(
            chain=then,
            usual_basis=self.usual_basis_at(now.maturity),
            unusual_basis=unusual,
            smooth=(self.nodes[nodes] * weights).sum(axis=0),
            recent=(self.recent_nodes[nodes] * weights).sum(axis=0),
            neighbours=has_expiry * _along_expiry(self.neighbours, expiry, coordinates),
            own=np.where(is_fresh, 1, 0.5) * was_quoted * self.own[contract],
            own_half_spread=was_quoted * self.own_half_spread[contract],
            has_expiry=has_expiry,
            was_quoted=was_quoted,
        )

    def usual_basis_at(self, maturity: Floats) -> Floats:
        """Beyond the expiries it follows their trend, as it would from a wrong dividend yield."""
        centred = self.maturities - self.maturities.mean()
        slope = centred @ self.usual_basis / (centred @ centred + 0.01)
        rest = self.usual_basis - slope * self.maturities
        return slope * maturity + np.interp(maturity, self.maturities, rest)

    def half_spread(self, price: Floats, spot: Floats) -> Floats:
        return spot * np.interp(_price_position(price, spot), _PRICES, self.half_spreads)


class Observation(NamedTuple):
    surface: Surface
    log_volatility: Floats  # NaN where a quote has none
    basis: Floats


def observe(day: Day, prices: Prices, last: Surface | None) -> Observation | None:
    """None if no quote has an implied volatility."""
    settlements, first, expiry = np.unique(day.settlement, return_index=True, return_inverse=True)
    maturities, mid = day.chain.maturity[first], prices.mid
    usual, unusual = _basis(maturities, prices.basis[first], last)
    basis = (usual + unusual)[expiry]
    chain = with_basis(day.chain, basis)
    volatility = implied_volatilities(chain, mid)
    known = np.isfinite(volatility)
    if not known.any():
        return None

    # Away from the money, most of all in it, a small error in price is a large one in volatility.
    z = chain.moneyness / (volatility * np.sqrt(chain.maturity))
    weight = np.where(known, np.exp(-z * z * np.where((z > 0) == chain.put, 0.25, 0.75)) + 1e-6, 0)
    logs = np.log(np.where(known, volatility, 1))
    at_the_money = np.exp(np.average(logs, weights=weight**8))
    coordinates = Coordinates.of(chain, at_the_money)
    nodes, residual = _smoothed(coordinates, logs, weight, last.nodes if last else np.zeros(NODES))
    neighbours = _local_means(coordinates, expiry, residual, weight)
    half_spread = prices.half_spread / chain.spot
    half_spreads, own_half_spread = _by_price(_price_position(mid, chain.spot), half_spread)
    by_contract = {
        "contracts": day.contracts,
        "last_quoted": np.full(len(chain), day.number),
        "own": known * (residual - _along_expiry(neighbours, expiry, coordinates)),
        "own_half_spread": own_half_spread * chain.spot,
    }
    recent = last.recent_nodes if last else nodes
    surface = Surface(
        number=np.array(day.number),
        spot=np.array(np.median(chain.spot)),
        volatility=np.array(at_the_money),
        index_variance=np.array(chain.variance[0]),
        model_variance=np.array(prices.model_variance),
        nodes=nodes,
        recent_nodes=recent + _RECENT_RATE * (nodes - recent),
        half_spreads=half_spreads,
        settlements=settlements,
        maturities=maturities,
        usual_basis=usual,
        unusual_basis=unusual,
        neighbours=neighbours,
        **_with_earlier(by_contract, day.number, last),
    )
    return Observation(surface, np.log(volatility), basis)


def with_basis(chain: Chain, basis: Floats) -> Chain:
    """The chain with the log of its forward moved by `basis`."""
    return replace(chain, dividend=chain.dividend - basis / chain.maturity)


def _basis(maturities: Floats, found: Floats, last: Surface | None) -> tuple[Floats, Floats]:
    """Each expiry's running mean of the basis, and today's excess over it."""
    usual = last.usual_basis_at(maturities) if last else 0 * maturities
    paired = np.isfinite(found)
    if not paired.any():
        return usual, np.zeros_like(usual)
    excess = np.interp(maturities, maturities[paired], (found - usual)[paired])
    rate = _BASIS_RATE if last else 1
    return usual + rate * excess, (1 - rate) * excess


def _smoothed(
    coordinates: Coordinates, values: Floats, weight: Floats, prior: Floats
) -> tuple[Floats, Floats]:
    """The nodes of a penalised least-squares fit, and its residuals."""
    nodes, shares = coordinates.corners()
    weighted = shares * weight / weight.max()
    pairs, products = nodes[:, None] * NODES + nodes, weighted[:, None] * shares
    gram = np.bincount(pairs.ravel(), products.ravel(), NODES**2).reshape(NODES, NODES)
    moments = np.bincount(nodes.ravel(), (weighted * values).ravel(), NODES)
    fitted = solve(gram + _PENALTY, moments + _PENALTY @ prior)
    return fitted, values - (fitted[nodes] * shares).sum(axis=0)


def _local_means(coordinates: Coordinates, expiry: Ints, values: Floats, weight: Floats) -> Floats:
    """[expiry, strike node], shrunk toward 0 where there are few quotes."""
    before, share = segment(coordinates.strike, STRIKES)
    nodes = (expiry * STRIKES + before + np.array([[0], [1]])).ravel()
    weights, size = np.array([1 - share, share]) * weight, (expiry.max() + 1) * STRIKES
    sums, counts = (
        np.bincount(nodes, terms.ravel(), size) for terms in (weights * values, weights)
    )
    return (sums / (counts + 0.1)).reshape(-1, STRIKES)


def _along_expiry(table: Floats, expiry: Ints, coordinates: Coordinates) -> Floats:
    before, share = segment(coordinates.strike, STRIKES)
    return (1 - share) * table[expiry, before] + share * table[expiry, before + 1]


def _price_position(price: Floats, spot: Floats) -> Floats:
    return (1 + np.log(price / spot + 1e-9) / 10).clip(0, 1)


def _by_price(position: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Local means at the nodes of the price, and the residuals."""
    if not values.any():
        return np.zeros_like(_PRICES), values
    weights = hats(position, _PRICES.size)
    counts = weights.sum(axis=1)
    used = counts > 0
    means = np.interp(_PRICES, _PRICES[used], (weights @ values)[used] / counts[used])
    return means, values - np.interp(position, _PRICES, means)


def _with_earlier(table: Columns, number: int, last: Surface | None) -> Columns:
    """Today's contracts and those last quoted a few days ago, sorted by contract."""
    if last:
        kept = last.last_quoted >= number - _KEPT_DAYS
        table = {k: np.concatenate([v, getattr(last, k)[kept]]) for k, v in table.items()}
    _, rows = np.unique(table["contracts"], return_index=True)
    return {name: values[rows] for name, values in table.items()}


def _found(keys: np.ndarray, wanted: np.ndarray) -> tuple[Ints, Bools]:
    """The row of each `wanted` key among the sorted `keys`, and whether it is really there."""
    rows = np.minimum(keys.searchsorted(wanted), keys.size - 1)
    return rows, keys[rows] == wanted
