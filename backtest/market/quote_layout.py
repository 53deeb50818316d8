"""Find out how a table of option quotes is laid out, and turn its rows into one row an option."""

import re
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

from backtest.market import cells, dates, symbols
from backtest.market.forms import QuotesForm
from backtest.market.parts import Part, prefetched
from backtest.market.reading import Reading
from backtest.market.symbols import Underlying
from backtest.market.table import Table
from backtest.market.units import fractions

_KINDS = dict.fromkeys(("c", "call", "calls", "ce"), 0.0) | dict.fromkeys(
    ("p", "put", "puts", "pe"), 1.0
)
_MORNING = dict.fromkeys(("1", "am", "a.m.", "true", "y", "yes", "open"), 1.0)
_MORNING |= dict.fromkeys(("0", "pm", "p.m.", "false", "n", "no", "close"), 0.0)
_AMERICAN = dict.fromkeys(("a", "american"), 1.0) | dict.fromkeys(("e", "european", "?"), 0.0)
_WORDS = ("date", "time", "expiry", "kind", "contract", "underlying", "root", "morning", "style")
_DATE, _NAME = r"\d{8}|.*\w[-/. ]\w+[-/., ].*", r"\D+\d?"
_VENDORS = {
    "OptionMetrics": {"cp_flag", "strike_price"},
    "CBOE DataShop": {"underlying_symbol", "quote_date", "root"},
    "CBOE quote table": {"calls", "puts"},
    "OptionsDX": {"c_bid", "quote_unixtime"},
    "DeltaNeutral": {"underlying_last", "optionroot"},
}
_MOST_PRICE_PER_MILLE_STRIKE, _MOST_STRIKE = 0.003, 500_000


