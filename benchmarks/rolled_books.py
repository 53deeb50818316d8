"""Rolled S&P 500 books: their prudent price, and their netted bounds against rivals.

`python -m benchmarks.rolled_books RUN` prints the tables of docs/books.md for the run in the folder
RUN. If there is none, the calibrated study is run into it. Only a run with a conformal band gets
the table of bands. The figures are those of `backtest value --history`, with fewer solves: a short
mirror's lower bound is minus the book's upper bound, and `--every` thins the dates.
"""

import argparse
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

from backtest import Run, open_run
from backtest.analysis.paired_test import paired_test
from backtest.analysis.terms import interval_scores
from backtest.books.dated_tasks import DatedTasks
from backtest.books.netting import PREMIUM, netted
from backtest.books.one_date import ValueTask
from backtest.books.prudence import with_prudent_value
from backtest.market.forms import positions_form
from backtest.market.positions import read_positions
from backtest.models.heston import parameters
from backtest.models.rows import model_in
from backtest.models.state import Chain
from backtest.results.run import as_source
from backtest.threads import one_thread
from benchmarks.studies import CHAIN, calibrated_into

# Each leg: its quantity, kind, strike over the spot, and days to expiry when it is opened.
BOOKS = {
    "straddle": [(1, "call", 1.0, 60), (1, "put", 1.0, 60)],
    "calendar spread": [(-1, "call", 1.0, 60), (1, "call", 1.0, 150)],
    "risk reversal": [(1, "call", 1.05, 60), (-1, "put", 0.95, 60)],
    "put": [(1, "put", 0.95, 60)],
}
SPREADS = list(BOOKS)[:3]  # those in the table of bands
SHORT, CONFIDENCE = "short ", 0.9
CONTRACT = ["expiry", "kind", "strike"]
LEVEL, TRAILING_DATES, FEWEST_DATES, HALF_LIFE = 0.95, 250, 100, 10
FEWEST_DAYS, ROUND_STRIKE = 40, 25  # so that a leg outlives its month, and is quoted on most dates
NETTED = "Netted bounds"

Band = tuple[pd.Series, pd.Series]


def rolled_positions(quotes: pd.DataFrame) -> Iterator[dict]:
    """On each month's first date the books are opened anew, from the contracts quoted then."""
    dates = pd.Series(quotes["date"].unique())
    quotes = quotes[quotes["strike"] % ROUND_STRIKE == 0]
    for _, month in dates.groupby(dates.dt.to_period("M")):
        chain = quotes[quotes["date"] == month.iloc[0]]
        chain = chain.assign(days=(chain["expiry"] - chain["date"]).dt.days)
        chain = chain[(chain["days"] >= FEWEST_DAYS) & chain["expiry"].dt.day.between(14, 21)]
        for book, legs in BOOKS.items():
            for leg in nearest_contracts(chain, legs):
                yield leg | {"book": book, "from": month.iloc[0], "until": month.iloc[-1]}


def nearest_contracts(chain: pd.DataFrame, legs: list[tuple]) -> list[dict]:
    """Legs that want the same strike get the same. None, unless the chain has such contracts."""
    days = chain["days"].unique()
    options = [
        chain[(chain["kind"] == kind) & (chain["days"] == days[np.abs(days - wanted).argmin()])]
        for _, kind, _, wanted in legs
    ]
    found = []
    for (quantity, kind, moneyness, _), own in zip(legs, options, strict=True):
        alike = [
            set(o["strike"]) for o, leg in zip(options, legs, strict=True) if leg[2] == moneyness
        ]
        if not (strikes := sorted(set.intersection(*alike))):
            return []
        strike = min(strikes, key=lambda strike: abs(strike - moneyness * own["spot"].iloc[0]))
        contract = {"expiry": own["expiry"].iloc[0], "kind": kind, "strike": strike}
        found.append(contract | {"quantity": quantity})
    return found


