"""The one calendar of a study."""

from contextlib import suppress

from backtest.errors import InputError
from backtest.market.calendars import WEEKDAYS, Calendar, calendar_named
from backtest.market.index import index_calendar
from backtest.market.quotes import quotes_calendar
from backtest.study.settings.whole_study import Study


def study_calendar(study: Study) -> Calendar:
    """The calendar that the study names, or else that of the quotes' or the index's symbol."""
    if study.market.calendar:
        return calendar_named(study.market.calendar)
    found = WEEKDAYS
    with suppress(InputError):  # a mistake in a file is reported when that file's turn comes
        found = quotes_calendar(study.data.quotes, study.quotes)
    if found is WEEKDAYS and study.data.index is not None:
        with suppress(InputError):
            found = index_calendar(study.data.index, study.index)
    return found
