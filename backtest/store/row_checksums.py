"""A checksum for each row of a table, whose sum is the same in any order. Part of the format."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def row_checksums(columns: Iterable[NDArray[Any]], seed: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Mixes each number's bits as a double into `seed`. All NaNs count as one."""
    mixed = seed
    for column in columns:
        values = column.astype(float)
        values[np.isnan(values)] = np.nan
        mixed = (mixed ^ values.view(np.uint64)) * _GOLDEN + np.uint64(1)
        mixed ^= mixed >> np.uint64(29)
    return mixed
