"""Where, and at which level, the band holds."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from backtest.errors import InputError
from backtest.plots.style import BLUE, GREEN, GREY, ORANGE, finish, new_figure

if TYPE_CHECKING:
    from backtest.study.folder import Run

_STYLES = {
    "bounds": ("bounds", BLUE, "o"),
    "formula": ("formula-optimal interval", ORANGE, "s"),
    "naive": ("naive yardstick", GREEN, "^"),
}


def coverage_map(run: "Run") -> Figure:
    """The bounds' coverage by maturity and moneyness, with each cell's number of quotes."""
    found = run.coverage.sel(band="bounds")
    if not found["quotes"]:
        raise InputError("The run has priced no quote yet, so there is nothing to plot.")
    found = found.isel({by: found[f"quotes_by_{by}"] > 0 for by in ("maturity", "moneyness")})
    shares, counts = 100 * found["coverage_by_cell"].to_numpy(), found["quotes_by_cell"].to_numpy()
    figure = new_figure(
        "Share of quotes within the bounds", 1.6 + 0.5 * len(shares), found.attrs["look_ahead"]
    )
    axes = figure.subplots()
    image = axes.imshow(shares, cmap="cividis", vmin=0, vmax=100, origin="lower", aspect="auto")
    for row, column in np.argwhere(counts):
        share = shares[row, column]
        text, colour = (
            f"{share:.0f}%\nof {counts[row, column]:,}",
            "white" if share < 55 else "black",
        )
        axes.text(column, row, text, ha="center", va="center", color=colour, fontsize=9)
    axes.set_xticks(range(shares.shape[1]), found["moneyness"].to_numpy())
    axes.set_yticks(range(shares.shape[0]), found["maturity"].to_numpy())
    axes.set(xlabel="Strike / spot", ylabel="Days to expiry")
    figure.colorbar(image, label="Covered (%)")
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
    for band, (label, colour, marker) in _STYLES.items():
        one = found.sel(band=band)
        if one["quotes"] > 0:
            left.plot(
                level, 100 * one["coverage_by_level"], color=colour, marker=marker, label=label
            )
            right.plot(level, one["width_by_level"], color=colour, marker=marker)
    left.set(xlabel="Level (%)", ylabel="Covered (%)", ylim=(0, 103))
    right.set(xlabel="Level (%)", ylabel="Mean width (basis points of the spot)", ylim=(0, None))
    return finish(figure)
