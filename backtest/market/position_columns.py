"""Find the columns of a table of positions, and warn of those that are not read but may matter."""

import difflib
import re
from collections.abc import Iterable
from functools import partial

from backtest.errors import InputError
from backtest.market import cells, contract_names, dates, names
from backtest.market.forms import PositionsForm
from backtest.market.position_cells import PositionsTable, flag
from backtest.market.quote_columns import AMERICAN, MORNING, SYMBOL
from backtest.market.reading import Reading
from backtest.market.table import Check, Table

_BUYS = "buy|bought|bot|long|buy to open|buy to close|bto|btc"
_BUYS += "|买|买入|買|買進|多|多头|权利仓"
_SELLS = "sell|sold|sld|short|sell to open|sell to close|sto|stc|written"
_SELLS += "|卖|卖出|賣|賣出|空|空头|义务仓"
SIDES = dict.fromkeys((*_BUYS.split("|"), "b", "l", "1", "+1"), 1.0)
SIDES |= dict.fromkeys((*_SELLS.split("|"), "s", "-1"), -1.0)
_SIDE_WORDS = [word for word in SIDES if not re.fullmatch(r"[-+]?1|btc", word)]
_MAY_BE_SIDES = ("action", "position", "pos", "type", "transaction", "transactiontype", "tradetype")
_NOT_MARKS = {"price", "px", "cost", "premium", "last", "close", "settle", "bid", "ask"}
_COUNTS = ("lots", "contracts")
_SPELLINGS = {
    name: meaning for meaning, known in names.POSITION_NAMES.items() for name in known.split()
} | {name: name for name in ("expiry", "kind", "strike", "morning", "underlying", "root", "style")}


def kind_codes(form: PositionsForm) -> dict[str, float]:
    """1 for a put, and 0 for a call."""
    codes = dict.fromkeys(names.CALLS, 0.0) | dict.fromkeys(names.PUTS, 1.0)
    if form.kinds:
        call, put = (str(code).strip().lower() for code in (form.kinds.call, form.kinds.put))
        if call in names.PUTS and put in names.CALLS:
            return {code: 1 - value for code, value in codes.items()}
        codes |= {call: 0.0, put: 1.0}
    return codes


def find_columns(table: PositionsTable, form: PositionsForm) -> None:
    """Record the columns in `table.used`."""
    for meaning in form.columns:
        if form.columns[meaning]:
            table.find(meaning)
    for meaning in ("book", "mark", "from", "until"):
        _find_own(table, meaning)
    numeric = partial(cells.holds_numbers, table)
    if not (_find_own(table, "quantity", numeric) or _find_own(table, "quantity")):
        raise InputError(
            f"{table.name} has no column that is recognised as the quantity. The columns are "
            f"{table.listing()}. Add one, or name it with {flag('columns.quantity', 'NAME')}."
        )
    _find_own(table, "multiplier", partial(_applies_to_the_quantity, table))
    _find_terms(table, form)
    _find_side(table)
    _find_settlement(table)


def warn_of_unread(table: PositionsTable, reading: Reading) -> None:
    for column in table.unused():
        header = table.headers[column]
        if not header or not (suspicion := _suspicion(table, column)):
            continue
        meaning, cause = suspicion
        if meaning not in table.form.columns:
            reading.warn(
                f"{table.name}: the column {header!r} is not read{cause}. To read it as "
                f"{meaning!r}, give {flag(f'columns.{meaning}', header)}."
            )


def _suspicion(table: Table, column: str) -> tuple[str, str] | None:
    """The meaning that an unread column may have, and why it matters."""
    plain, words = _plain(table, column), names.words(table.headers[column])
    if meaning := _SPELLINGS.get(plain):
        if meaning in table.used:
            return meaning, f", because {table.headers[table.used[meaning]]!r} is"
        is_the_spot = meaning == "underlying" and cells.holds_numbers(table, column)
        is_in_the_name = meaning == "kind" and "contract" in table.used
        return None if is_the_spot or is_in_the_name else (meaning, "")
    if "mark" not in table.used and _NOT_MARKS & set(words) and "underlying" not in words:
        return "mark", ", because it may be the price of a trade and not a mark"
    if "from" not in table.used and column in table.lookalikes("date"):
        return "from", ", so every row is held on every date, and rows of several dates add up"
    spellings = [name for name in _SPELLINGS if len(name) > 2]
    close = difflib.get_close_matches(plain, spellings, 1, cutoff=0.75)
    for name in [*close, *words]:
        meaning = _SPELLINGS.get(name)
        if meaning and (meaning not in table.used or name in ("qty", "quantity")):
            return meaning, f", though its name is close to {name!r}"
    return None


def _plain(table: Table, column: str) -> str:
    """The name without spaces, punctuation, or a unit in brackets."""
    header = table.headers[column]
    unit = r"(?i)[(\[] *([$€£]|usd|eur|gbp|contracts|lots|units|signed|[ymd/.-]+) *[)\]]"
    return names.normalise(re.sub(unit, "", header)).replace("_", "")


def _find_own(table: Table, meaning: str, where: Check | None = None) -> str | None:
    """By a whole name. Of several, that with the meaning's own name is taken."""
    if meaning in table.form.columns:
        return table.used.get(meaning)
    unused = [column for column in table.unused() if "#" not in column]
    found = [
        column
        for name in names.POSITION_NAMES[meaning].split()
        for column in unused
        if _plain(table, column) == name and (where is None or where(column))
    ]
    if len(found) > 1 and meaning not in ("book", "mark", found[0]):
        raise _in_doubt(table, meaning, found)
    return table.use(meaning, found[0]) if found else None


