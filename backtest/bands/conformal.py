"""The conformal band: adaptive conformal inference on the misses of earlier dates.

A miss is measured from the model's price, in half widths of the model's band. For each kind, on a
grid of maturity and moneyness, running means keep the quotes' recent bias, their half spread, and
their absolute residual about that bias. Each end of the band lies a multiple of that residual away
from the expected bid or ask. After every date the multiple m of each side and group moves by

    log m += step (share of quotes missed - allowed share)

so the shares of misses average out to the allowed one, whatever the market does (Gibbs and Candès,
2021, in the form of Angelopoulos, Candès and Tibshirani, 2023).
"""

import math

import numpy as np
from scipy.special import ndtri

from backtest.arrays import Columns, Floats, Ints
from backtest.bands.declaration import Band, LearningBlock
from backtest.blocks import first_rows
from backtest.formula.black_scholes import implied_volatilities
from backtest.models.heston import DIFFUSION, JUMPS, mean_variances
from backtest.models.state import DAYS_PER_YEAR, Chain
from backtest.variables import PRICE, VOLATILITY, Status, Variable, flag

_MATURITY_DAYS = (30, 91, 182, 365, 730)  # where one group ends and the next begins
_DAYS = (3, 7, 15, 30, 60, 120, 240, 480, 960)  # the grid's maturities
_STRIKES = 13
_NODES = 2 * len(_DAYS) * _STRIKES
_AT_THE_MONEY = (-0.7, 0.7)  # in standard deviations; a group lies below, between or above
_GROUPS = 3 * (len(_MATURITY_DAYS) + 1)
_STEP = 0.15
_MOST_SURPRISE = 10


def learn(block: LearningBlock, memory: Columns) -> tuple[Columns, Columns]:
    quotes, learner = block.results, Learner(block.level, memory)
    done = quotes["status"] == Status.DONE
    ends = np.full((2, done.size), np.nan)
    if done.any():
        priced = quotes if done.all() else {name: values[done] for name, values in quotes.items()}
        ends[:, done] = conformal_band(priced, learner)
    volatilities = implied_volatilities(Chain.of(quotes), ends)
    covered = (ends[0] <= quotes["bid"]) & (quotes["ask"] <= ends[1])
    columns = {
        "adapted_lower": ends[0],
        "adapted_upper": ends[1],
        "adapted_covered": np.where(done, covered, np.nan),
        "adapted_lower_iv": volatilities[0],
        "adapted_upper_iv": volatilities[1],
    }
    return columns, learner.memory


CONFORMAL = Band(
    name="adapted",
    prefix="adapted_",
    label="conformal band",
    role="forecast",
    colour="#cc79a7",
    marker="D",
    note="It is moved and scaled by earlier misses: a forecast of quotes, not a bound.",
    variables={
        "adapted_lower": Variable(
            PRICE, "Lower end of the band adapted to past misses; not a bound"
        ),
        "adapted_upper": Variable(
            PRICE, "Upper end of the band adapted to past misses; not a bound"
        ),
        "adapted_covered": flag("adapted_lower <= bid and ask <= adapted_upper, else 0"),
        "adapted_lower_iv": Variable(VOLATILITY, "Implied volatility of adapted_lower"),
        "adapted_upper_iv": Variable(VOLATILITY, "Implied volatility of adapted_upper"),
    },
    learn=learn,
    reads=("price", "lower", "upper", "lambda", *DIFFUSION, *JUMPS),
    needs="adapt",
)


