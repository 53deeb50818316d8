"""From a template to a page. All text passes through the template's escaping."""

import base64
from typing import Any

import jinja2
from matplotlib.figure import Figure

from backtest.messages import counted
from backtest.plots.style import png


def render(template: str, **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.globals["counted"] = counted
    return environment.get_template(template).render(**values)


def picture(figure: Figure) -> tuple[str, str]:
    """Its title, and its PNG in base 64."""
    return figure.get_suptitle(), base64.b64encode(png(figure)).decode()
