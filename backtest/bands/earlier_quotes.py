"""What the earlier quotes say of each quote: the table that every band that learns is given."""

from collections.abc import Mapping

from backtest.arrays import Columns
from backtest.bands.forecaster.carrying import carried
from backtest.bands.forecaster.surface import Surface
from backtest.bands.naive import last_quotes
from backtest.market.calendars import Calendar


def with_earlier_quotes(
    market: Columns, first_row: int, surfaces: Mapping[int, Surface], calendar: Calendar
) -> Columns:
    """The `market` from `first_row` on, with further columns. The rows before are its lead-in.

    Beside a quote's own columns, the market has these:

    - `known_before`: a band of this date may use the prices of the dates before it.
    - `in_limits`: whether the quote is within the study's dates, kind and days to expiry.
    """
    own = {name: values[first_row:] for name, values in (market | last_quotes(market)).items()}
    return own | carried(market, first_row, surfaces, calendar)
