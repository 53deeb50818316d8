"""What the dashboard's page shows of a run."""

from collections.abc import Callable, Iterable
from itertools import chain

import numpy as np

from backtest.analysis.sums import BlockSums, central_rows, term_name
from backtest.analysis.terms import coverage_terms, quotient
from backtest.arrays import Columns, Floats
from backtest.bands import bands_in
from backtest.bands.from_model import BOUNDS
from backtest.blocks import day_names, first_rows
from backtest.store.result_store import ResultStore
from backtest.variables import Status
from cluster.board import Board, Chart

_MAX_POINTS = 1000
_QUOTED = ["date", "kind", "strike", "maturity", "spot", "bid", "ask", "price"]
_MIDS, _WIDTHS = term_name(BOUNDS.name, "mid"), term_name(BOUNDS.name, "width_price")


class LiveView:
    """It keeps a few sums for each date: from the store at first, then from its block's sums."""

    def __init__(
        self,
        title: str,
        store: ResultStore,
        notes: list[str],
        newly_reduced: Callable[[], Iterable[BlockSums]],
    ) -> None:
        self._title, self._store, self._notes = title, store, notes
        self._bands, self._newly_reduced = bands_in(store.columns), newly_reduced
        self._figures: dict[str, dict[str, float]] = {}  # by date

    def board(self, time_left: str) -> Board:
        """Call it when the store has been saved."""
        store, done = self._store, self._store.with_status(Status.DONE)
        for block in self._newly_reduced():
            self._take_over(block)
        for dates in store.blocks(date for date in done if date not in self._figures):
            self._read(dates)

        def column(name: str) -> Floats:
            return np.array([self._figures[date].get(name, 0.0) for date in done])

        series = {name: column(name) for name in ("date", "lower", "upper", "mid")}
        for band in self._bands:
            covered, quotes = (
                column(term_name(band.name, name)).cumsum() for name in ("covered", "quotes")
            )
            series[f"{band.prefix}covered"] = 100 * quotient(covered, quotes)
        figures = {
            "dates done": f"{len(done):,} of {len(store.dates):,}",
            "failed": f"{len(store.with_status(Status.FAILED)):,}",
            "time left": time_left,
        }
        if done:
            width = column(_WIDTHS).sum() / column(_MIDS).sum()
            figures |= {"covered": f"{series['covered'][-1]:.1f}%", "width / price": f"{width:.0%}"}
        every = len(done) // _MAX_POINTS + 1
        columns = {
            name: [None if np.isnan(value) else value for value in values[::every].tolist()]
            for name, values in series.items()
        }
        return Board(self._title, figures, self._notes, self._charts(), columns)

    def _read(self, dates: list[str]) -> None:
        """The model's bands of dates that are not yet reduced. The other bands are learnt later."""
        bands = [band for band in self._bands if band.role == "model"]
        ends = {band.name: (f"{band.prefix}lower", f"{band.prefix}upper") for band in bands}
        quotes = self._store.excerpt(dates, chain(_QUOTED, *ends.values())).read()
        starts, central = first_rows(quotes["date"]), central_rows(quotes)
        sums = {
            term_name(band, term): np.add.reduceat(values, starts)
            for band, (lower, upper) in ends.items()
            for term, values in coverage_terms(quotes, quotes[lower], quotes[upper]).items()
        }
        self._note({name: values[central] for name, values in quotes.items()}, sums)

    def _take_over(self, block: BlockSums) -> None:
        cells = block.by_cell
        priced = np.isin(block.dates["date"], block.central["date"])
        by_term = zip(cells["terms"], cells["sums"].T, strict=True)
        sums = {name: np.bincount(cells["day"], values)[priced] for name, values in by_term}
        self._note(block.central, sums)

    def _note(self, central: Columns, sums: Columns) -> None:
        """Both have a row for each of the same dates."""
        mid = (central["bid"] + central["ask"]) / 2
        prices = {"lower": central["lower"], "upper": central["upper"], "mid": mid}
        found = sums | {name: 100 * values / central["spot"] for name, values in prices.items()}
        found["date"] = central["date"].astype("datetime64[ms]").astype(float)
        for n, date in enumerate(day_names(central["date"])):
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
