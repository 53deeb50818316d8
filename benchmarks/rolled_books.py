"""Netted bounds against their rivals, for three rolled S&P 500 books: the table of docs/books.md.

`python -m benchmarks.rolled_books FOLDER` runs the calibrated study into FOLDER and values the
books on each of its dates, or resumes both.
"""

import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from backtest import Run
from backtest.analysis.paired_test import paired_test
from backtest.analysis.terms import interval_scores
from benchmarks.studies import BACKTEST, CHAIN, calibrated_into

# Each leg: its quantity, kind, strike over the spot, and days to expiry when it is opened.
BOOKS = {
    "straddle": [(1, "call", 1.0, 60), (1, "put", 1.0, 60)],
    "calendar spread": [(-1, "call", 1.0, 60), (1, "call", 1.0, 150)],
    "risk reversal": [(1, "call", 1.05, 60), (-1, "put", 0.95, 60)],
}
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
    """By book and date: the legs' learnt bands, and the legs' mids of the trading date before."""
    number = quotes["date"].rank(method="dense")
    before = quotes[CONTRACT].assign(number=number + 1, last=(quotes["bid"] + quotes["ask"]) / 2)
    legs = quotes.assign(number=number).merge(positions, on=CONTRACT)
    legs = legs[legs["date"].between(legs["from"], legs["until"])]
    legs = legs.merge(before, on=[*CONTRACT, "number"], how="left")
    ends = legs[["adapted_lower", "adapted_upper"]].mul(legs["quantity"], axis=0)
    terms = {
        "conformal_lower": ends.min(axis=1, skipna=False),
        "conformal_upper": ends.max(axis=1, skipna=False),
        "informed": legs["quantity"] * (legs["informed_lower"] + legs["informed_upper"]) / 2,
        "last": legs["quantity"] * legs["last"],
    }
    return pd.DataFrame(terms).groupby([legs["book"], legs["date"]]).sum(skipna=False)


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
    common = pd.concat([end for band in found.values() for end in band], axis=1).notna().all(axis=1)
    market, spot = book["market_value"][common], book["spot"][common]
    quotes = {"bid": market, "ask": market, "spot": spot}
    found = {title: (lower[common], upper[common]) for title, (lower, upper) in found.items()}
    scores = {title: interval_scores(quotes, *band, LEVEL) for title, band in found.items()}

    def difference(title: str, versus: str) -> str:
        test = paired_test((scores[title] - scores[versus]).to_numpy(), np.ones(market.size))
        return f"{test.difference:+.1f} ({test.low:+.1f} to {test.high:+.1f})"

    yield f"| **{name.capitalize()}**, {market.size:,} dates | | | | |"
    for title, (lower, upper) in found.items():
        covered, width = market.between(lower, upper).mean(), 1e4 * ((upper - lower) / spot).mean()
        against = "" if title == NETTED else difference(title, NETTED)
        yield f"| {title} | {covered:.1%} | {width:.1f} | {scores[title].mean():.1f} | {against} |"
    *_, own_scale, netted_scale = found
    print(
        f"{name}: the last less the one before, {difference(netted_scale, own_scale)}",
        file=sys.stderr,
    )


def history_of(run: Run, file: Path) -> pd.DataFrame:
    """Of the dates on which all of a book's legs are quoted."""
    learnt = [f"{band}_{end}" for band in ("adapted", "informed") for end in ("lower", "upper")]
    quotes = run.results[["spot", "bid", "ask", *learnt]].to_dataframe()
    positions = pd.DataFrame(rolled_positions(quotes))
    positions.to_csv(file, index=False)
    subprocess.run([*BACKTEST, "value", run.folder, file, "--history"], check=True, stdout=2)
    table = pd.read_csv(Path(run.folder, "books", file.stem, "history.csv"), parse_dates=["date"])
    table = table.dropna(subset="market_value")
    return table.join(sums_over_legs(quotes, positions), on=["book", "date"])


def main(folder: Path) -> None:
    history = history_of(calibrated_into(folder / "run", CHAIN), folder / "rolled.csv")
    print(
        "| Band | Covered | Width | Score | Score less the netted bounds' |\n|---|---|---|---|---|"
    )
    for name in BOOKS:
        print(*table_rows(name, history[history["book"] == name]), sep="\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
