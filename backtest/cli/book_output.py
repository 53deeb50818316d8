"""What `backtest value` prints: text, or JSON."""

import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import xarray as xr

from backtest.books.figures import ACROSS_RUNS, LEG_PREFIX, SCOPE
from backtest.books.whole_history import BookHistory
from backtest.cli.summary import aligned
from backtest.market.positions import DEFAULT_BOOK
from backtest.report.book_tables import amounts, exceptions_table, overview_sentence, percent
from backtest.store.history import PAGE, TABLE
from backtest.store.location import Location

Record = Mapping[str, Any]

_WIDTH = 100
_MOST_LEGS = 20
_LOOKS_AHEAD = "The run looks ahead: its figures use what was not known on their date."
_TESTED = (
    "The market value is tested against the netted bounds around the model's value, and against "
    "the prudent price: the prudent value with every leg at the model's price."
)
_SENSITIVITIES = {
    "delta": "spot (delta)",
    "gamma": "spot twice (gamma)",
    "variance_delta": "today's variance",
    "rate_delta": "rate",
    "kappa_delta": "kappa",
    "beta_delta": "beta",
    "intensity_delta": "intensity",
}


def valuation_json(found: xr.Dataset) -> dict[str, Any]:
    about = found.attrs | {"look_ahead": bool(found.attrs["look_ahead"])}
    if "run" not in found.dims:
        return about | {"books": _books(found)}
    runs = [
        {"run": name, "level": one["level"].item(), "books": _books(one.drop_vars(ACROSS_RUNS))}
        for name, one in ((name, found.sel(run=name)) for name in found["run"].values)
    ]
    return about | {"books": _records(found[list(ACROSS_RUNS)], "book"), "runs": runs}


def valuation_text(found: xr.Dataset) -> str:
    about = valuation_json(found)
    lines = [f"Valued on {about['date']}, at a spot of {about['spot']:,.6g}."]
    if about["look_ahead"]:
        lines.append(_LOOKS_AHEAD)
    for number, book in enumerate(about["books"]):
        lines += ["", _heading(book["book"]), ""]
        if "runs" in about:
            lines += _across_runs(book, [run["books"][number] for run in about["runs"]], about)
        else:
            lines += [*_figures(book, about), "", *_sensitivities(book), "", *_legs(book)]
    return "\n".join([*lines, "", *_wrapped(*about["notes"], SCOPE)])


def history_json(history: BookHistory, folder: Location) -> dict[str, Any]:
    about = {f.name: getattr(history, f.name) for f in fields(history)} | {"scope": SCOPE}
    # The file's name takes the place of the table itself.
    return about | {"table": folder / TABLE, "page": folder / PAGE, "books": history.summaries}


def history_text(history: BookHistory, folder: Location) -> str:
    lines = [_LOOKS_AHEAD, ""] if history.look_ahead else []
    for summary in history.summaries:
        lines += [_heading(summary["book"]), *_wrapped(overview_sentence(summary)), ""]
        if summary["tested_dates"]:
            table = exceptions_table(summary, history.level, history.confidence)
            rows = [[title, *(value for value, _ in cells)] for title, cells in table.rows]
            lines += [*aligned([table.header, *rows]), ""]
    ending = f"{TABLE} and {PAGE} are in {folder}."
    return "\n".join([*lines, *_wrapped(*history.notes, _TESTED, SCOPE), "", ending])


def _books(found: xr.Dataset) -> list[dict[str, Any]]:
    """Each with its `positions`."""
    books = {book["book"]: book for book in _records(found, "book")}
    for record in _records(found, "leg"):
        leg = {name.removeprefix(LEG_PREFIX): value for name, value in record.items()}
        books[leg.pop("book")].setdefault("positions", []).append(leg)
    return list(books.values())


