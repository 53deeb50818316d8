"""Where, and at which level, the band holds."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from backtest.errors import InputError
from backtest.plots.style import BLUE, GREEN, GREY, ORANGE, PURPLE, finish, new_figure

if TYPE_CHECKING:
    from backtest.store.folder import Run

_STYLES = {
    "bounds": ("bounds", BLUE, "o"),
    "formula": ("formula-optimal interval", ORANGE, "s"),
    "naive": ("naive yardstick", GREEN, "^"),
    "adapted": ("adapted band", PURPLE, "D"),
}


def coverage_map(run: "Run") -> Figure:
    """Coverage by maturity and moneyness, of the bounds and of the adapted band if there is one."""
    quotes = run.coverage.sel(band="bounds")
    if not quotes["quotes"]:
        raise InputError("The run has priced no quote yet, so there is nothing to plot.")
    found = run.coverage.isel(
        {by: quotes[f"quotes_by_{by}"].values > 0 for by in ("maturity", "moneyness")}
    )
    bands = ["bounds", "adapted"] if found.attrs["adapt"] else ["bounds"]
    title = "Share of quotes within the " + ", and within the ".join(_STYLES[b][0] for b in bands)
    height = 0.4 + len(bands) * (1.2 + 0.5 * found.sizes["maturity"])
    figure = new_figure(title, height, found.attrs["look_ahead"])
    for axes, band in zip(figure.subplots(len(bands), squeeze=False)[:, 0], bands, strict=True):
        one = found.sel(band=band)
        shares, counts = 100 * one["coverage_by_cell"].to_numpy(), one["quotes_by_cell"].to_numpy()
        image = axes.imshow(shares, cmap="cividis", vmin=0, vmax=100, origin="lower", aspect="auto")
        for row, column in np.argwhere(counts):
            text = f"{shares[row, column]:.0f}%\nof {counts[row, column]:,}"
            colour = "white" if shares[row, column] < 55 else "black"
            axes.text(column, row, text, ha="center", va="center", color=colour, fontsize=9)
        axes.set_xticks(range(shares.shape[1]), found["moneyness"].to_numpy())
        axes.set_yticks(range(shares.shape[0]), found["maturity"].to_numpy())
        axes.set(xlabel="Strike / spot", ylabel="Days to expiry")
        figure.colorbar(image, label=f"Within the {_STYLES[band][0]} (%)")
    return finish(figure)


def level_curve(run: "Run") -> Figure:
    """Coverage and width at each of the study's levels."""
    found = run.coverage
    figure = new_figure("Coverage and width against the level", 3.8, found.attrs["look_ahead"])
    left, right = figure.subplots(1, 2)
    level = 100 * found["level"]
    left.plot(
        [level.min() - 5, 100], [level.min() - 5, 100], color=GREY, linestyle=":", label="as stated"
    )
    for band in found["band"].to_numpy():
        one, (label, colour, marker) = found.sel(band=band), _STYLES[band]
        if one["quotes"] > 0:
            left.plot(
                level, 100 * one["coverage_by_level"], color=colour, marker=marker, label=label
            )
            right.plot(level, one["width_by_level"], color=colour, marker=marker)
    left.set(xlabel="Level (%)", ylabel="Covered (%)", ylim=(0, 103))
    right.set(xlabel="Level (%)", ylabel="Mean width (basis points of the spot)", ylim=(0, None))
    return finish(figure)
