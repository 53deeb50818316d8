"""The small tables as which results show in a notebook. Every cell is text, and never markup."""

import math
from collections.abc import Iterable, Sequence
from html import escape


def html_table(
    rows: Iterable[Sequence[object]],
    *,
    header: Sequence[object] = (),
    caption: str = "",
    notes: Iterable[str] = (),
) -> str:
    """The first cell of a row is its label. A float shows six digits, and NaN as nothing.

    >>> html_table([("a < b", 1 / 3)])
    '<table><tbody><tr><th>a &lt; b</th><td>0.333333</td></tr></tbody></table>'
    """
    title = f"<caption>{escape(caption)}</caption>" if caption else ""
    head = f"<thead><tr>{_cells('th', header)}</tr></thead>" if header else ""
    body = "".join(f"<tr>{_cells('th', row[:1])}{_cells('td', row[1:])}</tr>" for row in rows)
    below = "".join(f"<div><small>{escape(note)}</small></div>" for note in notes)
    return f"<table>{title}{head}<tbody>{body}</tbody></table>{below}"


def _cells(tag: str, values: Sequence[object]) -> str:
    return "".join(f"<{tag}>{_text(value)}</{tag}>" for value in values)


def _text(value: object) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else format(value, ".6g")
    return escape(str(value))
