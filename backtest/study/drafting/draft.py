"""Work out a study from files alone, and try it as far as that takes no cluster."""

import tempfile
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from backtest.blocks import day_names
from backtest.errors import InputError
from backtest.estimation.smiles import FEWEST_EXPIRIES, FEWEST_QUOTES, Smiles, Unusable
from backtest.market.calendars import WEEKDAYS
from backtest.market.dates import need_date
from backtest.market.folders import names_the_underlying
from backtest.market.forms import IndexForm
from backtest.market.recognition import Recognised, recognise
from backtest.market.roles import FORMS
from backtest.market.sources import files
from backtest.messages import counted
from backtest.store.location import Location
from backtest.study.index_estimates import estimate_ends, estimates_at, measured
from backtest.study.inputs.carry import parity_yields
from backtest.study.inputs.study_calendar import study_calendar
from backtest.study.settings.loading import load_form, load_study
from backtest.study.settings.sections import ModelSection
from backtest.study.tasks.clean import Market, as_frame, market_of
from backtest.study.tasks.fit import chains_to_fit
from backtest.study.tasks.read import reading_in

_LEAST_PAIRED = 0.9  # of the quotes, on an expiry that has a forward by parity
_MOST_SPOT_GAP = 0.05


@dataclass
class Draft:
    """`said` tells how the files were understood, and `missing` what the study still needs."""

    sections: dict[str, dict[str, Any]] = field(default_factory=lambda: defaultdict(dict))
    said: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    missing: list[str] = field(default_factory=list)


def draft_study(paths: Sequence[Path], calendar: str | None) -> Draft:
    draft = Draft()
    first = _assign(paths, draft)
    sections = draft.sections
    if calendar:
        sections["market"]["calendar"] = calendar
    _choose_symbols(first, draft)
    sections["select"]["contracts"] = "all"
    sections["model"]["source"] = "quotes"
    sections["uncertainty"] |= {"level": 0.95, "adapt": True}
    sections["solver"]["engine"] = "pde"
    if "quotes" not in first:
        draft.missing.append("No file holds option quotes. Set data.quotes to their files.")
        return draft
    with tempfile.TemporaryDirectory() as folder:
        try:
            market = _tried(draft, first.get("index"), Location.of(folder))
        except InputError as error:
            draft.missing.append(str(error))
            _choose_carry(draft, set(first["quotes"].head.used), None)
        else:
            draft.warnings += [w for each in market.inputs.readings.values() for w in each.warnings]
            last = as_frame(market.blocks[-1].quotes.read())
            quotes = market.inputs.readings["quotes"]
            _choose_carry(draft, set(quotes.columns), last, "underlying" in quotes.price_units)
            _choose_model(draft, market, last)
    return draft


def _assign(paths: Sequence[Path], draft: Draft) -> dict[str, Recognised]:
    """Fill in [data], and return each role's first file. A folder of one role is named whole."""
    first: dict[str, Recognised] = {}
    named: dict[str, list[Path]] = defaultdict(list)
    for path in paths:
        below, used = files(path, "data"), defaultdict[str, list[Path]](list)
        for file in below:
            try:
                found = recognise(file)
                used[_role_of(found, first)].append(file)
            except InputError as error:
                draft.warnings.append(f"{error} It is left out.")
        for role, members in used.items():
            named[role] += _named_whole(path, members)
    for role in filter(named.get, FORMS):
        places = list(dict.fromkeys(named[role]))
        draft.sections["data"][role] = places if len(places) > 1 else places[0]
        more = f" and {len(places) - 1:,} more" if len(places) > 1 else ""
        draft.said.append(f"{role.title()}: {places[0]}{more}")
    return first


def _role_of(found: Recognised, first: dict[str, Recognised]) -> str:
    """Two files of the index, the rates or the dividends must be parts of one series."""
    head = found.head
    if not found.role:
        raise InputError(
            f"{head.name} is not known by its columns ({head.listing()}) as quotes, an index, "
            "rates or dividends."
        )
    earlier = first.setdefault(found.role, found).head
    if found.role != "quotes" and head is not earlier:
        is_alike = set(head.headers) & set(earlier.headers) != set()
        starts = [table.cells[need_date(table)].astype(str) for table in (head, earlier)]
        if not is_alike or starts[0].isin(starts[1]).any():
            raise InputError(f"{head.name} is a second source of the {found.role}.")
    return found.role


def _named_whole(path: Path, members: list[Path]) -> list[Path]:
    """The folder or pattern that holds just these files, so that later ones count too."""
    below = (folder for folder in reversed(members[0].parents) if path in folder.parents)
    for place in (path, *below):
        if files(place, "data") == members and (place is path or len(members) > 1):
            return [place]
    return members


