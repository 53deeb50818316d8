"""A band that learns from its own misses on earlier dates: adaptive conformal inference.

A miss is measured from the model's price, in half widths of the model's band. For each kind, on a
grid of maturity and moneyness, running means keep where the quotes have lately been, how wide their
spreads were, and how far they strayed from that place. Each end of the adapted band lies a multiple
of that distance away. After every date the multiple m of each side and group moves by

    log m += step (share of quotes missed - allowed share)

so the shares of misses average out to the allowed one, whatever the market does (Gibbs and Candès,
2021, in the form of Angelopoulos, Candès and Tibshirani, 2023).
"""

import math
from collections.abc import Mapping

import numpy as np
from scipy.special import ndtri

from backtest.analysis.groups import MATURITY_DAYS, first_rows
from backtest.arrays import Floats, Ints
from backtest.models.heston import mean_variances
from backtest.models.state import DAYS_PER_YEAR

_DAYS = (3, 7, 15, 30, 60, 120, 240, 480, 960)  # the grid's maturities
_STRIKES = 13
_NODES = 2 * len(_DAYS) * _STRIKES
_AT_THE_MONEY = (-0.7, 0.7)  # in standard deviations; a group lies below, between or above
_GROUPS = 3 * (len(MATURITY_DAYS) + 1)
_STEP = 0.15
_MOST_SURPRISE = 10


def adapted_band(quotes: Mapping[str, np.ndarray], level: float) -> Floats:
    """[lower or upper, quote], for priced quotes in order of date."""
    sd, spot, price = _log_price_sd(quotes), quotes["spot"], quotes["price"]
    # Far from the money the model's band may have no width at all.
    unit = np.abs(quotes["upper"] - quotes["lower"]) / 2 + spot * (0.1 * sd + 1e-5)
    quoted = (np.array([quotes["bid"], quotes["ask"]]) - price) / unit
    days, z = quotes["maturity"] * DAYS_PER_YEAR, np.log(quotes["strike"] / spot) / sd
    nodes, weights = _on_grid(quotes["kind"] == "put", days, z)
    groups = 3 * np.searchsorted(MATURITY_DAYS, days.round()) + np.searchsorted(_AT_THE_MONEY, z)

    learner, band, starts = _Learner(level), np.empty_like(quoted), first_rows(quotes["date"])
    for rows in map(slice, starts, [*starts[1:], None]):
        band[:, rows] = learner.date(nodes[rows], weights[rows], groups[rows], quoted[:, rows])
    return (price + unit * band).clip(min=0)


class _RunningMean:
    """Over the grid. Where few quotes have been it tends to a `default`, worth `trust` quotes."""

    def __init__(self, half_life: float, trust: float) -> None:
        self._decay, self._trust = 0.5 ** (1 / half_life), trust
        self._sums, self._counts = np.zeros((2, _NODES))

    def at(self, nodes: Ints, weights: Floats, default: float = 0.0) -> Floats:
        total, count = (
            (field[nodes] * weights).sum(axis=1) for field in (self._sums, self._counts)
        )
        return (total + self._trust * default) / (count + self._trust)

    def add(self, nodes: Ints, weights: Floats, values: Floats) -> None:
        for field, terms in ((self._sums, weights * values[:, None]), (self._counts, weights)):
            field *= self._decay
            field += np.bincount(nodes.ravel(), terms.ravel(), _NODES)


class _Learner:
    """Half-lives are in dates."""

    def __init__(self, level: float) -> None:
        self._allowed = (1 - level) / 2
        self._place, self._half_spread = _RunningMean(5, 0.15), _RunningMean(5, 0.15)
        self._distance = _RunningMean(60, 3)
        self._typical, self._dates, self._surprise = 0.2, 1.0, 1.0
        normal = -ndtri(self._allowed) * math.sqrt(math.pi / 2)  # in mean distances
        self._log_multiples = np.full((2, _GROUPS), math.log(np.clip(1.1 * normal, 0.01, 10)))

    def date(self, nodes: Ints, weights: Floats, groups: Ints, quoted: Floats) -> Floats:
        """The date's band. Only after it is fixed are the bids and asks, `quoted`, looked at."""
        place, half_spread = self._place.at(nodes, weights), self._half_spread.at(nodes, weights)
        distance = self._distance.at(nodes, weights, self._typical) + 1e-6
        reach = np.exp(self._log_multiples[:, groups]) * distance * math.sqrt(self._surprise)
        band = place + [[-1], [1]] * (half_spread + reach)

        (bid, ask), mid = quoted, quoted.mean(axis=0)
        counts = np.bincount(groups, minlength=_GROUPS) + 2  # a lone quote is weak evidence
        for logs, missed in zip(self._log_multiples, (bid < band[0], ask > band[1]), strict=True):
            logs += _STEP * np.bincount(groups, missed - self._allowed, _GROUPS) / counts
        strayed = np.abs(mid - place)
        self._surprise += 0.3 * (
            np.minimum(strayed / distance, _MOST_SURPRISE).mean() - self._surprise
        )
        self._dates = min(self._dates + 1, 90)
        self._typical += (strayed.mean() - self._typical) / self._dates
        self._place.add(nodes, weights, mid)
        self._half_spread.add(nodes, weights, (ask - bid) / 2)
        self._distance.add(nodes, weights, strayed)
        return band


def _log_price_sd(quotes: Mapping[str, np.ndarray]) -> Floats:
    kappa = quotes["kappa"] + quotes["sigma"] * quotes["lambda"]
    variance = mean_variances(kappa, quotes["beta"], quotes["variance"], quotes["maturity"])
    if "intensity" in quotes:
        variance += quotes["intensity"] * (quotes["jump_mean"] ** 2 + quotes["jump_sd"] ** 2)
    return np.sqrt((variance + 1e-6) * quotes["maturity"])


def _on_grid(put: np.ndarray, days: Floats, z: Floats) -> tuple[Ints, Floats]:
    """[quote, corner]: the four nodes around each quote, and their bilinear weights."""
    row = np.interp(np.log(days), np.log(_DAYS), np.arange(len(_DAYS)))
    column = np.interp(z / (2 + np.abs(z)), (-0.8, 0.8), (0, _STRIKES - 1))
    i, j = np.minimum(row.astype(int), len(_DAYS) - 2), np.minimum(column.astype(int), _STRIKES - 2)
    up, right = row - i, column - j
    nodes = np.add.outer((put * len(_DAYS) + i) * _STRIKES + j, [0, 1, _STRIKES, _STRIKES + 1])
    return nodes, np.c_[(1 - up) * (1 - right), (1 - up) * right, up * (1 - right), up * right]
