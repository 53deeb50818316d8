"""What a run says about its numerical error, the limits of arbitrage and the paper's conditions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from backtest.arrays import Columns
from backtest.bands.informed import INFORMED
from backtest.blocks import first_rows
from backtest.engines.choice import ENGINES, cross_check_tolerance
from backtest.formula.black_scholes import price_limits
from backtest.messages import counted
from backtest.models.state import Chain


def accuracy_by_date(quotes: Columns, attrs: Mapping[str, Any]) -> Columns:
    """Each date's numerical errors and cross-check gaps, as multiples of the tolerance.

    Only `largest_gap`, and the width of its quote, are in units of price.
    """
    starts, width = first_rows(quotes["date"]), quotes["upper"] - quotes["lower"]
    error = np.maximum(quotes["lower_se"], quotes["upper_se"])
    error /= ENGINES[attrs["engine"]].acceptable_error(width, quotes["spot"])
    gap = np.maximum(*(abs(quotes[side] - quotes[f"check_{side}"]) for side in ("lower", "upper")))
    gaps = np.split(np.nan_to_num(gap, nan=-1), starts[1:])
    largest = [start + int(np.argmax(part)) for start, part in zip(starts, gaps, strict=True)]
    return {
        "rough_quotes": np.add.reduceat((error > 1).astype(int), starts),
        "worst_error": np.fmax.reduceat(error, starts),
        "checked_quotes": np.add.reduceat(np.isfinite(gap).astype(int), starts),
        "worst_gap": np.fmax.reduceat(gap / cross_check_tolerance(width, quotes["spot"]), starts),
        "largest_gap": gap[largest],
        "largest_gap_width": width[largest],
        "largest_gap_strike": quotes["strike"][largest],
        "largest_gap_kind": quotes["kind"][largest],
    }


def below_intrinsic_by_date(quotes: Columns) -> Columns:
    """How many of the informed benchmark's lower ends, and asks, are below intrinsic value."""
    intrinsic = price_limits(Chain.of(quotes))[0] - 1e-9 * quotes["spot"]
    prices = {
        "below_intrinsic": quotes.get(INFORMED.lower, np.nan),
        "asks_below_intrinsic": quotes["ask"],
    }
    starts = first_rows(quotes["date"])
    return {
        name: np.add.reduceat((price < intrinsic).astype(int), starts)
        for name, price in prices.items()
    }


def run_notes(dates: pd.DataFrame, attrs: Mapping[str, Any]) -> list[str]:
    """From each date's first quote and its accuracy."""
    feller, truncated = int(dates["feller"].sum()), int(dates["cut"].sum())
    novikov = int((dates["novikov_kappa"] * dates["novikov_beta"]).sum())
    notes = [
        f"For information: Feller's condition holds on {feller:,} of "
        f"{counted(len(dates), 'date')}, and the paper's Novikov conditions on {novikov:,}. "
        "The bounds need neither."
    ]
    if truncated:
        notes.append(
            f"On {counted(truncated, 'date')} the ellipsoid is truncated, to leave out negative "
            "values of its parameters."
        )
    if attrs["converged"] and (rough := dates["rough_quotes"].sum()):
        notes.append(
            f"The estimated error is above the engine's tolerance for {counted(rough, 'quote')}, "
            f"by a factor of {dates['worst_error'].max():.1f} at most. See lower_se and upper_se."
        )
    if below := (dates["below_intrinsic"] > 0).sum():
        notes.append(_below_intrinsic_note(below, dates["asks_below_intrinsic"].sum()))
    if checked := dates["checked_quotes"].sum():
        at = dates.loc[dates["largest_gap"].idxmax()]
        notes.append(
            f"Cross-check of {counted(checked, 'quote')} by the other engine: the largest gap is "
            f"{at['largest_gap']:.3g} on a width of {at['largest_gap_width']:.3g}, for the "
            f"{at['largest_gap_strike']:g} {at['largest_gap_kind']} of {at['date']:%Y-%m-%d}. "
            f"No gap is above {dates['worst_gap'].max():.2f} times the bsde engine's tolerance."
        )
    return notes


def _below_intrinsic_note(dates: int, asks: int) -> str:
    """A spread wider than the time value puts a bid below intrinsic value, but never an ask."""
    found = (
        f"On {counted(dates, 'date')} the bands that learn from quotes reach below intrinsic "
        "value, because earlier bids often did."
    )
    if not asks:
        return f"{found} That is normal: deep in the money, the spread can exceed the time value."
    return (
        f"{found} {counted(asks, 'ask is', 'asks are')} below it too, which no spread explains. "
        "Check the dividends, and whether the prices are stale."
    )
