"""Statistics by contract. There are many, so a contract's sums are kept only until it expires."""

import numpy as np
import pandas as pd

from backtest.analysis.groups import CONTRACT_KEYS, contract_labels
from backtest.analysis.sums import value
from backtest.analysis.terms import STATISTICS
from backtest.arrays import Columns, taken

END_OF_RUN = np.datetime64("2262-01-01")  # by which every contract has expired


def expire(tables: list[Columns], date: np.datetime64, bands: list[str]) -> tuple[Columns, Columns]:
    """Add up the `by_contract` of blocks that end on `date`.

    Returns the statistics [band, contract] of the contracts that have expired, with their labels
    under "contract", and the sums of the others.
    """
    tables = [table for table in tables if table]
    terms = tables[0]["terms"]
    keys = {name: np.concatenate([table[name] for table in tables]) for name in CONTRACT_KEYS}
    row = pd.DataFrame(keys).groupby(CONTRACT_KEYS).ngroup().to_numpy()
    total, start = np.zeros((row.max(initial=-1) + 1, terms.size)), 0
    for table in tables:
        stop = start + len(table["sums"])
        total[row[start:stop]] += table["sums"]
        start = stop
    keys = taken(keys, np.unique(row, return_index=True)[1])
    count = keys["expiry"].searchsorted(date, "right")

    sums = dict(zip(terms.tolist(), total[:count].T, strict=True))
    expired = {
        name: np.array([value(statistic, sums, band) for band in bands])
        for name, statistic in STATISTICS.items()
    }
    labels = contract_labels(pd.DataFrame(taken(keys, slice(count))))
    alive = taken(keys | {"sums": total}, slice(count, None)) | {"terms": terms}
    return expired | {"contract": np.array(labels, object)}, alive
