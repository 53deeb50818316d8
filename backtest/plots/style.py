"""What all plots share: colours that colour-blind readers can tell apart, and the figure."""

import io
import math

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from backtest.messages import counted

BLUE, ORANGE, GREEN = "#0072b2", "#d55e00", "#009e73"  # Okabe and Ito's
GREY = "#555555"
_DPI = 110


class _Picture(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows it without pyplot."""
        return png(self)


def new_figure(title: str, height: float = 4, looks_ahead: object = False) -> Figure:
    figure = _Picture(figsize=(10, height), layout=ConstrainedLayoutEngine(w_pad=0.12))
    figure.suptitle(
        title + (" (looks ahead)" if looks_ahead else ""), x=0.01, ha="left", weight="bold"
    )
    return figure


def finish(figure: Figure, *dated: Axes, ticks: int = 8) -> Figure:
    """Light frames, short date labels, and one legend below."""
    entries: dict[str, Artist] = {}
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    for axes in dated:
        axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=2, maxticks=ticks))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    if entries:
        _add_legend(figure, entries)
    return figure


def _add_legend(figure: Figure, entries: dict[str, Artist]) -> None:
    """In as few rows as fit the figure's width."""
    for rows in range(1, len(entries) + 1):
        legend = figure.legend(
            list(entries.values()),
            list(entries),
            loc="outside lower center",
            ncols=math.ceil(len(entries) / rows),
            frameon=False,
        )
        if rows == len(entries) or legend.get_window_extent().width < 0.97 * figure.bbox.width:
            return
        legend.remove()


def time_left(maturity: float) -> str:
    days = 365 * maturity
    return f"{days:.0f} days" if days > 1.5 else counted(round(24 * days), "hour")


def png(figure: Figure) -> bytes:
    """In one pass. `savefig` draws a figure twice, the first time only to lay it out."""
    buffer, dpi = io.BytesIO(), figure.dpi
    figure.set_dpi(_DPI)
    FigureCanvasAgg(figure).print_png(buffer)
    figure.set_dpi(dpi)
    return buffer.getvalue()
