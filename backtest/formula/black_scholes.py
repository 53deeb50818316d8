"""Black-Scholes prices and implied volatilities of a chain. Its `variance` is not used."""

import numpy as np
from scipy.special import ndtr

from backtest.arrays import Floats
from backtest.models.state import Chain

# Below this share of the spot a time value is rounding error, and its volatility would be noise.
_LEAST_TIME_VALUE = 1e-12
_LOG_SD_RANGE = (-30.0, 3.0)
_BISECTIONS = 12
_NEWTON_STEPS = 4


def prices(chain: Chain, volatility: Floats) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        share = _time_value(np.abs(chain.moneyness), volatility * np.sqrt(chain.maturity))
    return _intrinsic(chain) + _ceiling(chain) * np.where(volatility == 0, 0, share)


def vegas(chain: Chain, volatility: Floats) -> Floats:
    root = np.sqrt(chain.maturity)
    return _ceiling(chain) * root * _density(np.abs(chain.moneyness), volatility * root)


def implied_volatilities(chain: Chain, price: Floats) -> Floats:
    """NaN where the price is not strictly between its no-arbitrage limits.

    `price` may have leading axes. Bisection in the log of the standard deviation brings Newton's
    method, on the log of the time value, close enough to converge from anywhere.
    """
    time_value = price - _intrinsic(chain)
    exists = np.minimum(time_value, _ceiling(chain) - time_value) > _LEAST_TIME_VALUE * chain.spot
    target = np.where(exists, time_value / _ceiling(chain), np.nan)
    x = np.abs(chain.moneyness)

    low, step = np.full(target.shape, _LOG_SD_RANGE[0]), float(np.ptp(_LOG_SD_RANGE))
    for _ in range(_BISECTIONS):
        step /= 2
        low += step * (_time_value(x, np.exp(low + step)) < target)
    sd = np.exp(low + step / 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        for _ in range(_NEWTON_STEPS):
            value = _time_value(x, sd)
            sd -= np.log(value / target) * value / _density(x, sd)
    return sd / np.sqrt(chain.maturity)


def _time_value(distance: Floats, sd: Floats) -> Floats:
    """The time value as a share of its upper limit, at `distance` = |log(F / K)|."""
    d1 = sd / 2 - distance / sd
    return np.asarray(ndtr(d1) - np.exp(distance) * ndtr(d1 - sd))


def _density(distance: Floats, sd: Floats) -> Floats:
    """The derivative of `_time_value` in `sd`."""
    return np.exp(-((sd / 2 - distance / sd) ** 2) / 2) / np.sqrt(2 * np.pi)


def _intrinsic(chain: Chain) -> Floats:
    gain = np.where(chain.put, -1, 1) * (chain.forward - chain.strike)
    return chain.discount * np.maximum(gain, 0)


def _ceiling(chain: Chain) -> Floats:
    return chain.discount * np.minimum(chain.forward, chain.strike)
