"""Option quotes: `date expiry morning kind strike bid ask spot rate dividend`.

`expiry` is the day on which the option settles, and `morning` says that it does so at the open.
"""

from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from backtest.arrays import Bools, Columns
from backtest.errors import InputError
from backtest.market import trading_days
from backtest.market.forms import QuotesForm
from backtest.market.parts import open_parts
from backtest.market.quote_layout import QuoteLayout
from backtest.market.reading import Reading
from backtest.market.sources import Source
from backtest.market.symbols import AMERICAN, EUROPEAN, Underlying

CONTRACT = ["expiry", "morning", "kind", "strike"]
_NEEDED = ("date", "expiry", "put", "strike", "bid", "ask")
_UNSET = 1e12  # some feeds write the largest double for no price
_OPTIONAL = ("spot", "rate", "dividend")
_KEPT = (*_NEEDED, *_OPTIONAL, "morning", "second")

Filter = Callable[[Columns], dict[str, Bools]]  # the rows to leave out, by reason


def read_quotes(source: Source, form: QuotesForm) -> Reading:
    """The usable quotes, in order of date and contract, all in memory."""
    reading, reader = Reading(), QuoteReader(form)
    batches = list(reader.batches(source, reading))
    reader.underlying.confirm()
    reading.table = quote_table(batches, reading.dropped)
    return reading


class QuoteReader:
    """Streams one source after another. Earlier ones may settle the underlying and `dayfirst`."""

    def __init__(self, form: QuotesForm) -> None:
        self._form, self.underlying = form, Underlying(form)
        self.dayfirst: bool | None = None

    def batches(
        self, source: Source, reading: Reading, unwanted: Filter | None = None
    ) -> Iterator[Columns]:
        """The usable rows, in the source's order and with any repeats."""
        for part in open_parts(source, self._form):
            layout = QuoteLayout(part, self._form, reading, self.dayfirst)
            rows = (_settled(options, reading) for options in layout.options(self.underlying))
            for batch in _off_the_weekend(rows, reading):
                _mind_style(batch, part.head.name, self.underlying, self._form, reading)
                batch = _without(batch, _faults(batch), reading.dropped)
                if unwanted:
                    batch = _without(batch, unwanted(batch), reading.dropped)
                batch["put"] = batch["put"] == 1
                yield {name: column for name, column in batch.items() if name in _KEPT}
            self.dayfirst = layout.dayfirst


def quote_table(batches: list[Columns], dropped: Counter[str]) -> pd.DataFrame:
    """One row for each date and contract, in order. The batches hold all rows of their dates."""
    quotes = _distinct(joined(batches), dropped)
    kind = pd.Categorical.from_codes(quotes.pop("put").view(np.int8), ["call", "put"])
    missing = dict.fromkeys(_OPTIONAL, np.broadcast_to(np.nan, kind.shape))
    columns = missing | quotes | {"kind": kind}
    order = ["date", *CONTRACT, "bid", "ask", *_OPTIONAL]
    return pd.DataFrame({name: columns[name] for name in order}, copy=False)


def _off_the_weekend(batches: Iterator[Columns], reading: Reading) -> Iterator[Columns]:
    """A table whose rows all have one weekend date is a snapshot of the last trading day."""
    held: list[Columns] = []
    for batch in batches:
        held.append(batch)
        day = held[0]["date"][:1]
        if not (day.size and trading_days.is_weekend(day) and (batch["date"] == day).all()):
            while held:
                yield held.pop(0)
            yield from batches
    for batch in held:
        reading.note("A snapshot from a weekend counts as the last trading day's.")
        yield batch | {"date": trading_days.last_trading_days(batch["date"])}


def _settled(options: pd.DataFrame, reading: Reading) -> Columns:
    """With the day, and the time of day, at which the options settle."""
    batch = {name: column.to_numpy() for name, column in options.items()}
    for name in ("date", "expiry"):
        batch[name] = batch[name].astype("datetime64[s]", copy=False)
    batch["expiry"] = trading_days.last_trading_days(batch["expiry"])
    if "morning_if_monthly" in batch:
        batch["morning"] = batch["morning_if_monthly"] & trading_days.is_monthly_expiry(
            batch["expiry"]
        )
    if batch.setdefault("morning", np.zeros(batch["date"].size, bool)).any():
        reading.note("Options that settle in the morning end at that day's open.")
    return batch