def _records(found: xr.Dataset, along: str) -> list[dict[str, Any]]:
    """The labels come first."""
    columns = {
        str(name): np.datetime_as_string(values, "D") if values.dtype.kind == "M" else values
        for name in (*found.coords, *found.data_vars)
        if found[name].dims == (along,) and (values := found[name].to_numpy()).size
    }
    rows = zip(*(values.tolist() for values in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def _figures(book: Record, about: Record) -> list[str]:
    rows = {
        "Netted bounds, around the model's value": ("lower", "price", "upper"),
        "Sum of the legs' bounds": ("legs_lower", "price", "legs_upper"),
        "Netted bounds, around the fair value": ("value_lower", "value", "value_upper"),
    }
    names = [name for row in rows.values() for name in row]
    names += ["netting", "prudent_value", *(name for name in book if name.endswith("adjustment"))]
    shown = dict(zip(names, amounts(*(book[name] for name in names)), strict=True))
    table = [[title, *(shown[name] for name in row)] for title, row in rows.items()]

    sources = [leg["taken_at"] for leg in book["positions"]]
    apart = book["legs_upper"] - book["legs_lower"]
    share = f", or {book['netting'] / apart:.0%} of it" if apart else ""
    sentences = (
        f"Netting saves {shown['netting']} of the width of the legs' bounds{share}.",
        f"The fair value takes {sources.count('mark'):,} of the legs at a mark, "
        f"{sources.count('quote'):,} at a quote and {sources.count('model'):,} at the model's "
        "price.",
        f"There is no prudent value: the run has {book['prudent_problem']}."
        if book["prudent_problem"]
        else _prudent_sentence(shown, book["mark_adjustment"] > 0, about["confidence"]),
    )
    header = [f"At the level {percent(about['level'])}", "lower", "value", "upper"]
    return [*aligned([header, *table]), "", *_wrapped(*sentences)]


def _prudent_sentence(shown: Mapping[str, str], has_marks: bool, confidence: float) -> str:
    marks = f" Favourable marks cost {shown['mark_adjustment']} more." if has_marks else ""
    return (
        f"The prudent value at {percent(confidence)} is {shown['prudent_value']}, after an "
        f"adjustment of {shown['adjustment']}. The parameters' uncertainty would cost "
        f"{shown['parameter_adjustment']} and the model's past misfit "
        f"{shown['misfit_adjustment']}, and the larger counts.{marks}"
    )


def _sensitivities(book: Record) -> list[str]:
    rows = [
        [title, *(_slope(book.get(f"{side}{name}")) for side in ("lower_", "", "upper_"))]
        for name, title in _SENSITIVITIES.items()
        if name in book
    ]
    return aligned([["Derivative in", "lower", "model's value", "upper"], *rows])


def _slope(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:z,.0f}" if abs(value) >= 1000 else f"{value:z.4g}"


def _legs(book: Record) -> list[str]:
    """Of a large book, those with the largest shares, and every mark outside its bounds."""
    legs = book["positions"]
    sizes = [abs(leg["lower_share"]) for leg in legs]
    largest = set(np.argsort(sizes, kind="stable")[-_MOST_LEGS:])
    shown = [leg for n, leg in enumerate(legs) if n in largest or _is_flagged_mark(leg)]
    prices = np.reshape(amounts(*_cells(shown, "lower", "price", "upper", "value")), (-1, 4))
    shares = np.reshape(amounts(*_cells(shown, "lower_share", "upper_share")), (-1, 2))
    rows = [
        [
            f"{leg['expiry']} {leg['strike']:.10g} {leg['kind']}",
            f"{leg['quantity']:+,.10g}",
            *each,
            leg["taken_at"] + ("*" if leg["outside"] else " "),
            *parts,
        ]
        for leg, each, parts in zip(shown, prices.tolist(), shares.tolist(), strict=True)
    ]
    header = ["Leg", "quantity", "lower", "price", "upper", "taken at", "", "of lower", "of upper"]
    notes = ["The last two columns share out each netted bound's distance from the model's value."]
    if len(shown) < len(legs):
        notes.append(f"These are {len(shown):,} of {len(legs):,} legs; --json has all.")
    if any(leg["outside"] for leg in shown):
        notes.append("* It lies outside the leg's own bounds.")
    notes += [
        f"{leg['place']}: the mark {leg['mark']:g} is outside its bounds, {leg['lower']:.6g} to "
        f"{leg['upper']:.6g}."
        for leg in filter(_is_flagged_mark, legs)
    ]
    return [*aligned([header, *rows]), *_wrapped(*notes)]


def _is_flagged_mark(leg: Record) -> bool:
    return bool(leg["outside"] and leg["taken_at"] == "mark")


def _across_runs(spreads: Record, books: list[Record], about: Record) -> list[str]:
    names = ("lower", "price", "upper", "value", "prudent_value")
    *cells, of_prices, of_values, adjustment = amounts(
        *_cells(books, *names), *(spreads[name] for name in ACROSS_RUNS)
    )
    rows = np.reshape(cells, (len(books), -1)).tolist()
    header = ["Run", "level", "lower", "model's value", "upper", "fair value", "prudent value"]
    sentence = (
        f"Across these runs the model's value has a spread of {of_prices}, and the fair value one "
        f"of {of_values}. Only legs without a mark or a quote add to the latter. The adjustment "
        f"for it at {percent(about['confidence'])} is {adjustment}, and is not in the prudent "
        "values. It stands for model risk only as far as the runs differ."
    )
    flagged = {leg["place"] for b in books for leg in filter(_is_flagged_mark, b["positions"])}
    notes = [f"{place}: the mark is outside its bounds in some run." for place in sorted(flagged)]
    table = [
        [_printable(run["run"]), percent(run["level"]), *row]
        for run, row in zip(about["runs"], rows, strict=True)
    ]
    return [*aligned([header, *table]), "", *_wrapped(sentence, *notes)]


def _cells(records: list[Record], *names: str) -> Iterator[float]:
    return (record[name] for record in records for name in names)


def _heading(book: str) -> str:
    return "The book" if book == DEFAULT_BOOK else f"Book {_printable(book)}"


def _printable(name: str) -> str:
    """So that a name cannot steer the terminal."""
    return name if name.isprintable() else repr(name)


def _wrapped(*paragraphs: str) -> list[str]:
    return [textwrap.fill(text, _WIDTH, break_on_hyphens=False) for text in paragraphs]
