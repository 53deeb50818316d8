"""From daily realised variance to today's variance and to a weekly series."""

import pandas as pd

TRADING_DAYS = 252
RECENT_DAYS = 5
WEEK = pd.Timedelta(weeks=1)


def current_variance(index: pd.DataFrame) -> pd.Series:
    """For each date with enough before it, the annualised mean of the last five known days."""
    rv = index.set_index("date")["rv"].dropna()
    recent = rv.shift(range(RECENT_DAYS))  # a running sum would carry rounding from older days
    return TRADING_DAYS * recent.dropna().mean(axis=1)


def weekly(index: pd.DataFrame) -> pd.DataFrame:
    """Each calendar week's mean variance and last close, under its Friday. Empty weeks are NaN."""
    weeks = index.set_index("date").resample("W-FRI").agg({"rv": "mean", "close": "last"})
    return pd.DataFrame({"variance": TRADING_DAYS * weeks["rv"], "close": weeks["close"]})


def last_friday(date: pd.Timestamp) -> pd.Timestamp:
    """The end of the last week that is complete at the close of `date`."""
    return date - pd.Timedelta(days=(date.weekday() - 4) % 7)
