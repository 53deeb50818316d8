"""Estimates from the index: one for a user, or those in force on each date of a study."""

import datetime as dt
import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from backtest.blocks import day_names
from backtest.errors import BacktestWarning, InputError, NoEstimate, calendar_day, choice, whole
from backtest.estimation.from_index import MAX_WEEKS, MIN_WEEKS, Estimate, fit, with_jumps
from backtest.estimation.jumps import closes_without_jumps, fit_jumps, without_jumps
from backtest.estimation.likelihood import Errors, Moments
from backtest.estimation.overnight import sample_ratio, squares
from backtest.estimation.sampling import (
    Sampling,
    current_variance,
    current_variance_error,
    sampled,
)
from backtest.market.calendars import Calendar, calendar_named
from backtest.market.forms import IndexForm
from backtest.market.index import is_from_intraday_returns, is_scaled
from backtest.market.reading import Reading
from backtest.market.roles import read
from backtest.market.trading_days import last_known
from backtest.models.heston import Bates, Heston
from backtest.models.uncertainty import Uncertainty
from backtest.study.settings.loading import load_form
from backtest.study.settings.sections import STALE_DAYS, ModelSection

EstimatesByEnd = dict[str, dict[str, object]]  # by the last day that they rest on, or "full"


def estimate(
    index: str | os.PathLike[str] | pd.DataFrame,
    *,
    model: Literal["heston", "bates"] = "heston",
    end: str | dt.date | None = None,
    window: int | None = None,
    sampling: Sampling = "weekly",
    likelihood: Moments = "integrated",
    errors: Errors = "sandwich",
    form: Mapping[str, Any] | None = None,
    calendar: str | None = None,
) -> Estimate:
    """A model's parameters and standard errors, from daily closes and realised variances.

    It uses the observations that are complete at the close of `end` (by default the last date), or
    those of the last `window` weeks. The next arguments are keys of a study's [model], `form`
    has those of its [index], and `calendar` is that of its [market].
    """
    choice("model", model, ("heston", "bates"))
    choice("sampling", sampling, get_args(Sampling))
    choice("likelihood", likelihood, get_args(Moments))
    choice("errors", errors, get_args(Errors))
    if window is not None:
        whole("window", window, MIN_WEEKS, MAX_WEEKS)
    day = None if end is None else calendar_day("end", end)
    keys = load_form("index", form)
    reading = read(
        index if isinstance(index, pd.DataFrame) else Path(index),
        keys,
        None if calendar is None else calendar_named(calendar, "calendar"),
    )
    for warning in reading.warnings:
        warnings.warn(warning, BacktestWarning, stacklevel=2)
    assert isinstance(keys, IndexForm)
    has_jumps, market = model == "bates", reading.calendar
    table = measured(reading, keys, has_jumps=has_jumps)
    last = table["date"].max() if day is None else pd.Timestamp(day)
    series = _series(table, sampling, likelihood, market, has_jumps=has_jumps)
    days = _window(table.set_index("date"), last, window)
    found = _fit(_window(series, last, window), days, likelihood, errors)
    if has_jumps:
        found = with_jumps(found, fit_jumps(days.reset_index(), market))
    variance, error = (
        float(last_known(by_date(table, market), pd.Series([last]), STALE_DAYS).iloc[0])
        for by_date in (current_variance, current_variance_error)
    )
    uncertainty = replace(found.uncertainty, sd_variance=float(np.nan_to_num(variance * error)))
    measure = " ".join(reading.notes)
    return replace(found, uncertainty=uncertainty, measure=measure, variance=variance)


def measured(reading: Reading, form: IndexForm, *, has_jumps: bool) -> pd.DataFrame:
    """The index as estimates take it: without the jumps' variance, and with what scales it."""
    index = closes = reading.table
    if has_jumps:
        if not is_from_intraday_returns(reading):
            raise InputError(
                f"Bates's model needs realised variances from intraday returns, and the index has "
                f"{reading.layouts[-1]}, in which a jump looks like any wild day. Give intraday "
                "bars or a column rv, or use Heston's model, or calibrate to the quotes."
            )
        index = without_jumps(index, reading.calendar)
        closes = closes_without_jumps(index)
    if not is_scaled(form, reading):
        return index
    return index.assign(square=squares(closes, reading.calendar))