def _mind_style(
    batch: Columns, name: str, underlying: Underlying, form: QuotesForm, reading: Reading
) -> None:
    if "american" in batch:
        american = bool((batch["american"] & ~batch.get("other", np.False_)).any())
    elif not (american := underlying.name in AMERICAN) and underlying.name not in EUROPEAN:
        reading.note("The exercise style is not stated, and is taken to be European.")
    if american and not form.allow_american:
        raise InputError(
            f"{name} holds American options, and the bounds are for European ones. Set "
            "quotes.allow_american = true to treat them as European."
        )
    if american:
        reading.warn("American options are treated as European; early exercise is ignored.")


def _faults(batch: Columns) -> dict[str, Bools]:
    """The reason "" is for blank rows, which are not counted."""
    date, expiry, put, strike, bid, ask = (batch[name] for name in _NEEDED)
    no_date, no_price, never = (
        np.isnat(date),
        ~(np.maximum(bid, ask) < _UNSET),
        np.zeros(date.size, bool),
    )
    return {
        "": no_date & no_price & np.isnan(strike),
        "another underlying": batch.get("other", never),
        "the date or a term is missing": no_date | np.isnat(expiry) | np.isnan(put + strike),
        "the bid or the ask is empty": no_price,
        "the contract is not a standard one": batch.get("adjusted", never),
        "the strike or spot is not positive": (strike <= 0) | (batch.get("spot", strike) <= 0),
        "the ask is zero, or a price negative": (ask <= 0) | (bid < 0),
        "the bid is above the ask": bid > ask,
        "the date is on a weekend": trading_days.is_weekend(date),
        "the option has expired": expiry <= date,
    }


def _without(batch: Columns, reasons: dict[str, Bools], dropped: Counter[str]) -> Columns:
    """Each row counts under its first reason."""
    keep = np.ones(batch["date"].size, bool)
    for reason, bad in reasons.items():
        if count := int(np.count_nonzero(bad & keep)):
            keep &= ~bad
            if reason:
                dropped[reason] += count
    return batch if keep.all() else {name: column[keep] for name, column in batch.items()}


def joined(batches: list[Columns]) -> Columns:
    """Empties the batches as it goes, so that the quotes are held once."""
    sizes = [batch["date"].size for batch in batches]
    return {
        name: np.concatenate(
            [
                b.pop(name) if name in b else np.full(n, np.nan)
                for b, n in zip(batches, sizes, strict=True)
            ]
        )
        for name in dict.fromkeys(name for batch in batches for name in list(batch))
    }


def _distinct(quotes: Columns, dropped: Counter[str]) -> Columns:
    """In order, with one row for each date and contract."""
    key = _sort_key(quotes)
    if not (key[1:] > key[:-1]).all():
        order = (
            np.lexsort((quotes["second"], key))
            if "second" in quotes
            else np.argsort(key, kind="stable")
        )
        key = key[order]
        for name, column in quotes.items():
            quotes[name] = column[order]
    if (repeats := key[1:] == key[:-1]).any():
        rows = np.flatnonzero(np.r_[repeats, False] | np.r_[False, repeats])
        twins = pd.DataFrame(
            {"second": 0} | {name: column[rows] for name, column in quotes.items()}
        )
        reasons = {}
        for reason, bad in _surplus(twins, key[rows]).items():
            reasons[reason] = np.zeros(key.size, bool)
            reasons[reason][rows] = bad
        quotes = _without(quotes, reasons, dropped)
    quotes.pop("second", None)
    return quotes


def _surplus(twins: pd.DataFrame, contract: NDArray[np.int64]) -> dict[str, pd.Series]:
    """Of rows that share their date and contract. If the latest ones differ, none is believed."""
    early = twins["second"] < twins["second"].groupby(contract).transform("max")
    same = twins.duplicated()
    return {
        "an earlier snapshot of the day": early,
        "a repeat of another row": same,
        "one contract has differing rows on one date": (~early & ~same)
        .groupby(contract)
        .transform("sum")
        > 1,
    }


def _sort_key(quotes: Columns) -> NDArray[np.int64]:
    """Date, expiry, morning before evening, calls before puts, and strike, as one number."""
    codes, strikes = pd.factorize(quotes["strike"], sort=True)
    key = trading_days.day_numbers(quotes["date"]) << 18  # more than the days from 1800 to 2200
    key += trading_days.day_numbers(quotes["expiry"] - quotes["date"])
    key <<= 2
    key += 2 * (~quotes["morning"]).view(np.int8) + quotes["put"].view(np.int8)
    key *= strikes.size
    key += codes
    return key
