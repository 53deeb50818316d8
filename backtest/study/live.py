"""What the dashboard's page shows of a run."""

from collections.abc import Iterable

import numpy as np

from backtest.analysis.sums import BlockSums, central_rows, term_name
from backtest.analysis.terms import quotient
from backtest.arrays import Columns, Floats
from backtest.bands import bands_in
from backtest.bands.from_model import BOUNDS
from backtest.blocks import day_names
from backtest.store.result_store import ResultStore
from backtest.variables import Status
from cluster.board import Board, Chart

_MAX_POINTS = 1000
_QUOTED = ["date", "kind", "strike", "maturity", "spot", "bid", "ask", "price"]
_MIDS, _WIDTHS = term_name(BOUNDS.name, "mid"), term_name(BOUNDS.name, "width_price")


class LiveView:
    """It follows the store, and keeps a few sums for each date."""

    def __init__(
        self, title: str, store: ResultStore, notes: list[str], reduced: Iterable[BlockSums]
    ) -> None:
        self._title, self._store, self._notes = title, store, notes
        self._bands = bands_in(store.columns)
        self._ends = [band.prefix + end for band in self._bands for end in ("lower", "upper")]
        self._figures: dict[str, dict[str, float]] = {}  # by date
        self._complete: set[str] = set()  # the dates that had every band
        for block in reduced:
            self._take_over(block)

    def board(self, time_left: str) -> Board:
        """Call it when the store has been saved."""
        store, done = self._store, self._store.with_status(Status.DONE)
        self._catch_up(done)

        def column(name: str) -> Floats:
            return np.array([self._figures[date][name] for date in done])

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

    def _catch_up(self, done: list[str]) -> None:
        store = self._store
        complete = {d for d in done if d not in self._complete and store.ledger.has(d, self._ends)}
        self._complete |= complete
        for dates in store.blocks(d for d in done if d in complete or d not in self._figures):
            excerpt = store.excerpt(dates, [*_QUOTED, *self._ends])
            quotes, starts = excerpt.read(), excerpt.offsets[:-1] - excerpt.offsets[0]
            terms = {
                _MIDS: (quotes["bid"] + quotes["ask"]) / 2,
                _WIDTHS: quotes["upper"] - quotes["lower"],
            }
            for band in self._bands:
                lower, upper = quotes[f"{band.prefix}lower"], quotes[f"{band.prefix}upper"]
                covered = (lower <= quotes["bid"]) & (quotes["ask"] <= upper)
                terms[term_name(band.name, "quotes")] = ~np.isnan(upper)
                terms[term_name(band.name, "covered")] = covered
            sums = {k: np.add.reduceat(values, starts, dtype=float) for k, values in terms.items()}
            central = central_rows(quotes)
            self._note({name: values[central] for name, values in quotes.items()}, sums)

    def _take_over(self, block: BlockSums) -> None:
        """A block that an earlier start has reduced need not be read again."""
        cells = block.by_cell
        priced = np.isin(block.dates["date"], block.central["date"])
        by_term = zip(cells["terms"], cells["sums"].T, strict=True)
        sums = {name: np.bincount(cells["day"], values)[priced] for name, values in by_term}
        self._note(block.central, sums)
        self._complete.update(day_names(block.central["date"]))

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
