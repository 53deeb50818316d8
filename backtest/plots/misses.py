"""When a band missed: on every date, and in the smiles of its worst ones."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from backtest.analysis.by_date import worst_of
from backtest.analysis.dated_results import DatedResults
from backtest.analysis.terms import miss_distances
from backtest.analysis.volatilities import SMILE_COLUMNS
from backtest.bands import judged_bands
from backtest.bands.declaration import Band
from backtest.errors import InputError
from backtest.plots.picks import out_of_the_money, priced_dates, volatility_of
from backtest.plots.style import GREEN, GREY, ORANGE, finish, new_figure, time_left
from backtest.results.run import Run, dated_results, nearest, overview_of
from backtest.results.subsets import Results, as_run

_ABOVE: dict[str, Any] = {"label": "ask above the band", "color": ORANGE}
_BELOW: dict[str, Any] = {"label": "bid below the band", "color": GREEN}
_FEWEST_DATES, _FEWEST_QUOTES = 5, 20  # in a rolling mean
_MOST_WINDOWS = 50  # in the run's length


def coverage_by_date(run: Results) -> Figure:
    """Of the bounds and any band that forecasts, with the side missed and the worst dates."""
    run = as_run(run)
    priced_dates(run)
    attrs, by_date = run.results.attrs, overview_of(run).by_date
    bands = [band for band in judged_bands(run.results) if by_date[band.name]["quotes"].any()]
    tables = [by_date[band.name] for band in bands]
    window = _window(tables[0]["quotes"])

    figure = new_figure("Coverage by date", 3.2 + 1.3 * len(bands), attrs["look_ahead"])
    top, *strips = figure.subplots(
        1 + len(bands), sharex=True, height_ratios=[2] + [1] * len(bands)
    )
    for strip, band, table in zip(strips, bands, tables, strict=True):
        _draw_coverage(top, band, table, window)
        _draw_sides(strip, band, table)
    top.axhline(100 * attrs["level"], color=GREY, linestyle=":", label="level")
    top.set(ylabel="Covered (%)", ylim=(-5, 105))
    strips[-1].set_xlabel("Date. A dot or a bar is one date")
    return finish(figure, strips[-1])


def worst_smiles(run: Run) -> Figure:
    """For the report: a row for each band, and in it a smile for each of its worst dates."""
    by_date = overview_of(run).by_date
    worst = {band: worst_of(by_date[band.name]).index for band in judged_bands(run.results)}
    worst = {band: dates for band, dates in worst.items() if dates.size}
    if not worst:
        raise InputError("The run has missed no quote, so it has no worst dates.")

    height = 0.9 + 2.1 * len(worst)
    figure = new_figure("The smiles of the worst dates", height, run.results.attrs["look_ahead"])
    figure.set_layout_engine("none")  # it would take as long as drawing so many panels
    margins = {"left": 0.08, "right": 0.98, "top": 1 - 0.6 / height, "bottom": 0.85 / height}
    grid = figure.add_gridspec(len(worst), max(map(len, worst.values())), hspace=0.35, **margins)
    for row, (band, dates) in enumerate(worst.items()):
        for column, date in enumerate(dates):
            axes = figure.add_subplot(grid[row, column])
            _draw_smile(axes, band, _costliest_expiry(dated_results(run), date, band))
            if column == 0:
                axes.set_ylabel(f"{band.title}\nImplied volatility (%)")
            if row == len(worst) - 1:
                axes.set_xlabel("Strike / spot")
    return finish(figure)


def _window(quotes: pd.Series) -> int:
    """The rolling mean's length in dates: longer if the run is long, or its chains are small."""
    quotes = quotes[quotes > 0]
    enough = math.ceil(_FEWEST_QUOTES / quotes.median())
    return min(max(_FEWEST_DATES, enough, len(quotes) // _MOST_WINDOWS), len(quotes))


def _draw_coverage(axes: Axes, band: Band, table: pd.DataFrame, window: int) -> None:
    priced = table[table["quotes"] > 0]
    covered, quotes = (
        counts.rolling(window, min_periods=1).sum()
        for counts in (priced["coverage"] * priced["quotes"], priced["quotes"])
    )
    size = 4 if len(table) < 500 else 2
    axes.plot(100 * priced["coverage"], ".", color=band.colour, markersize=size, alpha=0.4)
    label = f"{band.label}, last {window} dates" if window > 1 else band.label
    axes.plot(100 * (covered / quotes).reindex(table.index), color=band.colour, label=label)
    if len(worst := worst_of(table)):
        label, shares = f"worst for the {band.label}", 100 * worst["coverage"]
        axes.plot(shares, band.marker, color=band.colour, ms=8, fillstyle="none", label=label)


def _draw_sides(axes: Axes, band: Band, table: pd.DataFrame) -> None:
    """The share above the band points up, and the share below it down."""
    width = np.clip(500 / len(table), 0.4, 6)
    priced = table[table["quotes"] > 0]
    axes.vlines(priced.index, 0, 100 * priced["above"], linewidth=width, **_ABOVE)
    axes.vlines(priced.index, 0, -100 * priced["below"], linewidth=width, **_BELOW)
    axes.axhline(0, color=GREY, linewidth=0.6)
    axes.set(ylabel=f"{band.title}:\nmissed (%)", ylim=(-105, 105), yticks=[-100, 0, 100])
    axes.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{abs(share):.0f}"))


def _costliest_expiry(results: DatedResults, date: pd.Timestamp, band: Band) -> pd.DataFrame:
    """The smile of the expiry that adds most to the date's penalty."""
    lower, upper = band.ends
    names = [*SMILE_COLUMNS, lower, upper, f"{lower}_iv", f"{upper}_iv"]
    row = nearest(results.dates, date)
    columns = results.columns(slice(row, row + 1), names)
    below, above = miss_distances(columns, columns[lower], columns[upper])
    quotes = pd.DataFrame(columns).assign(below=below, above=above)
    maturity = (quotes["below"] + quotes["above"]).groupby(quotes["maturity"]).sum().idxmax()
    return out_of_the_money(quotes[quotes["maturity"] == maturity]).sort_values("strike")


def _draw_smile(axes: Axes, band: Band, quotes: pd.DataFrame) -> None:
    """Where the band's lower end has no implied volatility, only its upper end is drawn."""
    x, mid = quotes["strike"] / quotes["spot"], volatility_of(quotes, "mid")
    lower, upper = (volatility_of(quotes, end) for end in band.ends)
    axes.fill_between(x, lower, upper, color=band.colour, alpha=0.3, lw=0, label=band.label)
    marker = "_" if len(quotes) <= 2 else ""
    axes.plot(x, np.column_stack([lower, upper]), color=band.colour, lw=0.6, marker=marker)

    below, above = quotes["below"] > 0, quotes["above"] > 0
    for rows, marker, style in (
        (~above & ~below, ".", {"label": "covered", "color": "black"}),
        (above & ~below, "^", _ABOVE),
        (below & ~above, "v", _BELOW),
        (above & below, "x", {"label": "both", "color": GREY}),
    ):
        axes.plot(x[rows], mid[rows], marker, markersize=3, **style)

    first = quotes.iloc[0]
    axes.set_title(f"{first['date']:%Y-%m-%d}, {time_left(first['maturity'])}", fontsize=9, y=1)
    axes.locator_params(nbins=4)
    axes.tick_params(labelsize=8)
