"""What the dashboard's page shows of a run."""

import numpy as np

from backtest.analysis.sums import central_rows
from backtest.analysis.terms import quotient
from backtest.arrays import Floats
from backtest.bands import bands_in
from backtest.bands.from_model import BOUNDS
from backtest.store.result_store import ResultStore
from backtest.variables import Status
from cluster.board import Board, Chart

_MAX_POINTS = 1000
_QUOTED = ["date", "kind", "strike", "maturity", "spot", "bid", "ask", "price"]


class LiveView:
    """It follows the store, and keeps a few sums for each date."""

    def __init__(self, title: str, store: ResultStore, notes: list[str]) -> None:
        self._title, self._store, self._notes = title, store, notes
        self._bands = bands_in(store.columns)
        self._ends = [band.prefix + end for band in self._bands for end in ("lower", "upper")]
        self._figures: dict[str, dict[str, float]] = {}  # by date
        self._complete: set[str] = set()  # the dates that had every band

    def board(self, time_left: str) -> Board:
        """Call it when the store has been saved."""
        store, done = self._store, self._store.with_status(Status.DONE)
        self._catch_up(done)

        def column(name: str) -> Floats:
            return np.array([self._figures[date][name] for date in done])

        series = {name: column(name) for name in ("date", "lower", "upper", "mid")}
        for band in self._bands:
            covered, quotes = (
                column(band.prefix + name).cumsum() for name in ("covered", "quotes")
            )
            series[f"{band.prefix}covered"] = 100 * quotient(covered, quotes)
        figures = {
            "dates done": f"{len(done):,} of {len(store.dates):,}",
            "failed": f"{len(store.with_status(Status.FAILED)):,}",
            "time left": time_left,
        }
        if done:
            width = column("widths").sum() / column("mids").sum()
            figures |= {"covered": f"{series['covered'][-1]:.1f}%", "width / price": f"{width:.0%}"}
        every = len(done) // _MAX_POINTS + 1
        columns = {
            name: [None if np.isnan(value) else value for value in values[::every].tolist()]
            for name, values in series.items()
        }
        return Board(self._title, figures, self._notes, self._charts(), columns)

    def _catch_up(self, done: list[str]) -> None:
        store = self._store
        complete = {d for d in done if d not in self._complete and store.ledger.has(d, self._ends)}
        self._complete |= complete
        for dates in store.blocks(d for d in done if d in complete or d not in self._figures):
            excerpt = store.excerpt(dates, [*_QUOTED, *self._ends])
            quotes, starts = excerpt.read(), excerpt.offsets[:-1] - excerpt.offsets[0]
            mid, central = (quotes["bid"] + quotes["ask"]) / 2, central_rows(quotes)
            terms = {"mids": mid, "widths": quotes["upper"] - quotes["lower"]}
            for band in self._bands:
                lower, upper = quotes[f"{band.prefix}lower"], quotes[f"{band.prefix}upper"]
                terms[f"{band.prefix}quotes"] = ~np.isnan(upper)
                terms[f"{band.prefix}covered"] = (lower <= quotes["bid"]) & (quotes["ask"] <= upper)
            found = {k: np.add.reduceat(values, starts, dtype=float) for k, values in terms.items()}
            found["date"] = quotes["date"][starts].astype("datetime64[ms]").astype(float)
            for name, prices in (
                ("lower", quotes["lower"]),
                ("upper", quotes["upper"]),
                ("mid", mid),
            ):
                found[name] = 100 * prices[central] / quotes["spot"][central]
            for n, date in enumerate(dates):
                self._figures[date] = {name: float(values[n]) for name, values in found.items()}

    def _charts(self) -> list[Chart]:
        return [
            Chart(
                "The band and the market, nearest the money and a year from expiry",
                "% of the spot",
                band={"lower to upper bound": ("lower", "upper")},
                lines={"market mid": "mid"},
                colours={"lower to upper bound": BOUNDS.colour, "market mid": "#222222"},
            ),
            Chart(
                "Coverage of all quotes up to each date",
                "% of quotes",
                band={},
                lines={band.label: f"{band.prefix}covered" for band in self._bands},
                colours={band.label: band.colour for band in self._bands},
            ),
        ]