def _find_shared(table: Table, meaning: str, where: Check | None = None) -> str | None:
    """By the names that quote files use."""
    if meaning in table.form.columns:
        return table.used.get(meaning)
    return table.find(meaning, where=where)


def _in_doubt(table: Table, meaning: str, columns: list[str]) -> InputError:
    first, second = (table.headers[column] for column in columns[:2])
    return InputError(
        f"{table.name}: {first!r} or {second!r} could be the {meaning!r}. Name one, as in "
        f"{flag(f'columns.{meaning}', first)}."
    )


def _applies_to_the_quantity(table: Table, column: str) -> bool:
    """Beside a lot size, a quantity is often in units of the underlying already."""
    quantity = table.used["quantity"]
    if _plain(table, column) == "lotsize":
        return any(count in quantity for count in _COUNTS)
    return "units" not in quantity


def _find_terms(table: Table, form: PositionsForm) -> None:
    checks: dict[str, Check] = {
        "expiry": partial(dates.holds_dates, table),
        "kind": _holds(table, kind_codes(form)),
        "strike": partial(cells.holds_numbers, table),
    }
    if "contract" not in form.columns and (column := contract_names.likeliest_column(table)):
        table.use("contract", column)
    for meaning, check in checks.items():
        if _find_shared(table, meaning, check) or "contract" in table.used:
            continue
        # A column with a usual name is taken whatever it holds, so that a bad cell is named.
        if not (
            table.search(meaning, where=check)
            or table.find(meaning, where=lambda c: not _holds(table, _SIDE_WORDS)(c))
        ):
            _find_bad_names(table, meaning, check)
    if "contract" in table.used:  # a term's own column must agree with the name
        for meaning in checks.keys() & set(table.unused()) - form.columns.keys():
            if not _holds(table, ("option", "future"))(meaning):  # Deribit's kinds
                table.used.setdefault(meaning, meaning)


def _find_bad_names(table: Table, meaning: str, fits: Check) -> None:
    """If no column has any of the terms, one that names any option is taken for the contracts."""
    if not table.used.keys() & {"expiry", "kind", "strike"}:
        for column in table.unused():
            if column == "contract" or any(
                map(contract_names.is_option, cells.words(table, column))
            ):
                table.use("contract", column)
                return
    table.lacks(meaning, fits)


def _find_side(table: Table) -> None:
    """A column that says buy or sell is applied or refused, whatever its name."""
    if "side" in table.form.columns:
        return
    usual, found = names.POSITION_NAMES["side"].split(), []
    for column in table.unused():
        plain, says_sides = _plain(table, column), _says_sides(table, column)
        if plain in usual or (says_sides and plain in _MAY_BE_SIDES):
            if not (
                cells.is_blank(table, column) or _holds(table, names.CALLS + names.PUTS)(column)
            ):
                found.append(column)
        elif says_sides or _mentions_selling(table, column):
            header = table.headers[column] or column
            raise InputError(
                f"{table.name}: {header!r} seems to say which positions are bought and which are "
                f"sold. If it does, give {flag('columns.side', header)}. If the quantities have "
                f"their signs already, give {flag('columns.side', '')}."
            )
    if len(found) > 1:
        raise _in_doubt(table, "side", found)
    if found:
        table.use("side", found[0])


def _says_sides(table: Table, column: str) -> bool:
    letters = set(cells.words(table, column))
    return letters in ({"b", "s"}, {"l", "s"}) or _holds(table, _SIDE_WORDS)(column)


def _mentions_selling(table: Table, column: str) -> bool:
    """As a column does that is called "is short", or that says "Sell Open"."""
    is_flag = _plain(table, column) in ("short", "isshort", "long", "islong", "sell", "sold")
    phrase = r"(buy|sell|bought|sold)[ _].*|(long|short)[ _](call|put)s?"
    return is_flag or cells.mostly(table, phrase, column)


def _find_settlement(table: Table) -> None:
    def is_symbol(column: str) -> bool:
        """A column called "underlying" may hold the spot, or a name such as S&P 500."""
        if "underlying" in column:
            return cells.mostly(table, r".*[^\W\d].*|\d{6}", column)
        return column == "secid" or cells.mostly(table, SYMBOL, column)

    def is_flag(column: str) -> bool:
        """A column called "settlement" may hold prices, or say "cash"."""
        if "settle" in column and not re.search("am|type", column):
            return _holds(table, MORNING)(column) and set(cells.words(table, column)) != {"0"}
        return column == "morning" or _holds(table, MORNING)(column)

    _find_shared(table, "root", is_symbol)
    _find_shared(table, "underlying", is_symbol)
    seeks_root = "root" not in table.used and "root" not in table.form.columns
    if seeks_root and "symbol" in table.unused() and is_symbol("symbol"):
        table.use("root", "symbol")
    _find_shared(table, "morning", is_flag)
    _find_shared(table, "expiry_time", partial(cells.mostly, table, r".*\d:\d\d.*"))
    certain = ("exercise_style", "exercise_type")
    _find_shared(table, "style", lambda c: c in certain or _holds(table, AMERICAN)(c))


def _holds(table: Table, codes: Iterable[str]) -> Check:
    return partial(cells.mostly, table, rf"({'|'.join(map(re.escape, codes))})(\.0)?")
