"""Small results on disk: a task's receipt, or what a cohort has learned.

A record is a line of JSON, then the bytes of its arrays and tables, then a CRC-32C of both. Unlike a pickle, reading
one runs no code, so a result from someone else is safe to open.
"""

import io
import json
from collections.abc import Mapping
from pathlib import Path, PurePath
from typing import Any

import google_crc32c
import numpy as np
import polars as pl
import xarray as xr

from iontrace.notes import Note
from iontrace.store.files import atomic_write
from iontrace.store.tags import class_of, tag_of
from iontrace.store.tiles import DAMAGE, damaged


def save_record(path: Path, value: Any) -> None:
    with atomic_write(path) as draft:
        draft.write_bytes(pack(value))


def load_record(path: Path) -> Any:
    try:
        return unpack(path.read_bytes())
    except (*DAMAGE, pl.exceptions.PolarsError) as error:
        raise damaged(path, error) from None


def pack(value: Any) -> bytes:
    """Of plain values, arrays, data frames, datasets and the named tuples of ``tags``, nested in any way."""
    payload = io.BytesIO()
    data = json.dumps(_encode(value, payload), separators=(",", ":")).encode() + b"\n" + payload.getvalue()
    return data + google_crc32c.value(data).to_bytes(4, "little")


def unpack(data: bytes) -> Any:
    if google_crc32c.value(data[:-4]).to_bytes(4, "little") != data[-4:]:
        raise ValueError("its checksum is wrong")
    end = data.index(b"\n")
    return _decode(json.loads(data[:end]), memoryview(data)[end + 1 :])


def _encode(value: Any, payload: io.BytesIO) -> Any:
    def each(values: Any) -> list[Any]:
        return [_encode(one, payload) for one in values]

    start = payload.tell()
    match value:
        case np.ndarray() if value.dtype == object:
            return {"texts": value.tolist()}
        case np.ndarray() | np.generic():
            payload.write(value.tobytes())
            kind = "array" if isinstance(value, np.ndarray) else "scalar"
            return {kind: [value.dtype.str, value.shape, start, payload.tell()]}
        case Note():
            return {"note": value.as_data()}
        case None | bool() | int() | float() | str():
            return value
        case PurePath():
            return {"path": str(value)}
        case pl.DataFrame():
            table = io.BytesIO()
            value.write_ipc(table, compression="lz4")
            return {"table": [start, start + payload.write(table.getvalue())]}
        case xr.Dataset():
            return {"dataset": each([_as_tuples(value), _as_tuples(value.coords), value.attrs])}
        case tuple() if hasattr(value, "_fields"):
            return {"named": [tag_of(type(value)), dict(zip(value._fields, each(value), strict=True))]}
        case tuple():
            return {"tuple": each(value)}
        case list():
            return each(value)
        case dict():
            return {"dict": [each(value), each(value.values())]}
    raise TypeError(f"a {type(value).__name__} cannot be stored")


def _as_tuples(arrays: Mapping[Any, xr.DataArray]) -> dict[Any, tuple[Any, ...]]:
    """In the form that ``xarray.Dataset`` takes."""
    return {name: (array.dims, array.values, array.attrs) for name, array in arrays.items()}


def _decode(node: Any, payload: memoryview) -> Any:
    if isinstance(node, list):
        return [_decode(one, payload) for one in node]
    if not isinstance(node, dict):
        return node
    ((kind, parts),) = node.items()
    match kind:
        case "texts":
            return np.array(parts, dtype=object)
        case "array" | "scalar":
            dtype, shape, start, stop = parts
            array = np.frombuffer(payload[start:stop], dtype).reshape(shape).copy()
            return array if kind == "array" else array[()]
        case "note":
            return Note(*parts)
        case "path":
            return Path(parts)
        case "table":
            return pl.read_ipc(io.BytesIO(payload[parts[0] : parts[1]]))
        case "dataset":
            return xr.Dataset(*_decode(parts, payload))
        case "named":
            return class_of(parts[0])(**{field: _decode(one, payload) for field, one in parts[1].items()})
        case "tuple":
            return tuple(_decode(parts, payload))
        case "dict":
            return dict(zip(*_decode(parts, payload), strict=True))
    raise ValueError(f"{kind!r} is no kind of value")
