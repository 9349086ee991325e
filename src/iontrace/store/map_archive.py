"""Writing and reading a whole map's zip file directly.

zarr defines the format, and is the oracle in the tests. Its own code passes every chunk through one event loop, which
all threads share, and copies it several times.
"""

import json
import struct
import zipfile
from functools import cache
from pathlib import Path
from typing import IO, Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from zarr.storage import MemoryStore

from iontrace.schema import MAP, Variable
from iontrace.store.codec import Encoder, decode
from iontrace.store.tiles import create_array

#: A chunk stays in a core's cache while it is checked and decoded.
CHUNK_LENGTH = 1 << 18
_METADATA = "zarr.json"
#: A member's header in a zip file ends with the lengths of its name and of its extra field.
_MEMBER_HEADER = struct.Struct("<26xHH")


def write_archive(path: Path, lcms: xr.Dataset) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(_METADATA, json.dumps({"attributes": lcms.attrs, "zarr_format": 3, "node_type": "group"}))
        for variable in MAP:
            if variable.name in lcms.variables:
                _write_variable(archive, variable, lcms.variables[variable.name].values)


def read_archive(path: Path, variables: list[Variable]) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    """The attributes, and those of the variables that the map has."""
    with path.open("rb") as stream, zipfile.ZipFile(stream) as archive:
        stored_names = {name.partition("/")[0] for name in archive.namelist()}
        arrays = {
            variable.name: _read_variable(archive, stream, variable.name)
            for variable in variables
            if variable.name in stored_names or not variable.optional
        }
        return json.loads(archive.read(_METADATA))["attributes"], arrays


@cache
def _metadata_of(variable: Variable) -> bytes:
    """As zarr writes it, for an array of any length."""
    files: dict[str, Any] = {}
    create_array(MemoryStore(files), variable, (1,), chunks=(1,))
    return bytes(files[f"{variable.name}/{_METADATA}"].to_bytes())


def _write_variable(archive: zipfile.ZipFile, variable: Variable, values: NDArray[Any]) -> None:
    values = np.ascontiguousarray(values, variable.numpy_dtype)
    # The last chunk is stored whole too, so the chunks are evened out.
    n_chunks = -(-values.size // CHUNK_LENGTH)
    length = -(-values.size // n_chunks) if n_chunks else 1
    metadata = json.loads(_metadata_of(variable))
    metadata["shape"] = [values.size]
    metadata["chunk_grid"]["configuration"]["chunk_shape"] = [length]
    archive.writestr(f"{variable.name}/{_METADATA}", json.dumps(metadata))
    encoder = Encoder()
    for number in range(n_chunks):
        chunk = values[number * length : (number + 1) * length]
        if chunk.size < length:
            chunk = np.pad(chunk, (0, length - chunk.size), constant_values=variable.fill)
        with archive.open(f"{variable.name}/c/{number}", "w") as member:
            member.writelines(encoder.encode(chunk))


def _read_variable(archive: zipfile.ZipFile, stream: IO[bytes], name: str) -> NDArray[Any]:
    metadata = json.loads(archive.read(f"{name}/{_METADATA}"))
    (size,) = metadata["shape"]
    (length,) = metadata["chunk_grid"]["configuration"]["chunk_shape"]
    chunks = np.empty((-(-size // length), length), metadata["data_type"])
    for number, chunk in enumerate(chunks):
        # A chunk has a checksum of its own, which is faster than the zip file's.
        member = archive.getinfo(f"{name}/c/{number}")
        stream.seek(member.header_offset)
        stream.seek(sum(_MEMBER_HEADER.unpack(stream.read(_MEMBER_HEADER.size))), 1)
        values = decode(np.frombuffer(stream.read(member.file_size), np.uint8), chunk)
        if values is not chunk:
            chunk[:] = values
    return chunks.reshape(-1)[:size]
