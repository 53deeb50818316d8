"""The informed benchmark: the conformal band's own forecast, with the model taken out."""

from backtest.arrays import Columns
from backtest.bands.declaration import Band, Learner, end_columns
from backtest.bands.forecaster.online import LearningBlock, forecast, learn
from backtest.variables import PRICE, VOLATILITY, Variable


def _apply(block: LearningBlock, states: Columns) -> Columns:
    return end_columns(INFORMED.prefix, block, forecast(block, states))


INFORMED = Band(
    name="informed",
    prefix="informed_",
    label="informed benchmark",
    role="benchmark",
    colour="#e69f00",
    marker="v",
    note="It learns from earlier quotes, the day's index and its own misses, and uses no model.",
    variables={
        "informed_lower": Variable(
            PRICE, "Lower end of the informed benchmark; NaN without an earlier quote"
        ),
        "informed_upper": Variable(
            PRICE, "Upper end of the informed benchmark; NaN without an earlier quote"
        ),
        "informed_lower_iv": Variable(VOLATILITY, "Implied volatility of informed_lower"),
        "informed_upper_iv": Variable(VOLATILITY, "Implied volatility of informed_upper"),
    },
    learner=Learner(learn, _apply),
    method=3,
)
