"""The index: `date close rv`, where rv is one day's realised variance."""

import pandas as pd

from backtest.errors import InputError
from backtest.market import cells
from backtest.market.files import DATE_NAMES, Source, Table, open_table

# A median day beyond these, 0.5% and 100% volatility a year, means other units.
_PLAUSIBLE_RV = (1e-7, 1 / 252)


def read_index(source: Source) -> pd.DataFrame:
    """A plain table, or one index of the Oxford-Man realized library, version 0.2."""
    table = open_table(source, "index")
    date = table.need(*DATE_NAMES)
    prefix = _oxford_man_prefix(table)
    columns = {
        "close": table.need("close", f"{prefix}closeprice"),
        "rv": table.need("rv", f"{prefix}rv"),
    }
    values = {}
    for name, column in columns.items():
        found = cells.numbers(table, column)
        if (bad := found < 0).any():
            table.refuse(column, bad, "which is negative. Mend or empty the cell.")
        values[name] = found.where(found > 0)  # 0 stands for missing

    typical = values["rv"].median()
    if pd.isna(typical):
        raise InputError(f"{table.name} has no realised variance in {columns['rv']!r}. Fill it in.")
    if not _PLAUSIBLE_RV[0] < typical < _PLAUSIBLE_RV[1]:
        raise InputError(
            f"{table.name}: the median of {columns['rv']!r} is {typical:.3g}. Give the variance of "
            "one day's log return (about 0.0001), not a volatility, percent or a yearly figure."
        )
    return cells.dated(table, date, values)


def _oxford_man_prefix(table: Table) -> str:
    names = [
        str(name).removesuffix("closeprice")
        for name in table.cells
        if str(name).endswith("_closeprice")
    ]
    if len(names) > 1:
        raise InputError(f"{table.name} holds {len(names)} indices. Keep the columns of one.")
    return names[0] if names else ""
