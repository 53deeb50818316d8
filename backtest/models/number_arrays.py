"""Arguments that may be a number or an array of numbers."""

from collections.abc import Callable
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from backtest.arrays import Floats
from backtest.errors import InputError

Numbers: TypeAlias = Any  # a float or an array of them; a union would burden every user of floats


def is_array(value: object) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def checked_array(name: str, values: object, check: Callable[[str, Any], object]) -> Floats:
    """A copy that cannot be changed. `check` is that of one number, and allows an interval."""
    try:
        given: Any = np.ma.asarray(values)
    except ValueError:
        raise InputError(
            f"{name} has rows of different lengths. Give rows of one length."
        ) from None
    if not given.size:
        raise InputError(f"{name} is empty. Give at least one number.")
    if given.dtype.kind not in "iuf":
        for value in given.ravel():
            if isinstance(value, bool | np.timedelta64) or not isinstance(value, Real):
                raise InputError(f"{name} holds {value!r}. Give finite numbers.")
    array = np.array(given.astype(float).filled(np.nan))
    for extreme in (array.argmin(), array.argmax()):  # either finds a NaN first
        place = ", ".join(map(str, np.unravel_index(extreme, array.shape)))
        check(f"{name}[{place}]" if place else name, float(array.flat[extreme]))
    array.flags.writeable = False
    return array


def hashable(value: Numbers) -> object:
    """Something that is equal for equal numbers, and for equal arrays of one shape."""
    return (value.shape, *value.ravel().tolist()) if is_array(value) else value
