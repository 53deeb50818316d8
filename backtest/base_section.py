"""What the sections of a study have in common, and the messages for their wrong keys."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field, StrictInt, ValidationError
from pydantic_core import ErrorDetails

from backtest.errors import InputError

Count = Annotated[StrictInt, Field(ge=0)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, arbitrary_types_allowed=True)


@contextmanager
def explained(prefix: str, *section: str) -> Iterator[None]:
    """Turn a mistake in the keys, ours or pydantic's, into an `InputError` with this prefix."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{prefix}{error}") from None
    except ValidationError as error:
        first = error.errors()[0]
        key = ".".join(map(str, (*section, *first["loc"])[:2]))
        raise InputError(prefix + _explain(key, first)) from None


def _explain(key: str, error: ErrorDetails) -> str:
    if error["type"] == "value_error":
        return f"{key}: {error['ctx']['error']}".removeprefix(": ")
    if error["type"].startswith("date"):
        return f"{key} is {error['input']!r}, which is not a date. Write YYYY-MM-DD."
    if key == "select.days":
        return f"{key} is wrong. Give two whole numbers, as in days = [30, 365]."
    if key.endswith(".kinds"):
        return f'{key} is wrong. Give both codes, as in kinds = {{ call = "1", put = "0" }}.'
    if error["type"] == "missing":
        return f"{key} is missing. The section [data] must name the files index and quotes."
    return f"{key} is {error['input']!r}. {error['msg'].replace('Input', 'It', 1)}."
