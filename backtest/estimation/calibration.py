"""Calibrate the parameters and today's variance to one date's implied volatilities.

The loss is Huber's (1964): quadratic, and linear for gross errors. Quotes that are still far off
are dropped and the fit is repeated. One chain hardly separates kappa from sigma, so a fit is
regularised toward the previous one: a 4% change in either in a day is penalised like one quote's
typical error in that previous fit.
"""

import datetime as dt
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from backtest.arrays import Floats
from backtest.estimation.smiles import Smiles, Unusable
from backtest.formula.black_scholes import implied_volatilities, vegas
from backtest.formula.fourier import chain_prices, prices_and_gradient
from backtest.market.calendars import WEEKDAYS, Calendar
from backtest.models.parameters import Parameters
from backtest.models.state import Chain

Quoted = tuple[Chain, Floats, Floats]  # with its bids and asks


class _Axis(NamedTuple):
    low: float
    high: float
    power: int  # `high` scales with this power of the market's volatility
    step: float  # a day's change that is penalised like one quote's error; in logs if `low` > 0


_AXES = {
    "variance": _Axis(1e-4, 4, 2, 2),
    "kappa": _Axis(0.05, 25, 1, 0.04),
    "beta": _Axis(1e-3, 10, 3, 0.08),
    "sigma": _Axis(0.02, 4, 1, 0.04),
    "rho": _Axis(-0.95, 0.95, 0, 0.02),
    "intensity": _Axis(0.01, 5, 1, 0.04),
    "jump_mean": _Axis(-0.5, 0.2, 0, 0.004),
    "jump_sd": _Axis(0.02, 0.5, 0, 0.04),
}
_LOW, _HIGH, _POWER, _STEP = np.transpose(list(_AXES.values()))
_INDEX_VOLATILITY = 0.25  # `high` is scaled up only in markets more volatile than this
_IN_LOGS = _LOW > 0
_GROSS = 0.05  # in volatility
_WORST_FIT = 0.2  # the root mean square error, over the mean volatility
_QUADRATURE = 1e-11


class Fit(NamedTuple):
    model: Parameters
    variance: float
    rmse: float  # in volatility
    quotes: int
    on_boundary: bool = False


def in_turn(
    days: Mapping[dt.date, Quoted],
    jumps: bool,
    before: tuple[dt.date, Fit] | None = None,
    calendar: Calendar = WEEKDAYS,
) -> dict[dt.date, Fit | str]:
    """For each date in order: its fit, or why there is none. `before` is the last earlier fit."""
    fits: dict[dt.date, Fit | str] = {}
    since, last = before or (min(days), None)
    for date, quoted in days.items():
        age = max(int(calendar.sessions_between(np.datetime64(since), np.datetime64(date))), 1)
        try:
            fits[date] = last = calibrate(Smiles.of(*quoted), jumps, last, age)
        except Unusable as error:
            fits[date] = error.reason
        else:
            since = date
    return fits


def calibrate(smiles: Smiles, jumps: bool, last: Fit | None = None, age: int = 1) -> Fit:
    """Fit the smiles, regularised toward the `last` fit, which is `age` trading days old."""
    return fit_and_smiles(smiles, jumps, last, age)[0]


def fit_and_smiles(
    smiles: Smiles, jumps: bool, last: Fit | None = None, age: int = 1
) -> tuple[Fit, Smiles]:
    """The fit, and the quotes that it rests on: those without a gross error."""
    best = _best_descent(smiles, jumps, last, age)
    errors = np.abs(volatilities(best, smiles.chain) - smiles.volatility)
    gross = errors > max(_GROSS, 10 * np.median(errors))
    if gross.any():
        smiles = smiles.take(~gross)
        best = _best_descent(smiles, jumps, last, age)
    if not best.rmse < _WORST_FIT * smiles.volatility.mean():
        raise Unusable("failed fit")
    return best, smiles


def volatilities(fit: Fit, chain: Chain) -> Floats:
    """The fit's implied volatilities for the chain; 0 where a price has no time value."""
    price = chain_prices(fit.model, _with_variance(chain, fit.variance), _QUADRATURE)
    return np.nan_to_num(implied_volatilities(chain, price))


