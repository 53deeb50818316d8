"""`backtest inspect`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from backtest.cli.options import CalendarName, form_option
from backtest.messages import counted

if TYPE_CHECKING:
    from backtest.market.reading import Reading

_KEYS = (
    "For any file: columns.MEANING (as in columns.bid=Geld), dayfirst, decimal, percent, sheet, "
    "symbol. For quotes: price_divisor, strike_divisor, price_unit, kinds, date, expiry, "
    "allow_american, check_prices. For the index: units, estimator, hours, overnight. For rates: "
    "maturity_unit."
)


def inspect(
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="The files to read, or a folder of them."),
    ],
    role: Annotated[
        Literal["index", "quotes", "rates", "dividends"],
        typer.Option("--as", help="The kind of data in the files."),
    ],
    calendar: CalendarName = None,
    keys: Annotated[list[str] | None, form_option(_KEYS)] = None,
    csv: Annotated[
        bool, typer.Option("--csv", help="Print all the rows as CSV, in place of the description.")
    ] = False,
) -> None:
    """Show how a market data file is read."""
    from backtest.market.calendars import calendar_named
    from backtest.market.forms import QuotesForm
    from backtest.market.price_check import warnings_on
    from backtest.market.roles import read
    from backtest.study.settings.loading import load_form

    form = load_form(role, overrides=keys or ())
    reading = read(files, form, calendar_named(calendar, "--calendar") if calendar else None)
    if isinstance(form, QuotesForm) and form.check_prices:
        reading.warnings += warnings_on(reading, form)
    for warning in reading.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    table = reading.table
    if role == "quotes":
        extras = ["morning"] if table["morning"].any() else []
        carry = ("rate", "dividend", "forward")
        extras += [name for name in carry if name in table and table[name].notna().any()]
        table = table[["date", "expiry", "kind", "strike", "bid", "ask", "spot", *extras]]
    if csv:
        table.to_csv(sys.stdout, index=False, date_format="%Y-%m-%d", lineterminator="\n")
    else:
        print(_account(reading, role), "", table.head(3).to_string(index=False), sep="\n")


def _account(reading: "Reading", role: str) -> str:
    from backtest.market.trading_days import span

    dates = reading.table["date"]
    facts = {
        "Layout": [", ".join(reading.layouts)],
        "Columns": [f"{meaning:<12} from {column}" for meaning, column in reading.columns.items()],
        "Calendar": [reading.calendar.name] if role in ("index", "quotes") else [],
        "Notes": reading.notes,
        "Rows": [f"{dates.size:,} on {counted(dates.nunique(), 'date')}, {span(dates)}"],
        "Dropped": [f"{count:,}: {reason}" for reason, count in reading.dropped.items()]
        or ["none"],
    }
    return "\n".join(
        f"{'' if n else title:<10}{line}"
        for title, lines in facts.items()
        for n, line in enumerate(lines)
    )
