"""A simulated index with one crash, and the model that prices its options on each day.

The index follows Heston's model, but for the crash and the recovery, which are scripted. Options
are priced by Bates's model, with more variance than the index later realises. Its parameters
wander from day to day, and rise with the fear that the crash leaves behind.
"""

import math

import numpy as np
import pandas as pd

from backtest.arrays import Floats
from backtest.market.calendars import WEEKDAYS

RATE, DIVIDEND = 0.03, 0.015
_START, _END = "2015-01-01", "2023-06-30"
_FIRST_CLOSE, _EQUITY_PREMIUM = 1500, 0.05
_KAPPA, _THETA, _SIGMA, _RHO = 5.0, 0.0225, 0.3, -0.7
_DAY = 1 / WEEKDAYS.days_per_year
_BARS = 78  # of five minutes, in a day

_CRASH = {  # the jumps of the log index and of its variance
    "2023-02-09": (-0.03, 0.03),
    "2023-02-13": (-0.10, 0.16),
    "2023-02-14": (0.03, -0.04),
    "2023-02-16": (-0.06, 0.08),
    "2023-02-27": (0.05, -0.07),
    "2023-03-15": (0.03, -0.04),
}
_RECOVERY, _RECOVERY_DRIFT = "2023-03-01", 0.3  # from this date on, so much more a year
_FEAR_HALF_LIFE = 30  # trading days


def simulated_days(random: np.random.Generator) -> pd.DataFrame:
    """Each day's `close` and `rv`, and the `variance` and parameters that price its options."""
    dates = pd.bdate_range(_START, _END)
    jumps = pd.DataFrame(list(_CRASH.values()), pd.to_datetime(list(_CRASH)))
    index_jumps, variance_jumps = jumps.reindex(dates, fill_value=0.0).to_numpy().T

    variance, diffusion, rv = _heston_days(variance_jumps, random)
    drift = RATE - DIVIDEND + _EQUITY_PREMIUM + _RECOVERY_DRIFT * (dates >= _RECOVERY)
    close = _FIRST_CLOSE * np.exp(np.cumsum(drift * _DAY + diffusion + index_jumps))
    index = {"date": dates, "close": close.round(2), "rv": rv + index_jumps**2}

    fear = _fading(variance_jumps.clip(min=0), _FEAR_HALF_LIFE)
    return pd.DataFrame(index | _pricing_model(variance, fear / fear.max(), random))


def _heston_days(jumps: Floats, random: np.random.Generator) -> tuple[Floats, Floats, Floats]:
    """Each day's closing variance, log return and realised variance, by reflected Euler steps."""
    own, other = random.standard_normal((2, jumps.size))
    path = [_THETA]
    for shock, jump in zip(own, jumps, strict=True):
        v = path[-1]
        v += _KAPPA * (_THETA - v) * _DAY + _SIGMA * math.sqrt(v * _DAY) * shock
        path.append(abs(v + jump))
    daily = np.array(path[:-1]) * _DAY
    returns = np.sqrt(daily) * (_RHO * own + math.sqrt(1 - _RHO**2) * other) - daily / 2
    return np.array(path[1:]), returns, daily * random.chisquare(_BARS, jumps.size) / _BARS


def _pricing_model(
    variance: Floats, fear: Floats, random: np.random.Generator
) -> dict[str, Floats | float]:
    """`fear` is 0 before the crash, and 1 at its worst."""

    def wander(sd: float, half_life: float) -> Floats:
        """A factor around 1, whose log is an AR(1) series with this standard deviation."""
        step = sd * math.sqrt(1 - 0.25 ** (1 / half_life))
        return np.exp(_fading(step * random.standard_normal(fear.size), half_life))

    kappa, theta = 3.0, 0.032 * (1 + 0.5 * fear) * wander(0.12, 60)
    return {
        "variance": 1.1 * variance * wander(0.1, 5),
        "kappa": kappa,
        "beta": kappa * theta,
        "sigma": 0.55 * (1 + 0.7 * fear) * wander(0.1, 30),
        "rho": -np.tanh(0.9 * wander(0.1, 30)),
        "intensity": 0.4 * (1 + 2 * fear) * wander(0.25, 20),
        "jump_mean": -0.08,
        "jump_sd": 0.08,
    }


def _fading(shocks: Floats, half_life: float) -> Floats:
    """The sum of the shocks so far, each halved for every `half_life` days since."""
    return np.convolve(shocks, 0.5 ** (np.arange(shocks.size) / half_life))[: shocks.size]
