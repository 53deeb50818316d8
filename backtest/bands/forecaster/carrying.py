"""The last known quotes, carried to each contract of a later date.

A quote's log implied volatility is split in three: its date's smooth surface, the mean residual of
its neighbours on its expiry, and a residual of its own. The residuals need only the surfaces and a
week of quotes, so each block of dates is carried by itself.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from backtest.arrays import Bools, Columns, Complexes, Floats, Ints
from backtest.bands.forecaster.coordinates import STRIKES, Coordinates, segment
from backtest.bands.forecaster.days import Day, Prices, days_of
from backtest.bands.forecaster.surface import KEPT_DAYS, Surface, weighted_volatilities, with_basis
from backtest.market.calendars import Calendar
from backtest.models.state import DAYS_PER_YEAR, Chain


class Carried(NamedTuple):
    """A surface and its residuals, at the contracts of a later date."""

    then_basis: Floats  # as the contracts then stood
    usual_basis: Floats  # at their present maturities
    unusual_basis: Floats
    smooth: Floats
    recent: Floats  # the running mean of the last few surfaces
    neighbours: Floats
    own: Floats
    own_half_spread: Floats
    has_expiry: Floats  # 1 or 0
    was_quoted: Floats


class Observed(NamedTuple):
    """A date's own quotes, from which the forecasts learn afterwards."""

    seen_volatility: Floats  # in logs; NaN where a quote has none
    seen_basis: Floats


class _Residuals(NamedTuple):
    settlements: Ints
    neighbours: Floats  # [expiry, strike node]
    # By contract:
    contracts: Complexes
    last_quoted: Ints
    own: Floats
    own_half_spread: Floats


# They match no contract.
_NONE = _Residuals(np.zeros(1, int), np.zeros((1, STRIKES)), *np.zeros((4, 1)))


def carried(
    market: Columns, first_row: int, surfaces: Mapping[int, Surface], calendar: Calendar
) -> Columns:
    """The fields of `Carried` and `Observed` from `first_row` on. NaN where nothing is known.

    The rows before must reach `KEPT_DAYS` back from the last date that the first may use.
    """
    names = (*Carried._fields, *Observed._fields)
    table = np.full((len(names), market["date"].size), np.nan)
    residuals: dict[int, _Residuals] = {}
    last = _NONE
    for day in days_of(market, calendar):
        if day.rows.start >= first_row and (known := last_known(surfaces, day)):
            latest = max((number for number in residuals if number < day.known_before), default=0)
            table[: len(Carried._fields), day.rows] = _read(
                known, residuals.get(latest, _NONE), day
            )
        residuals[day.number] = _NONE
        if surface := surfaces.get(day.number):
            last, table[len(Carried._fields) :, day.rows] = _split(
                surface, day, Prices.of(market, day), last
            )
            residuals[day.number] = last
    return dict(zip(names, table[:, first_row:], strict=True))


def last_known(surfaces: Mapping[int, Surface], day: Day) -> Surface | None:
    """The surfaces are in order of date."""
    return next((s for s in reversed(list(surfaces.values())) if s.number < day.known_before), None)


def as_it_stood(surface: Surface, day: Day, basis: Floats) -> Chain:
    """The day's contracts on the surface's date."""
    spot = np.full(len(day.chain), surface.spot)
    return with_basis(replace(day.chain, maturity=maturity_then(surface, day), spot=spot), basis)


def maturity_then(surface: Surface, day: Day) -> Floats:
    return day.chain.maturity + (day.number - surface.number) / DAYS_PER_YEAR


def _read(surface: Surface, residuals: _Residuals, day: Day) -> Carried:
    maturity = maturity_then(surface, day)
    unusual = surface.unusual_basis_at(maturity)
    basis = surface.usual_basis_at(maturity) + unusual
    coordinates = Coordinates.of(as_it_stood(surface, day, basis), surface.volatility)
    nodes, weights = coordinates.corners()
    expiry, has_expiry = _found(residuals.settlements, day.settlement)
    contract, was_quoted = _found(residuals.contracts, day.contracts)
    is_fresh = was_quoted & (residuals.last_quoted[contract] == surface.number)
    return Carried(
        then_basis=basis,
        usual_basis=surface.usual_basis_at(day.chain.maturity),
        unusual_basis=unusual,
        smooth=(surface.nodes[nodes] * weights).sum(axis=0),
        recent=(surface.recent_nodes[nodes] * weights).sum(axis=0),
        neighbours=has_expiry * _along_expiry(residuals.neighbours, expiry, coordinates),
        own=np.where(is_fresh, 1, 0.5) * was_quoted * residuals.own[contract],
        own_half_spread=was_quoted * residuals.own_half_spread[contract],
        has_expiry=has_expiry.astype(float),
        was_quoted=was_quoted.astype(float),
    )


def _split(
    surface: Surface, day: Day, prices: Prices, last: _Residuals
) -> tuple[_Residuals, Observed]:
    """The residuals of a date's quotes, with those of contracts last quoted a few days before."""
    settlements, first, expiry = np.unique(day.settlement, return_index=True, return_inverse=True)
    maturities, mid = day.chain.maturity[first], prices.mid
    basis = (surface.usual_basis_at(maturities) + surface.unusual_basis_at(maturities))[expiry]
    chain = with_basis(day.chain, basis)
    logs, weight = weighted_volatilities(chain, mid)
    coordinates = Coordinates.of(chain, surface.volatility)
    nodes, shares = coordinates.corners()
    residual = np.where(weight > 0, logs - (surface.nodes[nodes] * shares).sum(axis=0), 0)
    neighbours = _local_means(coordinates, expiry, residual, weight)
    today = (
        day.contracts,
        np.full(len(chain), day.number),
        (weight > 0) * (residual - _along_expiry(neighbours, expiry, coordinates)),
        prices.half_spread - surface.half_spread(mid, chain.spot),
    )
    kept = last.last_quoted >= day.number - KEPT_DAYS
    both = [np.concatenate([new, old[kept]]) for new, old in zip(today, last[2:], strict=True)]
    _, rows = np.unique(both[0], return_index=True)
    by_contract = (values[rows] for values in both)
    return _Residuals(settlements, neighbours, *by_contract), Observed(logs, basis)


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


def _found(keys: np.ndarray, wanted: np.ndarray) -> tuple[Ints, Bools]:
    """The row of each `wanted` key among the sorted `keys`, and whether it is really there."""
    rows = np.minimum(keys.searchsorted(wanted), keys.size - 1)
    return rows, keys[rows] == wanted
