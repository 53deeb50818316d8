"""The answer to a click: one date's smiles, with the bands and the quotes that they miss."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from backtest.analysis.glance import columns_read, prices_in
from backtest.analysis.terms import coverage_terms
from backtest.analysis.volatilities import resolved_volatilities
from backtest.arrays import Bools, Columns, Ints
from backtest.bands import bands_in
from backtest.bands.declaration import Band
from backtest.blocks import day_names
from backtest.formula.black_scholes import implied_volatilities
from backtest.messages import counted
from backtest.models.state import DAYS_PER_YEAR, Chain
from backtest.report.live.elements import MARKET, MISSED, plain, preferred, shade
from backtest.report.live.follower import Follower
from backtest.variables import Status, judged_bid
from cluster.board import Chart, Question, Tile

_SMILES = 4
_X, _TICKED = "strike over spot", "missed, in the money or without volatility"
_KINDS = {"out": "out of the money", "call": "calls", "put": "puts"}


def smiles_on(run: Follower, band: Band, question: Question) -> dict[str, Any]:
    date, store = question["date"], run.store
    if date not in store.ledger.rows:
        return {"caption": "The run has no such date."}
    if store.status(date) == Status.FAILED:
        return {"caption": f"This date failed: {run.manifest.failures[date]}"}
    if store.status(date) == Status.PENDING:
        return {"caption": "This date is not priced yet."}
    quotes = store.rows([date], ["expiry", "morning", *columns_read(store.columns)]).read()
    return _Smiles(quotes, band, run.manifest.attributes["level"], question).drawing()


@dataclass(frozen=True)
class _Smiles:
    quotes: Columns
    band: Band
    level: float
    question: Question

    def drawing(self) -> dict[str, Any]:
        """Every expiry has a tile. The chosen one is drawn, with others from short to long."""
        maturity = self.quotes["maturity"]
        groups = (np.flatnonzero(maturity == years) for years in np.unique(maturity))
        expiries = {self._expiry(rows): rows for rows in groups}
        names = list(expiries)
        chosen = preferred("expiry", dict.fromkeys(names, ""), self.question, names[0]).value
        shown = np.unique(np.linspace(0, len(names) - 1, _SMILES).round().astype(int))
        shown[np.abs(shown - names.index(chosen)).argmin()] = names.index(chosen)
        kinds = preferred("kinds", _KINDS, self.question, "out")
        return {
            "caption": f"{self.band.title}: {self._count(np.arange(maturity.size))}",
            "choice": kinds,
            "tiles_of": "expiry",
            "tiles_title": "Days to expiry",
            "tiles": [
                [name, self._tile(rows), n in shown]
                for n, (name, rows) in enumerate(expiries.items())
            ],
            "charts": [self._chart(expiries[names[n]], kinds.value) for n in shown],
        }

    @cached_property
    def _ends(self) -> tuple[np.ndarray, np.ndarray]:
        return self.quotes[self.band.lower], self.quotes[self.band.upper]

    @cached_property
    def _verdicts(self) -> tuple[Bools, Bools]:
        """Which quotes have the band, and which it misses."""
        terms = coverage_terms(self.quotes, *self._ends)
        return terms["quotes"] > 0, terms["quotes"] > terms["covered"]

    def _count(self, rows: Ints) -> str:
        known, missed = (int(flags[rows].sum()) for flags in self._verdicts)
        if not known:
            return "no quote has this band" if rows.size else "no quote of this kind"
        return f"{missed:,} of {counted(known, 'quote')} missed"

    def _expiry(self, rows: Ints) -> str:
        (day,) = day_names(self.quotes["expiry"][rows[:1]])
        return f"{day} AM" if self.quotes["morning"][rows[0]] else day

    def _days(self, rows: Ints) -> str:
        return f"{self.quotes['maturity'][rows[0]] * DAYS_PER_YEAR:.0f}"

    def _name(self, rows: Ints) -> str:
        return f"{counted(int(self._days(rows)), 'day')}, to {self._expiry(rows)}"

    def _tile(self, rows: Ints) -> Tile:
        known, missed = (int(flags[rows].sum()) for flags in self._verdicts)
        return Tile(
            self._days(rows),
            shade(1 - missed / known, self.level) if known else 0,
            f"{self._name(rows)}\n{self._count(rows)}",
        )

    def _one_a_strike(self, rows: Ints, kinds: str) -> Ints:
        """One row for each strike: of the chosen kind, or else the one out of the money."""
        kind, strike = self.quotes["kind"][rows], self.quotes["strike"][rows]
        if kinds == "out":
            in_the_money = (kind == "call") == (strike < self.quotes["spot"][rows])
            rows = rows[np.argsort(in_the_money, kind="stable")]
        else:
            rows = rows[kind == kinds]
        return rows[np.unique(self.quotes["strike"][rows], return_index=True)[1]]

    def _described(self, rows: Ints) -> list[str]:
        names = ("strike", "kind", "bid", "ask")
        is_below = judged_bid(self.quotes["bid"], self.quotes["ask"]) < self._ends[0]
        columns = [*(self.quotes[name] for name in names), *self._ends, self._verdicts[0], is_below]
        return list(map(_verdict, *(values[rows].tolist() for values in columns)))

    def _volatilities(self, rows: Ints) -> Columns:
        """In percent, by price. Where the mid has none, neither has any other."""
        quotes = {name: values[rows] for name, values in self.quotes.items()}
        spread = implied_volatilities(Chain.of(quotes), np.array([quotes["bid"], quotes["ask"]]))
        quotes["bid_iv"], quotes["ask_iv"] = spread
        prices = ["bid", "ask", *prices_in(quotes)]
        found = 100 * resolved_volatilities(quotes, prices)
        found[np.isnan(found[:, prices.index("mid")])] = np.nan
        return dict(zip(prices, found.T, strict=True))

    def _chart(self, expiry: Ints, kinds: str) -> Chart:
        """A miss that has no volatility, or whose strike shows the other kind, is a tick."""
        rows, strikes = self._one_a_strike(expiry, kinds), self.quotes["strike"]
        drawn, missed = self._volatilities(rows), self._verdicts[1]
        others = np.setdiff1d(expiry, rows) if kinds == "out" else rows[:0]
        other = dict(zip(strikes[others], self._described(others), strict=True))
        is_ticked = missed[rows] & np.isnan(drawn["mid"])
        is_ticked |= np.isin(strikes[rows], strikes[others[missed[others]]])

        columns = {f"{price}_iv": plain(values) for price, values in drawn.items()} | {
            _X: plain(strikes[rows] / self.quotes["spot"][rows]),
            "quote": self._described(rows),
            "other": [other.get(strike) for strike in strikes[rows]],
            "not_missed": plain(np.where(missed[rows], np.nan, drawn["mid"])),
            "missed": plain(np.where(missed[rows], drawn["mid"], np.nan)),
            "ticked": plain(np.where(is_ticked, 1, np.nan)),
        }
        marked = np.flatnonzero(is_ticked | ~np.isnan(drawn["mid"]))
        span = slice(marked[0], marked[-1] + 1) if marked.size else slice(None)
        bands = bands_in(self.quotes)
        ends = {band.label: (f"{band.lower}_iv", f"{band.upper}_iv") for band in bands}
        lower, upper = ends.pop(self.band.label)
        return Chart(
            self._name(expiry),
            "implied volatility (%)",
            {band.label: band.colour for band in bands}
            | {"bid to ask": MARKET, "mid": MARKET, "missed": MISSED, _TICKED: MISSED},
            {
                "upper end": f"{{{upper}:2}}%",
                "mid": "{mid_iv:2}%",
                "lower end": f"{{{lower}:2}}%",
                "this quote": "{quote}",
                "other kind": "{other}",
            },
            band={self.band.label: (lower, upper)},
            thin={label: list(names) for label, names in ends.items()},
            bars={"bid to ask": ("bid_iv", "ask_iv")},
            dots={"mid": "not_missed"},
            crosses={"missed": "missed"},
            rug={_TICKED: "ticked"},
            x=_X,
            columns={name: values[span] for name, values in columns.items()},
            caption=self._count(expiry if kinds == "out" else rows),
        )


def _verdict(
    strike: float,
    kind: str,
    bid: float,
    ask: float,
    lower: float,
    upper: float,
    has_band: bool,
    is_below: bool,
) -> str:
    quote = f"{strike:.10g} {kind}, {bid:.6g} to {ask:.6g}"
    if not has_band:
        return f"{quote}: it lacks the band"
    sides = {f"the {'bid' if bid else 'ask'} is below": is_below, "the ask is above": ask > upper}
    outside = " and ".join(side for side, is_outside in sides.items() if is_outside)
    return f"{quote}: {outside or 'within'} {lower:.6g} to {upper:.6g}"
