"""`results.zarr` as files: an array for each column, in chunks of a fixed number of rows.

The chunks and their metadata are encoded here, and not by zarr, for two reasons. They are a frozen
format, which must not follow zarr's defaults; and a run touches tens of thousands of them, at a
twentieth of zarr's cost for each. Columns are raw here: dates are days since 1970, and kinds codes.
"""

import json
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numcodecs import VLenUTF8, Zstd
from numpy.typing import NDArray

from backtest.store.location import Location
from backtest.variables import LABELS, Variable

CHUNK_ROWS = 16_384
_DATES = ("date", "expiry")
_KINDS = np.array(["", "call", "put"], object)
_KIND_BYTES = ((b"\4\0\0\0call", b"C"), (b"\3\0\0\0put", b"P"), (b"\0\0\0\0", b"-"))
_TYPES = {"date": "int32", "expiry": "int32", "kind": "int8", "status": "int8"}
_ZSTD = Zstd(level=-1)  # entropy coding would save a twentieth of the size, at six times the cost
_NAN = "AAAAAAAA+H8="  # as xarray writes a fill value


def blank(name: str, count: int) -> NDArray[Any]:
    """What a chunk that was never written reads as."""
    if name.endswith("_checksum"):  # of the formats 1 and 2
        return np.zeros(count, "uint64")
    return np.zeros(count, _TYPES[name]) if name in _TYPES else np.full(count, np.nan)


def to_raw(name: str, values: Any) -> NDArray[Any]:
    if name in _DATES:
        return np.asarray(values).astype("datetime64[D]").astype("int32")
    if name == "kind":
        return np.select([values == "call", values == "put"], [1, 2]).astype("int8")
    return np.ascontiguousarray(values, _TYPES.get(name, float))


def from_raw(name: str, values: NDArray[Any]) -> NDArray[Any]:
    if name in _DATES:
        return values.astype("datetime64[D]").astype("datetime64[ns]")
    return _KINDS[values] if name == "kind" else values


def chunks_of(rows: slice) -> range:
    return range(rows.start // CHUNK_ROWS, -(-rows.stop // CHUNK_ROWS))


def chunk_name(name: str, number: int) -> str:
    return f"{name}/c/{number}"


def read_rows(store: Location, name: str, rows: slice) -> NDArray[Any]:
    """Unchecked. What is missing or cannot be decoded is blank."""
    return read_noting_losses(store, name, rows)[0]


def read_noting_losses(store: Location, name: str, rows: slice) -> tuple[NDArray[Any], set[int]]:
    """`read_rows`, and the numbers of the chunks that it had to leave blank."""
    numbers, start, lost = chunks_of(rows), rows.start % CHUNK_ROWS, set()
    values = np.empty((len(numbers), CHUNK_ROWS), blank(name, 0).dtype)
    for number, chunk in zip(numbers, values, strict=True):
        try:
            _decode(store.read(chunk_name(name, number)) or b"", name, chunk)
        except (RuntimeError, ValueError, MemoryError):
            chunk[:] = blank(name, 1)
            lost.add(number)
    return values.ravel()[start : start + rows.stop - rows.start], lost


def read_chunk(store: Location, name: str, number: int) -> NDArray[Any]:
    return read_rows(store, name, slice(number * CHUNK_ROWS, (number + 1) * CHUNK_ROWS))


def _decode(content: bytes, name: str, out: NDArray[Any]) -> None:
    if not content:
        raise ValueError("the chunk is missing")
    if name == "kind":
        out[:] = _kind_codes(content)
    else:
        _ZSTD.decode(content, out=out)


@lru_cache(maxsize=2)  # the tasks of neighbouring dates read the same chunk
def _kind_codes(content: bytes) -> NDArray[np.int8]:
    """Decode a chunk of `kind`, without making a string for each row.

    It holds the number of rows, and then each row's length and text. The numbers take four bytes.
    """
    rows = bytes(_ZSTD.decode(content))[4:]
    for stored, code in _KIND_BYTES:
        rows = rows.replace(stored, code)
    if len(rows) != CHUNK_ROWS or rows.strip(b"-CP"):
        raise ValueError("the chunk does not hold kinds")
    return np.frombuffer(rows.translate(bytes.maketrans(b"-CP", b"\0\1\2")), np.int8)


def write_chunk(store: Location, name: str, number: int, values: NDArray[Any]) -> None:
    content = _encoded_kinds(values) if name == "kind" else encoded(values)
    (store / chunk_name(name, number)).unsynced.write(content)


def _encoded_kinds(codes: NDArray[np.int8]) -> bytes:
    """The inverse of `_kind_codes`."""
    rows = codes.tobytes().translate(bytes.maketrans(b"\0\1\2", b"-CP"))
    for stored, code in _KIND_BYTES:
        rows = rows.replace(code, stored)
    return bytes(_ZSTD.encode(codes.size.to_bytes(4, "little") + rows))


def encoded(values: NDArray[Any]) -> bytes:
    """A chunk of numbers or of text."""
    return bytes(_ZSTD.encode(VLenUTF8().encode(values) if values.dtype == object else values))


def metadata(
    variables: Mapping[str, Variable], size: int, attrs: Mapping[str, Any]
) -> dict[str, bytes]:
    """The files `zarr.json` with which xarray opens the store."""
    arrays = {name: _array(name, variable, size) for name, variable in variables.items()}
    return metadata_files(arrays, attrs)


def metadata_files(arrays: Mapping[str, Any], attrs: Mapping[str, Any]) -> dict[str, bytes]:
    consolidated = {"kind": "inline", "must_understand": False, "metadata": arrays}
    root = group(attrs) | {"consolidated_metadata": consolidated}
    documents = {f"{name}/zarr.json": array for name, array in arrays.items()} | {"zarr.json": root}
    return {name: json.dumps(content, indent=2).encode() for name, content in documents.items()}


def group(attrs: Mapping[str, Any]) -> dict[str, Any]:
    return {"attributes": dict(attrs), "zarr_format": 3, "node_type": "group"}


def _array(name: str, variable: Variable, size: int) -> dict[str, Any]:
    attributes = variable.attributes
    if name not in LABELS:
        attributes["coordinates"] = " ".join(LABELS)
    if name in _DATES:
        attributes |= {"units": "days since 1970-01-01", "calendar": "proleptic_gregorian"}
    data_type = "string" if name == "kind" else _TYPES.get(name, "float64")
    return array_metadata({"quote": size}, [CHUNK_ROWS], data_type, attributes)


def array_metadata(
    sizes: Mapping[Any, int], chunk: Sequence[int], data_type: str, attributes: Mapping[str, Any]
) -> dict[str, Any]:
    fill: object = 0
    codec = {"name": "bytes", "configuration": {"endian": "little"}}
    if data_type == "string":
        fill, codec = "", {"name": "vlen-utf8", "configuration": {}}
    elif data_type == "float64":
        fill, attributes = "NaN", {**attributes, "_FillValue": _NAN}
    return {
        "shape": list(sizes.values()),
        "data_type": data_type,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(chunk)}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": fill,
        "codecs": [codec, {"name": "zstd", "configuration": {"level": 0, "checksum": False}}],
        "attributes": attributes,
        "dimension_names": list(sizes),
        "zarr_format": 3,
        "node_type": "array",
    }
