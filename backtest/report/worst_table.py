"""A band's worst dates, as rows of text."""

import numpy as np
import pandas as pd

from backtest.report.text_tables import TextTable

_COLUMNS = {
    "quotes": ("Quotes", "{:,.0f}"),
    "coverage": ("Covered", "{:.1%}"),
    "above": ("Above", "{:.1%}"),
    "below": ("Below", "{:.1%}"),
    "score": ("Score, bp", "{:,.1f}"),
    "penalty": ("Of which penalty", "{:,.1f}"),
    "index_move": ("Index's move", "{:+z.1%}"),
    # Calibrated runs have these,
    "variance": ("Forecast variance", "{:.4f}"),
    "fitted_variance": ("Fitted variance", "{:.4f}"),
    "variance_surprise": ("Surprise, standard errors", "{:+z.1f}"),
    # and the others these.
    "mid_iv_change": ("Change in market's volatility", "{:+z.1%}"),
    "price_iv_change": ("Change in model's volatility", "{:+z.1%}"),
    "iv_surprise": ("Surprise", "{:+z.1%}"),
}


def worst_table(worst: pd.DataFrame) -> TextTable:
    """From the result of `Run.worst_dates`."""
    names = [name for name in _COLUMNS if name in worst]
    rows = [
        (f"{date:%Y-%m-%d}", [_cell(row, name) for name in names]) for date, row in worst.iterrows()
    ]
    return TextTable(["Date", *(_COLUMNS[name][0] for name in names)], rows)


def _cell(row: pd.Series, name: str) -> tuple[str, str]:
    if np.isnan(row[name]):
        return "", ""
    text = _COLUMNS[name][1].format(row[name])
    if name == "index_move":
        return text, f"since {row['previous_date']:%Y-%m-%d}"
    if name in ("variance", "fitted_variance"):
        return text, f"volatility {np.sqrt(row[name]):.1%}"
    return text, ""
