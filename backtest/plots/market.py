"""The band against the market."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from backtest.bands import bands_in
from backtest.messages import counted
from backtest.plots.picks import central, chain_on, out_of_the_money, volatility_of
from backtest.plots.style import BLUE, GREY, ORANGE, finish, new_figure, time_left
from backtest.results.run import Day, overview_of
from backtest.results.subsets import Results, as_run
from backtest.variables import covers

_SMILE_CEILING = 3  # times the median volatility, above which a smile is not drawn
_SMILES = 4
_MOST_DATES = 800  # beyond this, the dates are thinned out


def band(run: Results, years: float = 1.0) -> Figure:
    """Over time, for each date's quote nearest the money on the expiry nearest to `years`."""
    run = as_run(run)
    quotes = central(run, years)
    every = len(quotes) // _MOST_DATES + 1
    quotes, title = quotes.iloc[::every], "The band and the market, near the money"
    title += f" (one date in {every})" if every > 1 else ""
    figure = new_figure(title, 4.4, run.results.attrs["look_ahead"])
    axes = figure.subplots()
    _draw(axes, quotes["date"], quotes)
    axes.set(
        xlabel="Date. The median quote has "
        f"{counted(round(365 * quotes['maturity'].median()), 'day')} to expiry",
        ylabel="Implied volatility (%)",
    )
    # On the day of a crash, a band that forecasts may be so wide that it flattens all else.
    top = 110 * quotes[["upper_iv", "mid_iv"]].max(axis=None)
    if axes.get_ylim()[1] > 2 * top:
        axes.set(ylim=(0, top), ylabel=f"Implied volatility (%), up to {top:.0f}")
    return finish(figure, axes)


def smile(run: Results, date: Day = None) -> Figure:
    """On `date`, by default the middle one, for up to four expiries."""
    run = as_run(run)
    quotes = out_of_the_money(chain_on(run, date))
    counts = quotes["maturity"].value_counts().sort_index()
    maturities = counts.index[counts >= min(5, counts.max())]
    spaced = np.linspace(0, len(maturities) - 1, _SMILES).round().astype(int)
    maturities = maturities[np.unique(spaced)]

    title = f"The smile on {quotes['date'].iloc[0]:%Y-%m-%d}"
    figure = new_figure(title, 3.8, run.results.attrs["look_ahead"])
    row = figure.subplots(1, len(maturities), sharey=True, squeeze=False)[0]
    for axes, maturity in zip(row, maturities, strict=True):
        chain = quotes[quotes["maturity"] == maturity].sort_values("strike")
        _draw(axes, chain["strike"] / chain["spot"], chain)
        axes.set(title=time_left(maturity), xlabel="Strike / spot")
    row[0].set_ylabel("Implied volatility (%)")
    # Far from the money on the last days, a tick is worth hundreds of points of volatility.
    top = 100 * _SMILE_CEILING * quotes["mid_iv"].median()
    if row[0].get_ylim()[1] > 2 * top:
        row[0].set(ylim=(0, top), ylabel=f"Implied volatility (%), up to {top:.0f}")
    return finish(figure)


def index(run: Results) -> Figure:
    """The index and the variance that the run started from on each date."""
    run = as_run(run)
    first, fitted = overview_of(run).dates, run.results.attrs["source"] == "quotes"
    figure = new_figure(f"The index and its {'forecast' if fitted else 'realised'} variance", 4.2)
    top, bottom = figure.subplots(2, sharex=True)
    marker = "." if first["date"].size < 30 else ""
    top.plot(first["date"], first["spot"], color=BLUE, linewidth=1, marker=marker)
    bottom.plot(
        first["date"], 100 * np.sqrt(first["variance"]), color=GREY, linewidth=1, marker=marker
    )
    label = "Volatility, from\nthe last fit" if fitted else "Realised volatility,\nlast week"
    top.set_ylabel("Index (points)")
    bottom.set(xlabel="Date", ylabel=f"{label} (%)")
    return finish(figure, bottom)


def _draw(axes: Axes, x: pd.Series, quotes: pd.DataFrame) -> None:
    """In implied volatility. Where a band's lower end has none, only its upper end is drawn."""
    bands, is_short = bands_in(quotes), len(quotes) <= 2
    marker, width = "_" if is_short else "", 0.9 if len(quotes) < 300 else 0.4
    for depth, band in enumerate(band for band in bands if band.role == "model"):
        lower, upper = (volatility_of(quotes, end) for end in band.ends)
        label, alpha = band.label, 0.2 + 0.1 * depth  # each lies within the one before
        if is_short:
            axes.vlines(x, lower, upper, color=BLUE, alpha=alpha, linewidth=14, label=label)
        else:
            axes.fill_between(x, lower, upper, color=BLUE, alpha=alpha, linewidth=0, label=label)
        if (lower.isna() & upper.notna()).any():
            axes.plot(x, upper, color=BLUE, alpha=alpha + 0.1, marker=marker, linewidth=width)
    axes.plot(x, volatility_of(quotes, "price"), color=BLUE, linewidth=0.8, label="model's price")
    for band in (band for band in bands if band.role == "forecast"):
        ends = np.column_stack([volatility_of(quotes, end) for end in band.ends])
        axes.plot(x, ends, color=band.colour, label=band.label, marker=marker, linewidth=width)
    mids = volatility_of(quotes, "mid")
    covered = covers(*(quotes[name].to_numpy() for name in ("lower", "upper", "bid", "ask")))
    size = 14 if len(quotes) < 300 else 5
    for rows, label, colour, marker in (
        (covered, "mid, within bounds", "black", "."),
        (~covered, "mid, outside", ORANGE, "x"),
    ):
        axes.scatter(
            x[rows], mids[rows], s=size, color=colour, marker=marker, lw=0.9, label=label, zorder=3
        )
