"""The page of a book's history."""

import pandas as pd

from backtest.books.figures import SCOPE
from backtest.books.whole_history import BookHistory
from backtest.plots.book_band import book_history
from backtest.report.book_tables import exceptions_table, overview_sentence
from backtest.report.rendering import picture, render

_MOST_PICTURES = 20


def book_page(history: BookHistory) -> str:
    table, books = history.table, []
    dates = pd.Index(table["date"].unique())
    for number, summary in enumerate(history.summaries):
        rows = table[table["book"] == summary["book"]]
        held = dates[dates.slice_indexer(*rows["date"].iloc[[0, -1]])]
        is_drawn = number < _MOST_PICTURES and rows["price"].count() > 1
        books.append(
            {
                "name": summary["book"],
                "sentence": overview_sentence(summary),
                "tests": summary["tested_dates"]
                and exceptions_table(summary, history.level, history.confidence),
                "picture": is_drawn and picture(book_history(rows, held, history.look_ahead)),
            }
        )
    return render(
        "book_history.html",
        title="Backtest of books",
        history=history,
        period=f"{dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}",
        books=books,
        most_pictures=_MOST_PICTURES,
        scope=SCOPE,
    )