def _choose_symbols(first: dict[str, Recognised], draft: Draft) -> None:
    """Where the quotes start with one underlying, any others are left out.

    Among folders that are named for their underlyings, the first is no likelier than the rest.
    """
    names = first["quotes"].symbols() if "quotes" in first else set()
    if len(names) == 1:
        symbol = min(names).upper()
        if not names_the_underlying(first["quotes"].head):
            draft.sections["quotes"]["symbol"] = symbol
        if "index" in first and names <= first["index"].symbols():
            draft.sections["index"]["symbol"] = symbol


def _tried(draft: Draft, index: Recognised | None, folder: Location) -> Market:
    """Read the draft's files. A missing rate or dividend yield is taken as 0."""
    sections = draft.sections

    def attempt() -> Market:
        study = load_study(sections | {"data": {"rates": 0.0, "dividends": 0.0} | sections["data"]})
        calendar = study_calendar(study)
        if calendar is not WEEKDAYS:
            sections["market"]["calendar"] = calendar.name
        return market_of(study, calendar, folder)

    if index and not index.measures_variance:
        sections["index"]["estimator"] = "squared_return"
        with suppress(InputError):
            return attempt()
        del sections["index"]["estimator"]  # intraday closes need none
    return attempt()


def _choose_carry(
    draft: Draft, columns: set[str], last: pd.DataFrame | None, in_coin: bool = False
) -> None:
    """Prices in coin take their rate from their forwards, or from put-call parity."""
    data = draft.sections["data"]
    if "rates" not in data and "rate" not in columns and not (in_coin and "dividends" not in data):
        draft.missing.append(
            "No file holds interest rates. Set data.rates to a file, or to a number such as 0.03."
        )
    if "dividends" in data or columns & {"dividend", "forward"}:
        return
    if last is None or parity_yields(last).notna().mean() >= _LEAST_PAIRED:
        data["dividends"] = "parity"
    else:
        draft.missing.append(
            "No file holds dividend yields, and too few calls and puts share a strike for put-call "
            "parity to give them. Set data.dividends to a file, or to a number such as 0.02."
        )


def _choose_model(draft: Draft, market: Market, last: pd.DataFrame) -> None:
    """Calibrate where the chains allow it, and otherwise estimate from the index."""
    counts = [n for block in market.blocks for n in block.part.summary["counts"].values()]
    dates, quotes, extent = len(counts), sum(counts), market.inputs.extent
    assert extent
    draft.said.append(
        f"{counted(quotes, 'quote')} on {counted(dates, 'date')}, {extent.first} to {extent.last}."
    )
    draft.said += [f"Left out, {count:,}: {reason}." for reason, count in market.dropped.items()]
    draft.warnings += [
        note for note in market.inputs.readings["quotes"].notes if "quotes.symbol" in note
    ]
    if last["spot_gap"].median() > _MOST_SPOT_GAP:
        draft.warnings.append("The quotes' spot is far from the index's close. Check data.index.")
    if "calendar" not in draft.sections["market"]:
        draft.said.append("No symbol shows the market. Set market.calendar to know its holidays.")
    if _can_calibrate(market, before=extent.last):
        return
    why = (
        f"To calibrate, a date before the last needs {FEWEST_QUOTES} quotes near the money on "
        f"{FEWEST_EXPIRIES} expiries, and none has them."
    )
    if "index" not in draft.sections["data"]:
        draft.missing.append(f"{why} Give more quotes, or set data.index to the index's history.")
        return
    draft.sections["model"]["source"] = "index"
    keys, calendar = ModelSection(), market.calendar
    form = load_form("index", draft.sections["index"])
    assert isinstance(form, IndexForm)
    index = measured(
        reading_in(market.inputs.series["index"].value, calendar), form, has_jumps=False
    )
    ends = estimate_ends(keys, day_names(last["index_date"][-1:]), calendar)
    (estimate,) = estimates_at(keys, index, ends, calendar).values()
    if estimate["message"]:
        draft.missing.append(f"{why} {estimate['message']} Or give the parameters in [model].")


def _can_calibrate(market: Market, before: str) -> bool:
    """Whether some date `before` this one has enough quotes for a first fit."""
    for block in market.blocks:
        for date, quoted in chains_to_fit(as_frame(block.quotes.read()), None).items():
            with suppress(Unusable):
                if str(date) < before and Smiles.of(*quoted).has_term_structure:
                    return True
    return False
