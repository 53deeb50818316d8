"""A sweep's variants against each other, on their common quotes. Each is marked by its rank."""

import os
from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from backtest.bands import BANDS
from backtest.errors import InputError
from backtest.plots.style import BLUE, GREY, finish, new_figure
from backtest.results.sweep import Sweep, open_sweep

_NEAR = np.array([0.04, 0.09])  # of the points' extent, across and up


def coverage_against_width(sweep: Sweep | str | os.PathLike[str]) -> Figure:
    """Of the bounds and of any band that forecasts. Higher and further left is better."""
    sweep = _opened(sweep)
    figure = _figure(sweep, "Coverage against width, with each variant's rank")
    for axes, variants in _panels(sweep, figure):
        _draw(axes, variants, variants["width"], 100 * variants["coverage"])
        for level in variants["level"].unique():
            axes.axhline(100 * level, color=GREY, linestyle=":", label="stated level")
        axes.set(xlabel="Mean width (bp of the spot)", ylabel="Covered (%)")
    return finish(figure)


def halves(sweep: Sweep | str | os.PathLike[str]) -> Figure:
    """Each variant's score in the first half of the dates, against that in the second."""
    sweep = _opened(sweep)
    figure = _figure(sweep, "The score in each half of the dates, with each variant's overall rank")
    middle = sweep.ranking.attrs["second_half_from"]
    for axes, variants in _panels(sweep, figure):
        first, second = variants["score_first_half"], variants["score_second_half"]
        _draw(axes, variants, first, second)
        won = variants["rank_first_half"] == 1
        ring = {"s": 260, "facecolors": "none", "edgecolors": "black"}
        axes.scatter(first[won], second[won], **ring, label="best in the first half")  # type: ignore[arg-type]
        axes.set(xlabel=f"Score before {middle} (bp)", ylabel="Score from then on (bp)")
    return finish(figure)


def _opened(sweep: object) -> Sweep:
    if isinstance(sweep, str | os.PathLike):
        return open_sweep(sweep)
    if not isinstance(sweep, Sweep):
        raise InputError("This plot is of a sweep. Give it a Sweep, or its folder.")
    return sweep


def _figure(sweep: Sweep, title: str) -> Figure:
    return new_figure(title, 4.6, sweep.ranking["look_ahead"].any())


def _panels(sweep: Sweep, figure: Figure) -> Iterator[tuple[Axes, pd.DataFrame]]:
    bands = [BANDS[name] for name in sweep.ranking["band"].values]
    bands = [band for band in bands if band.is_judged]
    for axes, band in zip(figure.subplots(1, len(bands), squeeze=False)[0], bands, strict=True):
        axes.set_title(band.title)
        axes.margins(0.12)
        yield axes, sweep.ranking.sel(band=band.name).to_dataframe().dropna(subset="rank")


def _draw(axes: Axes, variants: pd.DataFrame, x: pd.Series, y: pd.Series) -> None:
    held = variants["in_confidence_set"]
    axes.scatter(x[held], y[held], color=BLUE, label="in the 95% confidence set")
    if not held.all():
        axes.scatter(x[~held], y[~held], color=GREY, marker="x", label="outside it")
    axes.ticklabel_format(useOffset=False)
    for point, ranks in _neighbours(variants.assign(x=x, y=y)).items():
        label = ", ".join(f"{rank:.0f}" for rank in ranks)
        axes.annotate(label, point, (0, 11), textcoords="offset points", ha="center", fontsize=9)


def _neighbours(variants: pd.DataFrame) -> dict[tuple[float, float], list[float]]:
    """The ranks of points whose labels would collide, under the highest of them."""
    variants = variants.dropna(subset=["x", "y"]).sort_values("y", ascending=False)
    near = _NEAR * (variants[["x", "y"]].max() - variants[["x", "y"]].min()).to_numpy()
    groups: dict[tuple[float, float], list[float]] = {}
    for x, y, rank in variants[["x", "y", "rank"]].to_numpy():
        close = (at for at in groups if (np.abs(np.subtract(at, (x, y))) <= near).all())
        groups.setdefault(next(close, (x, y)), []).append(rank)
    return {point: sorted(ranks) for point, ranks in groups.items()}