def sums_over_legs(quotes: pd.DataFrame, positions: pd.DataFrame) -> pd.DataFrame:
    """By book and date, where every leg is quoted: all that the run's own results give."""
    quotes = quotes.assign(
        number=quotes["date"].rank(method="dense"), mid=(quotes["bid"] + quotes["ask"]) / 2
    )
    before = quotes[CONTRACT].assign(number=quotes["number"] + 1, last=quotes["mid"])
    legs = quotes.merge(positions, on=CONTRACT)
    legs = legs[legs["date"].between(legs["from"], legs["until"])]
    legs = legs.merge(before, on=[*CONTRACT, "number"], how="left")
    legs["informed"] = (legs["informed_lower"] + legs["informed_upper"]) / 2
    terms = legs[["price", "mid", "last", "informed"]].mul(legs["quantity"], axis=0)
    for name, prefix in (("legs", ""), ("conformal", "adapted_")):
        ends = legs[[f"{prefix}lower", f"{prefix}upper"]].mul(legs["quantity"], axis=0)
        terms[f"{name}_lower"] = ends.min(axis=1, skipna=False)
        terms[f"{name}_upper"] = ends.max(axis=1, skipna=False)
    keys = [legs["book"], legs["date"]]
    sums = terms.groupby(keys).sum(skipna=False).rename(columns={"mid": "market_value"})
    sums = sums.join(legs.groupby(keys)[["spot", "number"]].first())
    held = [len(BOOKS[book.removeprefix(SHORT)]) for book, _ in sums.index]
    return sums[terms.groupby(keys).size() == held]


def trailing(book: pd.DataFrame, centre: pd.Series, scale: pd.Series) -> Band:
    """Around `centre`, the quantiles of its earlier errors, each in units of its date's `scale`."""
    errors = ((book["market_value"] - centre) / scale).dropna()
    window = errors.shift().rolling(TRAILING_DATES, FEWEST_DATES)
    lower, upper = (centre + scale * window.quantile(p) for p in ((1 - LEVEL) / 2, (1 + LEVEL) / 2))
    return lower, upper


def bands(book: pd.DataFrame) -> dict[str, Band]:
    """The last two differ only in their scale, which shows what the netted width adds."""
    spot, informed, width = book["spot"], book["informed"], book["upper"] - book["lower"]
    recent = (book["market_value"] - informed).abs().shift().ewm(halflife=HALF_LIFE).mean()
    return {
        NETTED: (book["lower"], book["upper"]),
        "Sum of the legs' bounds": (book["legs_lower"], book["legs_upper"]),
        "Sum of the legs' conformal bands": (book["conformal_lower"], book["conformal_upper"]),
        "Trailing quantiles around the last market value": trailing(book, book["last"], spot),
        "Trailing quantiles around the model's value": trailing(book, book["price"], spot),
        "Trailing quantiles around the informed forecast": trailing(book, informed, recent),
        "The same, scaled by the netted width": trailing(book, informed, width),
    }


def table_rows(name: str, book: pd.DataFrame) -> Iterator[str]:
    """On the dates that every band has, in basis points of the spot."""
    found = bands(book)
    ends = pd.concat([end for band in found.values() for end in band], axis=1)
    common = ends.notna().all(axis=1)
    market, spot = book["market_value"][common], book["spot"][common]
    quotes = {"bid": market, "ask": market, "spot": spot}
    found = {title: (lower[common], upper[common]) for title, (lower, upper) in found.items()}
    scores = {title: interval_scores(quotes, *band, LEVEL) for title, band in found.items()}

    def difference(title: str, versus: str) -> str:
        test = paired_test((scores[title] - scores[versus]).to_numpy(), np.ones(market.size))
        interval = f"{test.low:+.1f} to {test.high:+.1f}" if np.isfinite(test.low) else "no test"
        return f"{test.difference:+.1f} ({interval})"

    yield f"| **{name.capitalize()}**, {market.size:,} dates | | | | |"
    for title, (lower, upper) in found.items():
        covered, width = market.between(lower, upper).mean(), 1e4 * ((upper - lower) / spot).mean()
        against = "" if title == NETTED else difference(title, NETTED)
        yield f"| {title} | {covered:.1%} | {width:.1f} | {scores[title].mean():.1f} | {against} |"
    *_, own_scale, netted_scale = found
    yield f"| The last less the one before | | | | {difference(netted_scale, own_scale)} |"


