"""`backtest estimate`."""

from pathlib import Path
from typing import Annotated

import typer

from backtest.cli.printing import AsJson, print_json


def estimate(
    file: Annotated[Path, typer.Argument(help="Daily closes and realised variances.")],
    end: Annotated[
        str | None, typer.Option(metavar="DATE", help="Use what was known at this day's close.")
    ] = None,
    window: Annotated[
        int | None, typer.Option(metavar="WEEKS", help="Use only the last weeks.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Estimate Heston's parameters and their errors from an index file."""
    from backtest.study import estimates

    found = estimates.estimate(file, end=end, window=window)
    if not as_json:
        print(found)
        return
    print_json(
        {name: getattr(found.model, name) for name in estimates.PARAMETERS}
        | {name: getattr(found.uncertainty, name) for name in ("sd_kappa", "sd_beta", "corr")}
        | {
            name: getattr(found, name)
            for name in ("sd_sigma", "weeks", "start", "end", "on_boundary")
        }
    )