def conformal_band(quotes: Columns, learner: "Learner") -> Floats:
    """[lower or upper, quote], for priced quotes in order of date."""
    sd, spot, price = _log_price_sd(quotes), quotes["spot"], quotes["price"]
    # Far from the money the model's band may have no width at all.
    unit = np.abs(quotes["upper"] - quotes["lower"]) / 2 + spot * (0.1 * sd + 1e-5)
    quoted = (np.array([quotes["bid"], quotes["ask"]]) - price) / unit
    days, z = quotes["maturity"] * DAYS_PER_YEAR, np.log(quotes["strike"] / spot) / sd
    nodes, weights = _on_grid(quotes["kind"] == "put", days, z)
    groups = 3 * np.searchsorted(_MATURITY_DAYS, days.round()) + np.searchsorted(_AT_THE_MONEY, z)

    band, starts = np.empty_like(quoted), first_rows(quotes["date"])
    for rows in map(slice, starts, [*starts[1:], None]):
        band[:, rows] = learner.date(nodes[rows], weights[rows], groups[rows], quoted[:, rows])
    return (price + unit * band).clip(min=0)


class _RunningMean:
    """Over the grid. Where few quotes have been it tends to a `default`, worth `trust` quotes."""

    def __init__(self, state: Floats, half_life: float, trust: float) -> None:
        self._decay, self._trust = 0.5 ** (1 / half_life), trust
        self._sums, self._counts = state  # views, so `state` stays current

    def at(self, nodes: Ints, weights: Floats, default: float = 0.0) -> Floats:
        total, count = (
            (field[nodes] * weights).sum(axis=1) for field in (self._sums, self._counts)
        )
        return (total + self._trust * default) / (count + self._trust)

    def add(self, nodes: Ints, weights: Floats, values: Floats) -> None:
        for field, terms in ((self._sums, weights * values[:, None]), (self._counts, weights)):
            field *= self._decay
            field += np.bincount(nodes.ravel(), terms.ravel(), _NODES)


class Learner:
    """It starts from the `memory` of another, or from none. Half-lives are in dates."""

    def __init__(self, level: float, memory: Columns) -> None:
        self._allowed = (1 - level) / 2
        normal = -ndtri(self._allowed) * math.sqrt(math.pi / 2)  # in mean absolute residuals
        self.memory = {name: values.copy() for name, values in memory.items()} or {
            "means": np.zeros((3, 2, _NODES)),
            "log_multiples": np.full((2, _GROUPS), math.log(np.clip(1.1 * normal, 0.01, 10))),
            "overall": np.array([0.2, 1.0, 1.0]),
        }
        means = self.memory["means"]
        self._bias = _RunningMean(means[0], half_life=5, trust=0.15)
        self._half_spread = _RunningMean(means[1], half_life=5, trust=0.15)
        self._residual = _RunningMean(means[2], half_life=60, trust=3)

    def date(self, nodes: Ints, weights: Floats, groups: Ints, quoted: Floats) -> Floats:
        """The date's band. Only after it is fixed are the bids and asks, `quoted`, looked at."""
        typical, dates, surprise = self.memory["overall"]
        log_multiples = self.memory["log_multiples"]
        bias, half_spread = self._bias.at(nodes, weights), self._half_spread.at(nodes, weights)
        expected = self._residual.at(nodes, weights, typical) + 1e-6
        margin = np.exp(log_multiples[:, groups]) * expected * math.sqrt(surprise)
        band = bias + np.array([[-1], [1]]) * (half_spread + margin)

        (bid, ask), mid = quoted, quoted.mean(axis=0)
        counts = np.bincount(groups, minlength=_GROUPS) + 2  # a lone quote is weak evidence
        for logs, missed in zip(log_multiples, (bid < band[0], ask > band[1]), strict=True):
            logs += _STEP * np.bincount(groups, missed - self._allowed, _GROUPS) / counts
        residual = np.abs(mid - bias)
        surprise += 0.3 * (np.minimum(residual / expected, _MOST_SURPRISE).mean() - surprise)
        dates = min(dates + 1, 90)
        typical += (residual.mean() - typical) / dates
        self.memory["overall"] = np.array([typical, dates, surprise])
        self._bias.add(nodes, weights, mid)
        self._half_spread.add(nodes, weights, (ask - bid) / 2)
        self._residual.add(nodes, weights, residual)
        return band


def _log_price_sd(quotes: Columns) -> Floats:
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