def prudent_row(name: str, book: pd.DataFrame) -> str:
    """Breaches are of all dates. Adjustments are means over the sample, in basis points."""
    book = book.dropna(subset="prudent_price")
    breached, sample = book["market_value"] < book["prudent_price"], book[book["is_sampled"]]
    before = sample["market_value"] < sample["price"] - sample["parameter_adjustment"]
    whole, alone = (
        1e4 * (amount / sample["spot"]).mean()
        for amount in (sample["price"] - sample["prudent_price"], sample["parameter_adjustment"])
    )
    return (
        f"| {name.capitalize()} | {len(book):,} | {breached.mean():.1%} | "
        f"{breached.rolling(TRAILING_DATES).mean().max():.1%} | {whole:.1f} | "
        f"{before.mean():.1%} | {alone:.1f} |"
    )


def premiums(task: ValueTask, with_band: bool) -> np.ndarray:
    """One book's bounds less its price: [the run's level and the prudent confidence, side]."""
    model, chain = parameters(model_in(task.estimates)), Chain.of(task.legs)
    found = np.full((2, 2), np.nan)
    with one_thread():
        for n, ellipsoid in enumerate(task.ellipsoids()):
            if n or with_band:
                book = netted(model, ellipsoid, chain, task.legs["quantity"], with_shares=False)
                found[n] = book.sides[:, PREMIUM]
    return found


def history_of(run: Run, every: int, workers: int) -> pd.DataFrame:
    """By book and date. The sample is every so many dates of the run.

    Outside it a book is solved only where its misfit alone leaves a breach, which is all that the
    count of breaches needs.
    """
    learnt = [f"{band}_{end}" for band in ("adapted", "informed") for end in ("lower", "upper")]
    names = ["spot", "bid", "ask", "price", "lower", "upper", *learnt]
    quotes = run.results[[name for name in names if name in run.results]].to_dataframe()
    quotes = quotes.reindex(columns=["date", *CONTRACT, *names])
    long = pd.DataFrame(rolled_positions(quotes))
    short = long.assign(book=SHORT + long["book"], quantity=-long["quantity"])
    positions = pd.concat([long, short], ignore_index=True)

    tasks = DatedTasks(as_source(run), read_positions(positions, positions_form({})), CONFIDENCE)
    charges = pd.concat(
        pd.DataFrame(held.charges | {"book": held.books, "date": pd.Timestamp(held.date)})
        for held in tasks.dates
    )
    table = sums_over_legs(quotes, positions).join(charges.set_index(["book", "date"]))
    table["is_sampled"] = table["number"] % every == 0
    may_breach = table["market_value"] < table["price"] - table["price_misfit"]
    wanted = table.index[table["is_sampled"] | may_breach]
    keys = sorted({(book.removeprefix(SHORT), date) for book, date in wanted})

    by_date = {pd.Timestamp(date): task for date, task in tasks}
    books = [by_date[date].of_book(book) for book, date in keys]
    banded = SPREADS if run.results.attrs["adapt"] else []
    has_band = table["is_sampled"][keys] & np.array([book in banded for book, _ in keys])
    with ProcessPoolExecutor(workers, get_context("spawn")) as pool:
        solved = dict(zip(keys, pool.map(premiums, books, has_band, chunksize=20), strict=True))
    solved |= {(SHORT + book, date): -ends[:, ::-1] for (book, date), ends in solved.items()}

    ends = np.array([solved.get(key, np.full((2, 2), np.nan)) for key in table.index])
    table["lower"], table["upper"] = table["price"].to_numpy() + ends[:, 0].T
    table["parameter_adjustment"] = np.fmax(-ends[:, 1, 0], 0)
    table = table.assign(value=table["market_value"], mark_adjustment=0)
    return pd.DataFrame(with_prudent_value(dict(table.items())))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("--every", type=int, default=1, help="solve every so many dates")
    parser.add_argument("--workers", type=int, default=2)
    given = parser.parse_args()
    is_there = (given.run / "run.json").exists()
    run = open_run(given.run) if is_there else calibrated_into(given.run, CHAIN)
    history = history_of(run, given.every, given.workers)

    print("| Book | Dates | Breached | In the worst 250 | Adjustment ", end="")
    print("| Parameters alone: breached | adjustment |\n|---|---|---|---|---|---|---|")
    for name in (side + book for book in BOOKS for side in ("", SHORT)):
        print(prudent_row(name, history.loc[name]))
    if run.results.attrs["adapt"]:
        print("\n| Band | Covered | Width | Score | Score less the netted bounds' |")
        print("|---|---|---|---|---|")
        for name in SPREADS:
            print(*table_rows(name, history.loc[name]), sep="\n")


if __name__ == "__main__":
    main()
