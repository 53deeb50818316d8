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
    """How many quotes have an informed benchmark that reaches below their intrinsic value."""
    lower = quotes.get(INFORMED.lower, np.nan)
    is_below = lower < price_limits(Chain.of(quotes))[0] - 1e-9 * quotes["spot"]
    return {"below_intrinsic": np.add.reduceat(is_below.astype(int), first_rows(quotes["date"]))}


def run_notes(dates: pd.DataFrame, attrs: Mapping[str, Any]) -> list[str]:
    """From each date's first quote and its accuracy."""
    feller, truncated = int(dates["feller"].sum()), int(dates["cut"].sum())
    novikov = int((dates["novikov_kappa"] * dates["novikov_beta"]).sum())
    notes = [
        f"Of {len(dates):,} dates, Feller's condition holds on {feller:,} and the paper's Novikov "
        f"conditions on {novikov:,}; the ellipsoid is truncated on {truncated:,}."
    ]
    if attrs["converged"] and (rough := dates["rough_quotes"].sum()):
        notes.append(
            f"The estimated error is above the engine's tolerance for {counted(rough, 'quote')}, "
            f"by a factor of {dates['worst_error'].max():.1f} at most. See lower_se and upper_se."
        )
    if below := (dates["below_intrinsic"] > 0).sum():
        notes.append(
            f"On {below:,} of the dates the bands that learn reach below intrinsic value, because "
            "earlier quotes were often there. If the spreads are not wide, check the dividends."
        )
    if checked := dates["checked_quotes"].sum():
        at = dates.loc[dates["largest_gap"].idxmax()]
        notes.append(
            f"Cross-check of {counted(checked, 'quote')} by the other engine: the largest gap is "
            f"{at['largest_gap']:.3g} on a width of {at['largest_gap_width']:.3g}, for the "
            f"{at['largest_gap_strike']:g} {at['largest_gap_kind']} of {at['date']:%Y-%m-%d}. "
            f"No gap is above {dates['worst_gap'].max():.2f} times the bsde engine's tolerance."
        )
    return notes
