"""Names for the array types in annotations, and tables of arrays."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Singles: TypeAlias = NDArray[np.float32]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
Complexes: TypeAlias = NDArray[np.complex128]
Columns: TypeAlias = dict[str, NDArray[Any]]  # a table, or any arrays, by name

# Simulated paths as a run stores them: [step, path] under each variable's name.
Record: TypeAlias = dict[str, Singles]


def taken(table: Columns, rows: Ints | Bools | slice) -> Columns:
    return {name: values[rows] for name, values in table.items()}


def concatenated(tables: Sequence[Columns]) -> Columns:
    """With the columns of the first."""
    if len(tables) == 1:
        return tables[0]
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
