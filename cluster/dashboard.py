"""The page /backtest of the dask dashboard: `dask scheduler --preload cluster.dashboard`.

It draws the `Board` that a run last sent, and asks for it again every second.
"""

from contextlib import suppress
from importlib.resources import files
from typing import Any

from bokeh.embed import components
from bokeh.layouts import column
from bokeh.models import ColumnDataSource
from bokeh.plotting import figure
from bokeh.resources import Resources
from distributed import Scheduler
from distributed.dashboard.components.scheduler import env
from tornado import web

from cluster.board import PAGE

_TEMPLATE = env.from_string(files("cluster").joinpath("dashboard.html").read_text("utf-8"))


def dask_setup(scheduler: Scheduler) -> None:
    server = scheduler.http_application
    dashboard = next((app for app in server.applications if hasattr(app, "app_paths")), None)
    if dashboard is None:
        return
    menu: dict[str, Any] = {"pages": ["status"]}
    with suppress(AttributeError, LookupError):  # dask has no public way to its menu
        menu = dashboard.applications["/status"].application.handlers[0]._func.args[1]
    menu["pages"].append(PAGE)

    def board() -> dict[str, Any]:
        return scheduler.get_metadata([PAGE, "board"], {})

    class Page(web.RequestHandler):
        def get(self) -> None:
            self.write(_page(board(), menu))

    class Content(web.RequestHandler):
        def get(self) -> None:
            self.write(board())

    path = f"{dashboard.prefix}/{PAGE}"
    server.add_handlers(".*$", [(path, Page), (rf"{path}\.json", Content)])
    scheduler.set_metadata([PAGE, "mounted"], True)


def _page(board: dict[str, Any], menu: dict[str, Any]) -> str:
    """Empty charts. The page's script fills in all text and numbers."""
    source = ColumnDataSource({name: [] for name in board.get("columns", [])}, name="board")
    plots = [_plot(chart, source) for chart in board.get("charts", [])]
    script, charts = components(column(*plots, sizing_mode="stretch_width")) if plots else ("", "")
    bokeh = Resources(mode="server", root_url="./", components=["bokeh"])
    return _TEMPLATE.render(
        menu, bokeh_js=bokeh.render_js(), charts=charts + script, drawn=len(source.data)
    )


def _plot(chart: dict[str, Any], source: ColumnDataSource) -> figure:
    plot = figure(
        title=chart["title"], height=290, sizing_mode="stretch_width", x_axis_type="datetime"
    )
    plot.yaxis.axis_label, plot.toolbar.logo = chart["axis"], None
    colours = chart["colours"]
    for label, (low, high) in chart["band"].items():
        plot.varea(
            "date", low, high, source=source, color=colours[label], alpha=0.3, legend_label=label
        )
    for label, name in chart["lines"].items():
        plot.line(
            "date", name, source=source, color=colours[label], line_width=2, legend_label=label
        )
    plot.legend.orientation = "horizontal"
    plot.add_layout(plot.legend[0], "below")
    return plot
