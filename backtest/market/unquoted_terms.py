"""The maturity and the market of contracts that a date's quotes do not include."""

import numpy as np
import pandas as pd

from backtest.arrays import Columns, Floats
from backtest.market.calendars import Calendar
from backtest.models.state import DAYS_PER_YEAR

_STATE = ("spot", "variance", "rate", "dividend")


def unquoted_terms(
    contracts: Columns | pd.DataFrame, quoted: Columns | pd.DataFrame, calendar: Calendar
) -> Columns:
    """The `maturity`, spot, variance, rate and dividend yield, from each `expiry` and `morning`.

    Where times of day count, a contract has those of the nearest quoted expiry. The market is
    linear between the expiries and flat beyond them. For the dividend it is the log of the forward
    that is linear, since a short expiry's yield can be vast.
    """
    date = np.asarray(quoted["date"])[0]
    known, first, groups = np.unique(quoted["maturity"], return_index=True, return_inverse=True)
    own, theirs = _whole_days(contracts, date, calendar), _whole_days(quoted, date, calendar)[first]
    nearest = np.abs(np.subtract.outer(own, theirs)).argmin(axis=1)
    maturity = known[nearest] + (own - theirs[nearest])

    states = np.column_stack([quoted[name] for name in _STATE])
    medians = np.transpose([np.median(states[groups == n], axis=0) for n in range(known.size)])
    terms = {name: np.interp(maturity, known, at) for name, at in zip(_STATE, medians, strict=True)}
    within = maturity.clip(known[0], known[-1])
    dividend = np.interp(within, known, known * medians[_STATE.index("dividend")]) / within
    return terms | {"maturity": maturity, "dividend": dividend}


def _whole_days(options: Columns | pd.DataFrame, date: np.datetime64, calendar: Calendar) -> Floats:
    """In years, from the date's close to the expiry's close or open."""
    days = (np.asarray(options["expiry"]) - date) / np.timedelta64(1, "D")
    return (days - calendar.session_days * np.asarray(options["morning"])) / DAYS_PER_YEAR
