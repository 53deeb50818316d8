"""The whole run in numbers: each band's, the chosen band's by cell, and the failures."""

from collections import defaultdict
from typing import Any

import numpy as np

from backtest.analysis.glance import COUNTED, SUMMED
from backtest.analysis.groups import CELL_AXES, spelt_out
from backtest.analysis.terms import STATISTICS
from backtest.bands import bands_in
from backtest.bands.declaration import Band
from backtest.messages import counted
from backtest.report.live.elements import shade
from backtest.report.live.observer import Observer
from backtest.variables import Status
from cluster.board import Choice, Grid, Table, Tile

# The header and the format of each statistic.
_SHOWN = {
    "coverage": ("covered", ".1%"),
    "width_to_price": ("width / price", ".0%"),
    "score": ("score", ",.1f"),
    "quotes": ("quotes", ",.0f"),
}


def figures(seen: Observer, choice: Choice) -> dict[str, str]:
    """For the top of the page: the dates, and the start of the chosen band's row."""
    store, table = seen.run.store, band_table(seen, choice)
    if not store.dates:
        return {}
    done, failed = (len(store.with_status(status)) for status in (Status.DONE, Status.FAILED))
    dates = {"dates done": f"{done:,} of {len(store.dates):,}", "failed": f"{failed:,}"}
    row = dict(zip(table.header[:2], table.cells[choice.value], strict=False))
    return dates | row if seen.glances else dates


def band_table(seen: Observer, choice: Choice) -> Table:
    bands, store = bands_in(seen.run.store.columns), seen.run.store
    totals = sum((g.sums for g in seen.glances.values()), np.zeros((len(bands), len(SUMMED))))
    cells = {}
    for band, sums in zip(bands, totals, strict=True):
        terms = dict(zip(SUMMED, sums, strict=True))
        cells[band.name] = [_statistic(name, terms) for name in _SHOWN]
    caption = "The interval score of bid and ask is in basis points of the spot; lower is better."
    if unread := len(store.with_status(Status.DONE)) - len(seen.glances):
        caption += f" {counted(unread, 'done date is', 'done dates are')} not counted yet."
    return Table(
        choice,
        [header for header, _ in _SHOWN.values()],
        cells,
        {band.name: band.colour for band in bands},
        {band.name: band.note for band in bands},
        caption,
    )


def coverage_grid(seen: Observer, band: Band) -> Grid:
    """It has the rows and columns in which any band has a quote."""
    bands, level = bands_in(seen.run.store.columns), seen.run.manifest.attributes["level"]
    maturities, strikes = (
        np.array([spelt_out(axis, label) for label in CELL_AXES[axis].values])
        for axis in ("maturity", "moneyness")
    )
    nothing = np.zeros((len(bands), len(COUNTED), maturities.size, strikes.size), int)
    counts = sum((glance.counts for glance in seen.glances.values()), nothing)
    rows, columns = (np.flatnonzero(counts.sum(axis=(0, 1, other))) for other in (3, 2))

    def tile(row: int, column: int) -> Tile | None:
        quotes, covered, above, below = counts[bands.index(band), :, row, column].tolist()
        if not quotes:
            return None
        hint = (
            f"{maturities[row]} days, strike over spot {strikes[column]}\n"
            f"{covered:,} of {counted(quotes, 'quote')} covered ({covered / quotes:.1%})\n"
            f"{above:,} with the ask above the band\n{below:,} with the bid below it"
        )
        return Tile(f"{covered / quotes:.0%}", shade(covered / quotes, level), hint)

    return Grid(
        f"Coverage of the {band.label}",
        "Days to expiry by strike over spot. Red is below the level.",
        maturities[rows].tolist(),
        strikes[columns].tolist(),
        [[tile(row, column) for column in columns.tolist()] for row in rows.tolist()],
    )


def failures(seen: Observer) -> list[dict[str, Any]]:
    """The failed dates, by cause."""
    by_cause, causes = defaultdict(list), seen.run.manifest.failures
    for date in seen.run.store.with_status(Status.FAILED):
        by_cause[causes.get(date, "unknown")].append(date)
    return [{"cause": cause, "dates": dates} for cause, dates in by_cause.items()]


def shortcuts(seen: Observer, band: Band) -> dict[str, str]:
    """Dates that are worth a look. The page opens on the first."""
    number = bands_in(seen.run.store.columns).index(band)
    terms = [SUMMED.index("covered"), SUMMED.index("quotes")]
    sums = {date: glance.sums[number, terms].tolist() for date, glance in seen.glances.items()}
    shares = {date: covered / quotes for date, (covered, quotes) in sums.items() if quotes}
    if not shares:
        return {"latest": max(sums)} if sums else {}
    return {"latest": max(shares), "least covered": min(sorted(shares), key=shares.__getitem__)}


def _statistic(name: str, terms: dict[str, float]) -> str:
    statistic = STATISTICS[name]
    bottom = terms[statistic.denominator] if statistic.denominator else 1
    return format(terms[statistic.numerator] / bottom, _SHOWN[name][1]) if bottom > 0 else "-"
