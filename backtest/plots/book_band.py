"""A book's band and its market value, over the dates of a run."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from backtest.plots.style import BLUE, GREEN, GREY, ORANGE, finish, new_figure

_FEW_DATES = 60


def book_history(rows: pd.DataFrame, dates: pd.Index, looks_ahead: bool) -> Figure:
    """`rows` are one book's. The lines break on those of the `dates` that it lacks.

    The title omits the book's name, which may be in a script that the font lacks.
    """
    figure = new_figure("The book's value, and its band around the model's value", 6, looks_ahead)
    top, bottom = figure.subplots(2, 1, sharex=True, height_ratios=(2, 3))
    rows = rows.set_index("date").reindex(dates)
    price, dots = rows["price"], {"marker": ".", "linestyle": "none"}
    size = 6 if len(dates) < _FEW_DATES else 2.5

    top.plot(price, color=BLUE, linewidth=1, label="Model's value")
    top.plot(rows["market_value"], color="black", markersize=size, label="Market value", **dots)
    top.set_ylabel("Value")

    for prefix, label, colour, alpha in (
        ("legs_", "Sum of the legs' bounds", GREY, 0.2),
        ("", "Netted bounds", BLUE, 0.4),
    ):
        ends = rows[f"{prefix}lower"] - price, rows[f"{prefix}upper"] - price
        bottom.fill_between(dates, *ends, color=colour, alpha=alpha, linewidth=0, label=label)
    bottom.plot(rows["prudent_price"] - price, color=GREEN, linewidth=1, label="Prudent price")
    gap, is_out = rows["market_value"] - price, rows["exception"].fillna(0) == 1
    bottom.plot(gap.mask(is_out), color="black", markersize=size, **dots)
    bottom.plot(gap.where(is_out), color=ORANGE, markersize=1.6 * size, label="Exception", **dots)
    _limit_to_usual_widths(bottom, rows)
    bottom.set_ylabel("Less the model's value")
    return finish(figure, bottom)


def _limit_to_usual_widths(axes: Axes, rows: pd.DataFrame) -> None:
    """Every market value stays in view, but a few very wide bands do not squash the rest."""
    shares = {
        "market_value": 1.0,
        "lower": 0.98,
        "upper": 0.98,
        "legs_lower": 0.8,
        "legs_upper": 0.8,
    }
    ends = pd.Series([(rows[k] - rows["price"]).abs().quantile(q) for k, q in shares.items()])
    if (limit := 1.1 * ends.max()) > 0:
        axes.set_ylim(-limit, limit)
