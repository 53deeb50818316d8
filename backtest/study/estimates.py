"""The parameters in force on each date."""

import datetime as dt
import os
from pathlib import Path

import pandas as pd

from backtest.errors import InputError
from backtest.estimation.euler import MIN_WEEKS, Estimate, fit
from backtest.estimation.sampling import WEEK, last_friday, weekly
from backtest.market.index import read_index
from backtest.models.heston import Heston
from backtest.models.uncertainty import Uncertainty
from backtest.study.settings import Study

PARAMETERS = ("kappa", "theta", "beta", "sigma", "rho")
ERRORS = ("sd_rate", "sd_kappa", "sd_beta", "corr")


def estimate(
    index: str | os.PathLike[str] | pd.DataFrame,
    *,
    end: str | dt.date | None = None,
    window: int | None = None,
) -> Estimate:
    """Heston's parameters and their errors from daily closes and realised variances.

    It uses the weeks that are complete at the close of `end` (by default the last date), or the
    last `window` of them.
    """
    if window is not None and not (isinstance(window, int) and window >= MIN_WEEKS):
        raise InputError(f"window is {window!r}. Give a number of weeks, at least {MIN_WEEKS}.")
    try:
        day = dt.date.fromisoformat(end) if isinstance(end, str) else end
    except ValueError:
        day = None
    if end is not None and not isinstance(day, dt.date):
        raise InputError(f"end is {end!r}, which is not a date. Write YYYY-MM-DD.")
    table = read_index(index if isinstance(index, pd.DataFrame) else Path(index))
    last = table["date"].max() if day is None else pd.Timestamp(day.year, day.month, day.day)
    return _fit_to(weekly(table), last, window)


def parameters_by_date(study: Study, index: pd.DataFrame, dates: pd.Series) -> pd.DataFrame:
    """A row for each of `dates` that has enough history, with a column `on_boundary`."""
    if model := study.model.given():
        row = _row(model, study.uncertainty.over(Uncertainty()), on_boundary=False)
        return pd.DataFrame(row, index=dates.unique())

    weeks, window = weekly(index), study.model.window
    ends = {
        date: last_friday(index["date"].max() if study.looks_ahead else date)
        for date in dates.unique()
    }
    rows, last_error = {}, None
    for end in sorted(set(ends.values())):
        try:
            found = _fit_to(weeks, end, window if isinstance(window, int) else None)
        except InputError as error:
            last_error = InputError(f"No estimate can be made, even up to {end:%Y-%m-%d}. {error}")
        else:
            rows[end] = _row(
                found.model, study.uncertainty.over(found.uncertainty), found.on_boundary
            )
    if last_error and not rows:
        raise last_error
    return pd.DataFrame.from_dict(
        {d: rows[end] for d, end in ends.items() if end in rows}, orient="index"
    )


def _fit_to(weeks: pd.DataFrame, date: pd.Timestamp, window: int | None) -> Estimate:
    end = last_friday(date)
    return fit(weeks.loc[end - (window - 1) * WEEK if window else None : end])


def _row(model: Heston, uncertainty: Uncertainty, on_boundary: bool) -> dict[str, float]:
    row = {name: getattr(model, name) for name in PARAMETERS}
    row |= {name: float(getattr(uncertainty, name)) for name in ERRORS}
    return row | {"on_boundary": on_boundary}
