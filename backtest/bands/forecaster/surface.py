"""One date's quotes, smoothed without a model so that they can be read at any contract.

Volatilities are taken at the forward of put-call parity, since the index and the options seldom
close at the same instant. The log of that forward over the study's own is the `basis`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from backtest.arrays import Columns, Floats
from backtest.bands.forecaster.coordinates import NODES, Coordinates, hats, roughness
from backtest.bands.forecaster.days import Day, Prices, days_of
from backtest.bands.forecaster.ridge import solve
from backtest.formula.black_scholes import implied_volatilities
from backtest.market.calendars import Calendar
from backtest.models.state import Chain

# It penalises the roughness of the change from the last date's surface. So that surface's shape
# fills in where this date has no quotes.
_PENALTY = (
    0.9 * roughness(1, 1)
    + 0.3 * roughness(2, 0)
    + 0.09 * roughness(0, 3)
    + 0.001 * (roughness(1, 0) + roughness(0, 1))
)
_BASIS_RATE, _RECENT_RATE = 0.2, 0.5  # of the running means
_PRICES = np.linspace(0, 1, 11)  # the nodes of the half spread; see `_price_position`
KEPT_DAYS = 7  # for which a contract is remembered after its last quote


class Surface(NamedTuple):
    number: int
    spot: float
    volatility: float  # at the money
    index_variance: float
    nodes: Floats  # of log volatility
    recent_nodes: Floats
    half_spreads: Floats  # by price, as shares of the spot
    # By expiry:
    maturities: Floats
    usual_basis: Floats
    unusual_basis: Floats

    def usual_basis_at(self, maturity: Floats) -> Floats:
        """Beyond the expiries it follows their trend, as it would from a wrong dividend yield."""
        centred = self.maturities - self.maturities.mean()
        slope = centred @ self.usual_basis / (centred @ centred + 0.01)
        rest = self.usual_basis - slope * self.maturities
        return slope * maturity + np.interp(maturity, self.maturities, rest)

    def unusual_basis_at(self, maturity: Floats) -> Floats:
        return np.interp(maturity, self.maturities, self.unusual_basis)

    def half_spread(self, price: Floats, spot: Floats) -> Floats:
        return spot * np.interp(_price_position(price, spot), _PRICES, self.half_spreads)


def surfaces_of(sample: Columns, earlier: list[Surface], calendar: Calendar) -> list[Surface]:
    """Those of the sample's dates, after the `earlier` ones that these dates may need.

    A date on which no quote has an implied volatility has none.
    """
    surfaces = list(earlier)
    for day in days_of(sample, calendar):
        if day.rows.start == 0 and (known := [s for s in earlier if s.number < day.known_before]):
            surfaces = [s for s in earlier if s.number >= known[-1].number - KEPT_DAYS]
        last = surfaces[-1] if surfaces else None
        if surface := _surface(day, Prices.of(sample, day), sample["basis"][day.rows], last):
            surfaces.append(surface)
    return surfaces


def weighted_volatilities(chain: Chain, mid: Floats) -> tuple[Floats, Floats]:
    """Each quote's log implied volatility, and its weight. They are NaN and 0 where it has none.

    Away from the money, most of all in it, a small error in price is a large one in volatility.
    """
    volatility = implied_volatilities(chain, mid)
    z = chain.moneyness / (volatility * np.sqrt(chain.maturity))
    weight = np.exp(-z * z * np.where((z > 0) == chain.put, 0.25, 0.75)) + 1e-6
    return np.log(volatility), np.where(np.isfinite(volatility), weight, 0)


def with_basis(chain: Chain, basis: Floats) -> Chain:
    """The chain with the log of its forward moved by `basis`."""
    return replace(chain, dividend=chain.dividend - basis / chain.maturity)


def _surface(day: Day, prices: Prices, basis: Floats, last: Surface | None) -> Surface | None:
    _, first, expiry = np.unique(day.settlement, return_index=True, return_inverse=True)
    maturities, mid = day.chain.maturity[first], prices.mid
    usual, unusual = _basis(maturities, basis[first], last)
    chain = with_basis(day.chain, (usual + unusual)[expiry])
    logs, weight = weighted_volatilities(chain, mid)
    if not weight.any():
        return None
    logs = np.where(weight > 0, logs, 0)
    at_the_money = np.exp(np.average(logs, weights=weight**8))
    coordinates = Coordinates.of(chain, at_the_money)
    nodes = _smoothed(coordinates, logs, weight, last.nodes if last else np.zeros(NODES))
    recent = last.recent_nodes if last else nodes
    return Surface(
        number=day.number,
        spot=np.median(chain.spot),
        volatility=at_the_money,
        index_variance=chain.variance[0],
        nodes=nodes,
        recent_nodes=recent + _RECENT_RATE * (nodes - recent),
        half_spreads=_by_price(_price_position(mid, chain.spot), prices.half_spread / chain.spot),
        maturities=maturities,
        usual_basis=usual,
        unusual_basis=unusual,
    )


def _basis(maturities: Floats, found: Floats, last: Surface | None) -> tuple[Floats, Floats]:
    """Each expiry's running mean of the basis, and today's excess over it."""
    usual = last.usual_basis_at(maturities) if last else 0 * maturities
    paired = np.isfinite(found)
    if not paired.any():
        return usual, np.zeros_like(usual)
    excess = np.interp(maturities, maturities[paired], (found - usual)[paired])
    rate = _BASIS_RATE if last else 1
    return usual + rate * excess, (1 - rate) * excess


def _smoothed(coordinates: Coordinates, values: Floats, weight: Floats, prior: Floats) -> Floats:
    """The nodes of a penalised least-squares fit."""
    nodes, shares = coordinates.corners()
    weighted = shares * weight / weight.max()
    pairs, products = nodes[:, None] * NODES + nodes, weighted[:, None] * shares
    gram = np.bincount(pairs.ravel(), products.ravel(), NODES**2).reshape(NODES, NODES)
    moments = np.bincount(nodes.ravel(), (weighted * values).ravel(), NODES)
    return solve(gram + _PENALTY, moments + _PENALTY @ prior)


def _price_position(price: Floats, spot: Floats) -> Floats:
    return (1 + np.log(price / spot + 1e-9) / 10).clip(0, 1)


def _by_price(position: Floats, values: Floats) -> Floats:
    """Local means at the nodes of the price."""
    if not values.any():
        return np.zeros_like(_PRICES)
    weights = hats(position, _PRICES.size)
    counts = weights.sum(axis=1)
    used = counts > 0
    return np.interp(_PRICES, _PRICES[used], (weights @ values)[used] / counts[used])