def estimates_by_date(
    keys: ModelSection, made: EstimatesByEnd, quotes: pd.DataFrame, calendar: Calendar
) -> pd.DataFrame:
    """A row for each date, from the index up to its `index_date`."""
    known = quotes.drop_duplicates("date").set_index("date")["index_date"]
    if model := keys.given():
        return pd.DataFrame(_row(model, Uncertainty(), False), index=known.index)
    ends = estimate_ends(keys, day_names(known), calendar)
    return pd.DataFrame([made[end] for end in ends], known.index)


def estimate_ends(keys: ModelSection, days: list[str], calendar: Calendar) -> list[str]:
    """For each day, the end of the last week that is complete at its close."""
    if keys.window == "full":
        return ["full"] * len(days)
    return day_names(calendar.week_ends(calendar.weeks(np.array(days, "datetime64[D]") + 1) - 1))


def estimates_at(
    keys: ModelSection, index: pd.DataFrame, ends: list[str], calendar: Calendar
) -> EstimatesByEnd:
    """Where no estimate can be made, `problem` and `message` say why."""
    series = _series(index, keys.sampling, keys.likelihood, calendar, has_jumps=keys.has_jumps)
    window = keys.window if isinstance(keys.window, int) else None
    rows: EstimatesByEnd = {}
    by_date = index.set_index("date")
    for name in ends:
        end = index["date"].max() if name == "full" else pd.Timestamp(name)
        sample, days = _window(series, end, window), _window(by_date, end, window)
        try:
            found = _fit(sample, days, keys.likelihood, keys.errors)
            if jumps := keys.given_jumps():
                found = replace(found, model=Bates(**vars(found.model), **jumps))
            elif keys.name == "bates":
                found = with_jumps(found, fit_jumps(days.reset_index(), calendar))
        except NoEstimate as error:
            message = f"No estimate can be made, even up to {end:%Y-%m-%d}. {error}"
            rows[name] = {"problem": error.reason, "message": message}
        else:
            least = -found.model.kappa / found.model.sigma  # keeps kappa + sigma lambda >= 0
            model = replace(found.model, lambda_=max(keys.lambda_, least))
            rows[name] = _row(model, found.uncertainty, found.on_boundary or keys.lambda_ < least)
    return rows


def _series(
    index: pd.DataFrame,
    sampling: Sampling,
    likelihood: Moments,
    calendar: Calendar,
    *,
    has_jumps: bool,
) -> pd.DataFrame:
    if likelihood != "integrated":
        return sampled(index, sampling, calendar)
    # Jumps would dilute the returns' correlation, and a shared day would correlate the noise.
    index = closes_without_jumps(index) if has_jumps else index
    return sampled(index, sampling, calendar, overlap=False)


def _fit(sample: pd.DataFrame, days: pd.DataFrame, likelihood: Moments, errors: Errors) -> Estimate:
    """The `days` that the sample covers give its scale for the overnight move."""
    covered = days[days.index <= sample.index.max()]
    return fit(sample, likelihood, errors, sample_ratio(covered))


def _window(series: pd.DataFrame, end: pd.Timestamp, weeks: int | None) -> pd.DataFrame:
    return series.loc[end - pd.Timedelta(weeks=weeks, days=-1) if weeks else None : end]


def _row(model: Heston, errors: Uncertainty, held: bool) -> dict[str, object]:
    row: dict[str, object] = {name.rstrip("_"): value for name, value in vars(model).items()}
    names = ["sd_kappa", "sd_beta", "corr"]
    if isinstance(model, Bates):
        names.append("sd_intensity")
    row |= {name: getattr(errors, name) for name in names}
    return row | {"on_boundary": float(held), "problem": None, "message": None}
