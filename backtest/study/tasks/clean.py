"""Clean: a task for each block of whole dates, which gives each quote its spot, rate and yield."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from backtest.arrays import Columns, taken
from backtest.bands.forecaster.days import sample_of
from backtest.blocks import day_names, first_rows, split
from backtest.market import price_check
from backtest.market.calendars import Calendar
from backtest.market.closed_days import DateFacts
from backtest.market.quote_table import PLAIN, quote_table
from backtest.market.quotes import QuoteReader
from backtest.market.roles import FORMS, no_usable_row
from backtest.store.location import Location
from backtest.store.manifest import History
from backtest.store.parts import Cache, Output, Part, digest
from backtest.study.inputs.carry import parity_yields
from backtest.study.inputs.checksums import date_checksums, up_to
from backtest.study.inputs.lag import Yields, first_unknown_dates
from backtest.study.inputs.market_state import MarketState
from backtest.study.planning.conversion import as_bands_know
from backtest.study.planning.selection import explain_empty
from backtest.study.runner import Graph, Runner
from backtest.study.settings.whole_study import Study
from backtest.study.task import Stage, Table
from backtest.study.tasks.read import Inputs, read_inputs, reading_in
from backtest.study.workers import WorkersOnDemand
from cluster.progress import Progress

_READ_BY_A_FIT = ("kind", "strike", "maturity", "spot", "rate", "dividend", "bid", "ask")
# In single precision, because the last digits of curves and means differ between machines.
_ROUNDED = {
    "rates": ["rate"],
    "dividends": ["dividend"],
    "market": ["maturity", "spot", "variance"],
}


class CleanBlock(NamedTuple):
    part: Part
    content: str  # a digest of the quotes, whichever files they came from
    dates: list[str]
    known_before: str  # of its first date

    @property
    def quotes(self) -> Table:
        return Table(self.part, "quotes")


@dataclass(frozen=True)
class Market:
    """The blocks hold more than the selected quotes, where fits or parity need them."""

    inputs: Inputs
    calendar: Calendar
    blocks: list[CleanBlock]
    history: History
    chains: dict[str, int]  # checksums by date, of all that its fit reads
    dropped: Counter[str]

    def covering(self, first: str, last: str) -> list[CleanBlock]:
        return [b for b in self.blocks if b.dates[0] <= last and b.dates[-1] >= first]


def clean(
    study: Study,
    calendar: Calendar,
    series: list[tuple[str, Part]],
    pieces: list[Table],
    facts: DateFacts,
    known_before: dict[str, str],
    yields: Yields,
) -> Output:
    """The summary has the block's counts, checksums and findings, and the next block's `yields`."""
    readings = {role: reading_in(part, calendar) for role, part in series}
    state = MarketState(study, readings, calendar)
    dates, unknown = np.array(list(known_before.items()), "datetime64[s]").T
    batches = [piece.read() for piece in pieces]
    batches = [taken(b, (dates[0] <= b["date"]) & (b["date"] <= dates[-1])) for b in batches]
    repeats, dropped = Counter[str](), Counter[str]()
    distinct = quote_table(batches, repeats, facts, calendar)
    quotes = state.with_index(distinct, dropped)
    strikes = [(quotes["strike"] / quotes["spot"]).median(), len(quotes)]
    prices = price_check.findings(quotes, study.quotes)
    quotes = quotes.assign(known_before=unknown[dates.searchsorted(quotes["date"].to_numpy())])
    quotes, yields = state.with_carry(quotes, dropped, yields)
    history = {
        role: date_checksums(quotes[["date", *names]].astype(dict.fromkeys(names, "f4")), names)
        for role, names in _ROUNDED.items()
    }
    summary = {
        "repeats": repeats,
        "dropped": dropped,
        "strikes": strikes,
        "prices": prices,
        "yields": yields,
        "history": {"quotes": date_checksums(distinct, PLAIN)} | history,
        "chains": date_checksums(quotes, _READ_BY_A_FIT) if study.calibrates else {},
        "counts": {f"{day:%Y-%m-%d}": n for day, n in quotes.groupby("date").size().items()},
        "index_dates": day_names(quotes["index_date"].iloc[first_rows(quotes["date"])]),
    }
    return Output(summary, _tables(quotes, study.data.zero_dividend))


def implied_yields(*arguments: Any) -> Output:
    """The yields that a block hands on depend on no earlier block, so they are found first."""
    return Output(clean(*arguments).summary["yields"])


CLEAN = Stage("Clean", "clean", clean, version=1, unit="blocks")
YIELDS = Stage("Clean", "yields", implied_yields, version=1, unit="blocks")


def as_frame(table: Columns) -> pd.DataFrame:
    """A clean block's quotes, in order of date and contract."""
    kind = pd.Categorical.from_codes(table["put"].view(np.int8), ["call", "put"])
    return pd.DataFrame({k: v for k, v in table.items() if k != "put"} | {"kind": kind}, copy=False)


def as_table(quotes: pd.DataFrame) -> Columns:
    table = {str(name): column.to_numpy() for name, column in quotes.items() if name != "kind"}
    return table | {"put": (quotes["kind"] == "put").to_numpy()}