class QuoteLayout:
    """The layout of one file, found from its first rows.

    `dayfirst` is the order of day and month that earlier files have shown.
    """

    def __init__(
        self, part: Part, form: QuotesForm, reading: Reading, dayfirst: bool | None
    ) -> None:
        self._part, self._form, self._reading, self.dayfirst = part, form, reading, dayfirst
        head = part.head
        self.snapshot = None
        if not dates.find_date(head):
            self.snapshot = dates.title_date(head.titles) or head.lacks("date")
            reading.note(f"The date, {self.snapshot:%Y-%m-%d}, is from above the header.")
        self._sides = self._find_prices(head)
        self._find_terms(head)
        self._find_extras(head)
        self.vendor = next((v for v, names in _VENDORS.items() if names <= set(head.cells)), None)
        shape = "calls and puts side by side" if len(self._sides) > 1 else "one option a row"
        reading.found(self.vendor or shape, head)
        self._divisor: float | None = form.strike_divisor

    def _find_prices(self, head: Table) -> list[tuple[float | None, str, str]]:
        """For each option of a row: 1 if it is the put, and the columns of its bid and ask."""
        if head.find("call_bid") or head.find("put_bid"):
            return [
                (_KINDS[k], head.need(f"{k}_bid"), head.need(f"{k}_ask")) for k in ("call", "put")
            ]
        if "mid" in self._form.columns or not (head.find("bid") or head.find("ask")):
            has_spread = any(column.startswith(("bid", "ask")) for column in head.cells)
            mid = head.need("bid" if has_spread and "mid" not in self._form.columns else "mid")
            self._reading.note("There is only a mid, which stands for both bid and ask.")
            return [(None, mid, mid)]
        return [(None, head.need("bid"), head.need("ask"))]

    def _find_terms(self, head: Table) -> None:
        def holds(codes: dict[str, float]) -> Callable[[str], bool]:
            return partial(cells.mostly, head, f"({'|'.join(map(re.escape, codes))})(.0)?")

        is_date, is_name = (partial(cells.mostly, head, pattern) for pattern in (_DATE, _NAME))
        head.find("expiry", where=lambda c: c != "maturity" or is_date(c))  # it may be in years
        head.find("strike")
        if len(self._sides) == 1:
            head.find("kind", where=holds(_KINDS))
        terms = ["expiry", "strike", "kind"] if len(self._sides) == 1 else ["expiry", "strike"]
        self._missing = [meaning for meaning in terms if meaning not in head.used]

        head.find("morning", where=holds(_MORNING))
        head.find("root", where=is_name)
        head.find("style", where=holds(_AMERICAN))
        head.find("underlying", where=lambda c: c == "secid" or is_name(c))
        # Symbols are slow to read, so they are left alone if other columns say it all.
        settled = {"morning", "root"} & set(head.used) and "underlying" in head.used
        if (self._missing or not settled) and not head.find("contract"):
            free = (column for column in head.cells if column not in head.used.values())
            if column := next((c for c in free if symbols.holds_contracts(head, c)), None):
                head.use("contract", column)
        if self._missing and "contract" not in head.used:
            head.lacks(self._missing[0])
        # One column of names may serve as both the root and the underlying.
        name = head.used.get("root") or head.used.get("underlying")
        if name and "contract" not in head.used:
            head.used.setdefault("underlying", name)
            if symbols.is_evening_root(cells.words(head, name)).any():
                head.used["root"] = name

    def _find_extras(self, head: Table) -> None:
        numeric = partial(cells.mostly, head, cells.NUMBER)
        clock = head.find("time") or head.used.get("date")
        self._clock = clock if clock and dates.seconds(head, clock).any() else None
        if not head.find("spot", where=numeric) and head.find("spot_bid", where=numeric):
            head.find("spot_ask", where=numeric)
        head.find("rate", where=numeric)
        head.find("dividend", where=numeric)
        if "ss_flag" in head.cells:
            head.use("non-standard", "ss_flag")

    def options(self, underlying: Underlying) -> Iterator[pd.DataFrame]:
        """Batches with `date expiry put strike bid ask`, and any further columns that are known."""
        head, used = self._part.head, self._part.head.used
        words = {column for meaning, column in used.items() if meaning in (*_WORDS, "non-standard")}
        numbers = [column for column in used.values() if column not in words]
        for batch in prefetched(self._part.batches(numbers, words)):
            table = head.holding(batch)
            shared = self._terms(table, underlying) | self._extras(table)
            for put, bid, ask in self._sides:
                prices = {"bid": cells.numbers(table, bid), "ask": cells.numbers(table, ask)}
                options = pd.DataFrame(
                    shared | prices | ({} if put is None else {"put": put}), copy=False
                )
                if (divisor := self._strike_divisor(options)) != 1:
                    options["strike"] /= divisor
                yield options

    def _terms(self, table: Table, underlying: Underlying) -> dict[str, object]:
        used = table.used
        terms: dict[str, object] = {"date": self.snapshot}
        if "contract" in used:
            named = symbols.contracts(table, used["contract"], strict=bool(self._missing))
            terms |= {name: named[name] for name in ("expiry", "put", "strike")}
            table = table.holding(table.cells.assign(**{"#root": named["root"]}))
            used = {"root": "#root", "underlying": "#root"} | used
        days = {meaning: used[meaning] for meaning in ("date", "expiry") if meaning in used}
        if days:
            if not self._settled_order(table):
                self.dayfirst = dates.day_first(table, *days.values(), earlier=self.dayfirst)
            terms |= {
                name: dates.dates(table, column, self.dayfirst) for name, column in days.items()
            }
        if "kind" in used:
            terms["put"] = cells.coded(
                table, used["kind"], _KINDS, "which is neither call nor put. Fix the cell."
            )
        if "strike" in used:
            terms["strike"] = cells.numbers(table, used["strike"])
        if "underlying" in used:
            terms["other"] = underlying.others(table, used["underlying"])
        if "morning" in used:
            problem = "which is neither AM nor PM. Fix the cell."
            terms["morning"] = cells.coded(table, used["morning"], _MORNING, problem) == 1
        elif "root" in used and underlying.name in symbols.MORNING_INDICES:
            evening = cells.converted(table, used["root"], symbols.is_evening_root, "")
            terms["morning_if_monthly"] = evening == 0
        return terms

    def _settled_order(self, table: Table) -> bool:
        """Whether an earlier batch of this file has fixed the order of day and month."""
        return self.dayfirst is not None and table.cells.index[0] > self._part.head.cells.index[0]

    def _extras(self, table: Table) -> dict[str, object]:
        used, extras = table.used, dict[str, object]()
        if "spot" in used:
            extras["spot"] = cells.numbers(table, used["spot"])
        elif "spot_ask" in used:
            bid, ask = (cells.numbers(table, used[side]) for side in ("spot_bid", "spot_ask"))
            extras["spot"] = ((bid + ask) / 2).where((bid > 0) & (ask > 0))
        elif self.snapshot:
            spot = _title_spot(table.titles)
            if spot:
                extras["spot"] = spot
        for name in {"rate", "dividend"} & set(used):  # a large dividend may be in cash, so ask
            extras[name] = fractions(table, used[name], self._reading, percent_from=np.inf)
        if "style" in used:
            problem = "which is neither American nor European. Fix the cell."
            extras["american"] = cells.coded(table, used["style"], _AMERICAN, problem) == 1
        if "non-standard" in used:
            extras["adjusted"] = cells.converted(table, used["non-standard"], _is_flagged, "") == 1
        if self._clock:
            extras["second"] = dates.seconds(table, self._clock)
        return extras

    def _strike_divisor(self, options: pd.DataFrame) -> float:
        """1,000 if the strikes are in thousandths, as some vendors write them, and otherwise 1.

        The vendor alone does not tell, since a user may have divided already. `strike_divisor`
        overrules.
        """
        if self._divisor is None:
            first = options[:100_000]
            strike = first["strike"].median()
            if "spot" in first and first["spot"].notna().any():
                per_mille = 200 < strike / first["spot"].median() < 5000
            else:
                cheap = first["ask"].max() < _MOST_PRICE_PER_MILLE_STRIKE * strike
                per_mille = cheap and (self.vendor == "OptionMetrics" or strike > _MOST_STRIKE)
            self._divisor = 1000 if per_mille else 1
        if self._divisor != 1:
            self._reading.note(f"Strikes are divided by {self._divisor:,g}.")
        return self._divisor


def _is_flagged(words: pd.Series) -> pd.Series:
    return (~words.isin(("0", "0.0"))).astype(float)


def _title_spot(titles: str) -> float | None:
    """CBOE's first line has the index's name, its last price and its signed change."""
    line = r"[,;\t|][ \"]*(?:last: *(\d+[.,]\d+)|(\d+[.,]\d\d)\"? *[,;\t|][ \"]*[-+]?\d)"
    found = re.search(line, titles.lower())
    return float((found[1] or found[2]).replace(",", ".")) if found else None
