"""Where, and at which level, the band holds."""

import numpy as np
from matplotlib.figure import Figure

from backtest.analysis.groups import spelt_out
from backtest.bands import BANDS, judged_bands
from backtest.errors import InputError
from backtest.plots.style import GREY, finish, new_figure
from backtest.results.run import overview_of
from backtest.results.subsets import Results, as_run


def coverage_map(run: Results) -> Figure:
    """Coverage by maturity and moneyness, of the bounds and of any band that forecasts."""
    run = as_run(run)
    coverage = overview_of(run).coverage
    quotes = coverage.sel(band="bounds")
    if not quotes["quotes"]:
        raise InputError("The run has priced no quote yet, so there is nothing to plot.")
    found = coverage.isel(
        {by: quotes[f"quotes_by_{by}"].values > 0 for by in ("maturity", "moneyness")}
    )
    bands = judged_bands(run.results)
    title = "Share of quotes within the " + ", and within the ".join(b.label for b in bands)
    height = 0.4 + len(bands) * (1.2 + 0.5 * found.sizes["maturity"])
    figure = new_figure(title, height, found.attrs["look_ahead"])
    for axes, band in zip(figure.subplots(len(bands), squeeze=False)[:, 0], bands, strict=True):
        one = found.sel(band=band.name)
        shares, counts = 100 * one["coverage_by_cell"].to_numpy(), one["quotes_by_cell"].to_numpy()
        image = axes.imshow(shares, cmap="cividis", vmin=0, vmax=100, origin="lower", aspect="auto")
        for row, column in np.argwhere(counts):
            text = f"{shares[row, column]:.0f}%\nof {counts[row, column]:,}"
            colour = "white" if shares[row, column] < 55 else "black"
            label = axes.text(column, row, text, ha="center", va="center", color=colour, fontsize=9)
            label.set_in_layout(False)  # it lies within its cell, and is slow to measure
        for by, axis in (("moneyness", axes.xaxis), ("maturity", axes.yaxis)):
            axis.set_ticks(range(found.sizes[by]), [spelt_out(by, b) for b in found[by].values])
        axes.set(xlabel="Strike / spot", ylabel="Days to expiry")
        figure.colorbar(image, label=f"Within the {band.label} (%)")
    return finish(figure)


def level_curve(run: Results) -> Figure:
    """Coverage and width at each of the study's levels."""
    run = as_run(run)
    found = overview_of(run).coverage
    figure = new_figure("Coverage and width against the level", 3.8, found.attrs["look_ahead"])
    left, right = figure.subplots(1, 2)
    level = 100 * found["level"]
    left.plot(
        [level.min() - 5, 100], [level.min() - 5, 100], color=GREY, linestyle=":", label="as stated"
    )
    for band in (BANDS[name] for name in found["band"].values):
        one = found.sel(band=band.name)
        if one["quotes"] > 0:
            shares = 100 * one["coverage_by_level"]
            left.plot(level, shares, color=band.colour, marker=band.marker, label=band.label)
            right.plot(level, one["width_by_level"], color=band.colour, marker=band.marker)
    left.set(xlabel="Level (%)", ylabel="Covered (%)", ylim=(0, 103))
    right.set(xlabel="Level (%)", ylabel="Mean width (bp of the spot)", ylim=(0, None))
    return finish(figure)
