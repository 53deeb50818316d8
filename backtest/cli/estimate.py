"""`backtest estimate`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from backtest.cli.options import CalendarName, FormKeys
from backtest.cli.printing import AsJson, print_json


def estimate(
    file: Annotated[Path, typer.Argument(help="The index: realised variances, or bars.")],
    model: Annotated[
        Literal["heston", "bates"], typer.Option(help="Bates's has jumps.")
    ] = "heston",
    end: Annotated[
        str | None, typer.Option(metavar="DATE", help="Use what was known at this day's close.")
    ] = None,
    window: Annotated[
        int | None, typer.Option(metavar="WEEKS", help="Use only the last weeks.")
    ] = None,
    sampling: Annotated[
        Literal["weekly", "daily", "paper"], typer.Option(help="The paper's weeks share a day.")
    ] = "weekly",
    likelihood: Annotated[
        Literal["euler", "exact", "integrated"],
        typer.Option(help="Only integrated allows for realised variance being a noisy average."),
    ] = "euler",
    errors: Annotated[
        Literal["information", "sandwich"], typer.Option(help="The kind of standard error.")
    ] = "information",
    calendar: CalendarName = None,
    keys: FormKeys = None,
    as_json: AsJson = False,
) -> None:
    """Estimate a model's parameters and their standard errors from an index file."""
    from backtest.study import index_estimates as estimates
    from backtest.study.settings.loading import load_form

    form = load_form("index", overrides=keys or ()).model_dump(exclude_defaults=True)
    found = estimates.estimate(
        file,
        model=model,
        end=end,
        window=window,
        sampling=sampling,
        likelihood=likelihood,
        errors=errors,
        form=form,
        calendar=calendar,
    )
    if not as_json:
        print(found)
        return
    parts: list[tuple[object, tuple[str, ...]]] = [
        (found.model, ("kappa", "theta", "beta", "sigma", "rho")),
        (found.uncertainty, ("sd_kappa", "sd_beta", "corr")),
        (found, ("sd_sigma", "observations", "start", "end", "on_boundary", "measure")),
        (found, ("variance",)),
    ]
    if model == "bates":
        parts += [
            (found.model, ("intensity", "jump_mean", "jump_sd")),
            (found.uncertainty, ("sd_intensity",)),
            (found, ("sd_jump_mean", "sd_jump_sd")),
        ]
    print_json({name: getattr(part, name) for part, names in parts for name in names})
