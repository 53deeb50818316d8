"""The commands, and the exit status that each kind of ending gets."""

import atexit
import gc
import io
import logging
import os
import sys
import warnings
from typing import Annotated

import typer

from backtest.cli import estimate, init, inspect, one_option, reproduce, run_commands, value
from backtest.cli.usage import PlainCommand
from backtest.errors import InputError, RunStopped, is_full_disk

BAD_INPUT = 2

# At Python's default of 700, garbage collection takes a fifth of the time of the imports.
_OBJECTS_BETWEEN_COLLECTIONS = 20_000

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (  # in the order in which a user meets them
    run_commands.demo,
    inspect.inspect,
    init.init,
    run_commands.run,
    run_commands.status,
    run_commands.view,
    run_commands.report,
    run_commands.compare,
    run_commands.export,
    value.value,
    one_option.price,
    estimate.estimate,
    run_commands.job_script,
    reproduce.reproduce,
):
    # Without short_help, typer truncates a description that is wider than the terminal.
    app.command(cls=PlainCommand, short_help=(command.__doc__ or "").partition("\n")[0])(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(version("heston-backtest"))
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Backtest option price bounds under Heston parameter uncertainty."""


def main() -> None:
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    if isinstance(sys.stdout, io.TextIOWrapper):  # users' names may be in any script
        sys.stdout.reconfigure(errors="backslashreplace")
    logging.disable(logging.ERROR)  # dask logs tracebacks for what we report in one message
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # idle ones spin, and no step gains by more
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # the last collection takes a second, and frees nothing of use
    try:
        app(prog_name="backtest")
    except InputError as error:
        if is_full_disk(error.__cause__):
            sys.exit(f"Stopped. {error}")
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(BAD_INPUT)
    except (RunStopped, OSError) as error:
        sys.exit(f"Stopped. {error}")