def _tables(quotes: pd.DataFrame, zero_dividend: bool) -> Iterator[tuple[str, Columns]]:
    """`basis` is the log of the forward of put-call parity, over the one that a band may know."""
    if quotes.empty:
        return
    known = as_bands_know(quotes, zero_dividend)
    basis = (known["dividend"] - parity_yields(known)) * known["maturity"]
    yield from with_sample(as_table(quotes.assign(basis=basis)))


def with_sample(quotes: Columns) -> Iterator[tuple[str, Columns]]:
    """A part's tables: the quotes, and the sample that bands learn from if that is smaller."""
    yield "quotes", quotes
    if (rows := sample_of(quotes["date"])).size < quotes["date"].size:
        yield "sample", taken(quotes, rows)


def sample_in(part: Part) -> Columns:
    return part.table("sample" if "sample" in part.checksums else "quotes")


async def clean_blocks(graph: Graph, study: Study, inputs: Inputs) -> Market:
    reading = inputs.readings["quotes"]
    counts = sum(map(Counter, inputs.counts.values()), Counter[str]())
    calendar, reader = reading.calendar, QuoteReader(study.quotes, reading.calendar)
    reader.underlying.seen = inputs.underlyings
    facts, dates = reader.finish(reading, inputs.tally), sorted(counts)
    history: History = {role: task.value.summary["history"] for role, task in inputs.series.items()}
    known_before = first_unknown_dates(dates, list(history.get("index", ())), study.data.quote_lag)
    validity = [task.value.summary["validity"] for task in inputs.series.values()]
    settings, plain = (_identity(study), calendar.checksum, validity), study.without_tables()

    sources = []
    for days in (dates[block] for block in split(counts[date] for date in dates)):
        pieces = [p for month in dict.fromkeys(d[:7] for d in days) for p in inputs.pieces[month]]
        own = facts.of(days[0], days[-1]), {day: known_before[day] for day in days}
        past = [up_to(days[-1], checksums) for checksums in history.values()]
        key = digest(settings, own, past, [piece.source.checksums[piece.name] for piece in pieces])
        sources.append((days[0], key, (plain, calendar, [*inputs.series.items()], pieces, *own)))
    handed_on = []
    if study.data.by_parity or inputs.has_forwards:
        handed_on = [graph.task(YIELDS, day, [key], *given, {}) for day, key, given in sources[:-1]]
    graph.start(*handed_on)
    tasks, yields = [], Yields()
    for n, (day, key, given) in enumerate(sources):
        tasks.append(graph.task(CLEAN, day, [key, yields], *given, yields))
        if n < len(handed_on):
            yields = yields | (await graph.value(handed_on[n])).summary
            yields = dict(list(yields.items())[-study.data.quote_lag - 1 :])
    await graph.ended(*tasks)

    summaries = [task.value.summary for task in tasks]
    dropped = sum((Counter(each["repeats"]) for each in summaries), reading.dropped)
    for role in ("quotes", "market", *(history.keys() & _ROUNDED)):  # as far as quotes use them
        history[role] = {k: v for each in summaries for k, v in each["history"][role].items()}
    if not (history["quotes"] and inputs.extent):
        raise explain_empty(dropped, inputs.extent) or no_usable_row(dropped)
    dropped = sum((Counter(each["dropped"]) for each in summaries), dropped)
    _check_quotes(study, summaries, reading.warnings)
    blocks = [
        CleanBlock(task.value, digest(task.value.checksums), days, known_before[days[0]])
        for task in tasks
        if (days := list(task.value.summary["counts"]))
    ]
    if not blocks:
        series = {role: reading_in(task.value, calendar) for role, task in inputs.series.items()}
        state = MarketState(study, series, calendar)
        raise state.why_none_is_left(f"{dates[0]} to {dates[-1]}", dropped)
    chains = {date: value for each in summaries for date, value in each["chains"].items()}
    return Market(inputs, calendar, blocks, history, chains, dropped)


def market_of(study: Study, calendar: Calendar, folder: Location) -> Market:
    """Read and clean in this process, into the cache of `folder`."""

    async def read_and_clean(graph: Graph) -> Market:
        return await clean_blocks(graph, study, await read_inputs(graph, study, calendar, {}))

    runner = Runner(WorkersOnDemand(study.cluster, folder))
    runner.workers.is_local = True
    return runner.run(read_and_clean(Graph(runner, Cache(folder), Progress(is_shown=False))))


def _identity(study: Study) -> list[object]:
    """The settings that bear on the blocks."""
    sections = ("data.", "market.", *(f"{role}." for role in FORMS))
    keys = {key: value for key, value in study.identity.items() if key.startswith(sections)}
    return [keys, study.calibrates, study.model.has_jumps, study.measures_variance_error]


def _check_quotes(study: Study, summaries: list[Any], warnings: list[str]) -> None:
    """Refuse strikes in the wrong units, and add other doubts to the `warnings`."""
    if known := [each["strikes"] for each in summaries if each["strikes"][1]]:
        medians, counts = np.transpose(known)
        price_check.check_strikes(np.quantile(medians, 0.5, weights=counts, method="inverted_cdf"))
    if study.quotes.check_prices:
        found = [price_check.Finding(*finding) for each in summaries for finding in each["prices"]]
        warnings += price_check.verdict(found)
