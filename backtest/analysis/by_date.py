"""A band's statistics on each date, from the sums alone, and the dates on which it did worst."""

import pandas as pd

from backtest.analysis.terms import quotient
from backtest.analysis.totals import Totals
from backtest.arrays import Floats

WORST_DATES = 5  # unless another count is asked for
_MEANS = {"coverage": "covered", "above": "above", "below": "below", "score": "score"}


def date_statistics(totals: Totals, band: str, dates: pd.Series) -> pd.DataFrame:
    """A row for each of the run's `dates`. One that is not priced has no quotes, and NaN.

    `penalty` is the part of the score that is due to misses: the score less the width.
    """

    def summed(term: str) -> Floats:
        return totals.daily(band, term)[:, 0]

    quotes = summed("quotes")
    means = {name: quotient(summed(term), quotes) for name, term in _MEANS.items()}
    penalty = quotient(summed("score") - summed("width"), quotes)
    columns = {"quotes": quotes.astype(int), **means, "penalty": penalty}
    return pd.DataFrame(columns, pd.DatetimeIndex(dates, name="date"))


def worst_of(by_date: pd.DataFrame, count: int = WORST_DATES) -> pd.DataFrame:
    """The rows with a miss that have the largest penalty, and on a tie the least coverage.

    Coverage alone cannot rank the dates of a stretch on which every quote is missed.
    """
    missed = by_date[by_date["coverage"] < 1]
    ranked = missed.sort_values(["penalty", "coverage", "date"], ascending=[False, True, True])
    return ranked[:count]
