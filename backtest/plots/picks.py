"""Which of a run's quotes a plot shows. Only those are read."""

import numpy as np
import pandas as pd

from backtest.analysis.overview import stacked
from backtest.analysis.sums import central_rows
from backtest.analysis.volatilities import SMILE_COLUMNS, resolved_volatilities
from backtest.arrays import Ints
from backtest.blocks import day_names
from backtest.errors import InputError
from backtest.results.run import Day, Run, dated_results, nearest, overview_of
from backtest.variables import Status


def priced_dates(run: Run) -> Ints:
    """The numbers of the dates that are done."""
    done = np.flatnonzero(dated_results(run).status == Status.DONE)
    if not done.size:
        raise InputError("The run has priced no quote yet, so there is nothing to plot.")
    return done


def date_number(dates: np.ndarray, date: Day, wanted: str = "priced quote") -> int:
    """Where `date` is among the `dates`, which have what is `wanted`. None stands for the last."""
    number = nearest(dates, date)
    (found,) = day_names([dates[number]])
    if date is not None and found != str(pd.Timestamp(date))[:10]:
        raise InputError(f"The run has no {wanted} on {date}. Give the nearest date, {found}.")
    return number


def chain_on(run: Run, date: Day) -> pd.DataFrame:
    """The quotes of a priced date; by default, of the middle quote's."""
    results, done = dated_results(run), priced_dates(run)
    if date is None:
        quotes = np.diff(results.offsets)[done].cumsum()
        return results.quotes(done[quotes.searchsorted(quotes[-1] // 2, "right")])
    return results.quotes(done[date_number(results.dates[done], date)])


def out_of_the_money(chain: pd.DataFrame) -> pd.DataFrame:
    """Of a call and a put with one strike, the one out of the money has the clearer volatility."""
    in_the_money = (chain["kind"] == "call") == (chain["strike"] < chain["spot"])
    chain = chain.iloc[np.argsort(in_the_money, kind="stable")]
    return chain.drop_duplicates(["maturity", "strike"])


def volatility_of(quotes: pd.DataFrame, price: str) -> pd.Series:
    """In percent. NaN where the price has next to no time value."""
    names = [name for name in (*SMILE_COLUMNS, price, f"{price}_iv") if name != "mid"]
    columns = {name: quotes[name].to_numpy() for name in names}
    return pd.Series(100 * resolved_volatilities(columns, [price])[:, 0], quotes.index)


def central(run: Run, years: float = 1.0) -> pd.DataFrame:
    """For each priced date, the quote nearest the money on the expiry nearest to `years`."""
    priced_dates(run)
    if years == 1:
        return overview_of(run).central
    results, picked = dated_results(run), []
    for block in results.blocks():
        quotes = results.columns(block)
        rows = central_rows(quotes, years)
        picked.append({name: values[rows] for name, values in quotes.items()})
    return stacked(picked)