def _with_variance(chain: Chain, variance: float) -> Chain:
    return replace(chain, variance=np.full(len(chain), variance))


def _best_descent(smiles: Smiles, jumps: bool, last: Fit | None, age: int) -> Fit:
    """Start from the last fit. If that fits far worse than it did before, also try cold starts.

    One expiry says nothing of the variance's drift, so it can only bring a fit up to date.
    """
    if not (last or smiles.has_term_structure):
        raise Unusable("thin chain")
    fits = [_descend(smiles, last, last.rmse / age**0.5)] if last else []
    if smiles.has_term_structure and not (last and fits[0].rmse < 2 * last.rmse + 1e-3):
        fits += [_descend(smiles, start, 1e-7) for start in _cold_starts(smiles, jumps)]
    return min(fits, key=lambda fit: fit.rmse)


def _cold_starts(smiles: Smiles, jumps: bool) -> Iterator[Fit]:
    level = float(np.median(smiles.volatility)) ** 2
    for kappa, sigma, intensity, size in ((1.5, 2.5, 0.1, 0.2), (5.0, 5.0, 0.7, 0.06)):
        crashes = (intensity, -size, size) if jumps else ()
        yield Fit(Parameters(kappa, kappa * level, sigma * level**0.5, -0.6, *crashes), level, 0, 0)


def _upper_limits(smiles: Smiles) -> Floats:
    """Scaled by the market's usual volatility: the last expiry's, which a crash hardly moves."""
    maturity = smiles.chain.maturity
    usual = smiles.volatility[maturity == maturity.max()].min()
    return _HIGH * max(usual / _INDEX_VOLATILITY, 1) ** _POWER


def _descend(smiles: Smiles, start: Fit, regularisation: float) -> Fit:
    """Minimise the loss from `start`.

    `regularisation` is a volatility error. Moving a parameter from `start` by the `step` of its
    axis is penalised like missing one quote by that much.
    """
    from scipy.optimize import least_squares

    chain, count = smiles.chain, len(_AXES) if start.model.has_jumps else 5
    high = _upper_limits(smiles)
    in_logs, penalty = _IN_LOGS[:count], regularisation / _STEP[:count]
    least_vega = 0.05 * vegas(chain, smiles.volatility)

    def packed(values: Floats) -> Floats:
        return np.log(values[:count], out=values[:count].copy(), where=in_logs)

    def unpacked(point: Floats) -> tuple[Parameters, float]:
        variance, *model = np.where(in_logs, np.exp(point), point).tolist()
        return Parameters(*model), variance

    origin = packed(np.clip([start.variance, *start.model], _LOW, high))
    gradient = volatility = np.empty(0)

    def residuals(point: Floats) -> Floats:
        nonlocal gradient, volatility
        model, variance = unpacked(point)
        price, gradient = prices_and_gradient(model, _with_variance(chain, variance), _QUADRATURE)
        volatility = np.nan_to_num(implied_volatilities(chain, price))
        return np.concatenate([volatility - smiles.volatility, penalty * (point - origin)])

    def jacobian(point: Floats) -> Floats:  # SciPy calls it at the last point of `residuals`
        slopes = gradient.T * np.where(in_logs, np.exp(point), 1)
        vega = np.maximum(vegas(chain, volatility + 1e-9), least_vega)
        return np.vstack([np.nan_to_num(slopes / vega[:, None]), np.diag(penalty)])

    found = least_squares(
        residuals,
        origin,
        jacobian,
        bounds=(packed(_LOW), packed(high)),
        loss="huber",
        f_scale=_GROSS,
        ftol=1e-4,
        gtol=1e-12,
        max_nfev=60,
    )
    model, variance = unpacked(found.x)
    rmse = float(np.sqrt(np.mean(found.fun[:-count] ** 2)))
    held = np.isclose([variance, *model][:count], [_LOW[:count], high[:count]], rtol=1e-3, atol=0)
    return Fit(model, variance, rmse, len(chain), bool(held.any()))
