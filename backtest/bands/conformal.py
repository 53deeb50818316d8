"""The conformal band: the informed benchmark's forecast, with further regressors from the model.

The market's last misfit to the model, the model's move since, and its sensitivity to the variance
shape the centre. The width of the bounds shapes the width. Their coefficients are learnt, so each
counts as far as it has helped.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from backtest.arrays import Columns, Floats
from backtest.bands.declaration import Band, Learner, end_columns
from backtest.bands.forecaster.carrying import as_it_stood, last_known
from backtest.bands.forecaster.days import days_of
from backtest.bands.forecaster.online import LearningBlock, forecast, learn
from backtest.bands.forecaster.regressors import ModelView
from backtest.formula.black_scholes import implied_volatilities, price_limits, vegas
from backtest.formula.fourier import value_chain
from backtest.models.heston import DIFFUSION, JUMPS, parameters
from backtest.models.rows import model_in
from backtest.models.state import Chain
from backtest.variables import PRICE, VOLATILITY, Variable, covered_flag, covers

_FURTHEST = 5  # standard deviations; beyond them the model's price is rounding error
_PARAMETERS = ("lambda", *DIFFUSION, *JUMPS)
READS = ("price_iv", "lower", "upper", *_PARAMETERS)  # of the results; NaN on a failed date


def model_view(block: LearningBlock, variances: Mapping[int, float] | None) -> Columns:
    """The fields of `ModelView`, for priced quotes that have the columns `READS`.

    `variances` are those of each date's own fit. Without them, the index's is the model's.
    """
    quotes = block.quotes
    then, elasticity = np.full((2, quotes["date"].size), np.nan)
    for day in days_of(quotes, block.calendar):
        surface, first = last_known(block.surfaces, day), day.rows.start
        if not surface or np.isnan(quotes["lower"][first]):
            continue
        variance = surface.index_variance if variances is None else variances[surface.number]
        if np.isfinite(variance):
            chain = as_it_stood(surface, day, quotes["then_basis"][day.rows])
            chain = replace(chain, variance=np.full(len(chain), variance))
            row = {name: quotes[name][first] for name in _PARAMETERS if name in quotes}
            value = value_chain(parameters(model_in(row)), chain)
            volatility = _unless_far(chain, implied_volatilities(chain, value.price))
            then[day.rows] = np.log(volatility)
            elasticity[day.rows] = (
                value.d_variance * variance / (vegas(chain, volatility) * volatility)
            )
    now = np.log(_unless_far(Chain.of(quotes), quotes["price_iv"]))
    return ModelView(now, then, elasticity, np.abs(quotes["upper"] - quotes["lower"]))._asdict()


def _apply(block: LearningBlock, states: Columns) -> Columns:
    quotes, ends = block.quotes, forecast(block, states)
    # Before any quote is known, there are only the bounds to go by.
    bounds = np.clip([quotes["lower"], quotes["upper"]], *price_limits(Chain.of(quotes)))
    ends[0] = np.where(np.isnan(ends[0]), bounds, ends[0])
    failed = np.isnan(quotes["lower"])
    ends[..., failed] = np.nan
    lower, upper = ends[0]
    covered = np.where(failed, np.nan, covers(lower, upper, quotes["bid"], quotes["ask"]))
    return end_columns(CONFORMAL.prefix, block, ends) | {"adapted_covered": covered}


CONFORMAL = Band(
    name="adapted",
    prefix="adapted_",
    label="conformal band",
    role="forecast",
    colour="#cc79a7",
    marker="D",
    note="It learns from earlier quotes and misses: a forecast of quotes, not a bound.",
    variables={
        "adapted_lower": Variable(
            PRICE, "Lower end of the band adapted to past misses; not a bound"
        ),
        "adapted_upper": Variable(
            PRICE, "Upper end of the band adapted to past misses; not a bound"
        ),
        "adapted_covered": covered_flag("adapted_"),
        "adapted_lower_iv": Variable(VOLATILITY, "Implied volatility of adapted_lower"),
        "adapted_upper_iv": Variable(VOLATILITY, "Implied volatility of adapted_upper"),
    },
    learner=Learner(learn, _apply),
    method=5,
    needs="adapt",
)


def _unless_far(chain: Chain, volatility: Floats) -> Floats:
    is_near = np.abs(chain.moneyness) < _FURTHEST * volatility * np.sqrt(chain.maturity)
    return np.where(is_near, volatility, np.nan)
