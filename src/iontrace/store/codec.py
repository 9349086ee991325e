"""The bytes of one chunk or tile: a Blosc frame, and then its CRC-32C.

A frame says by itself whether it is compressed. So values that hardly compress, such as the intensities of a dense
cube, are stored as they are, and any reader of zarr still opens them.
"""

import struct
from collections.abc import Iterator
from itertools import accumulate, groupby, pairwise
from typing import Any, Final

import google_crc32c
import numpy as np
from numcodecs import blosc
from numpy.typing import NDArray

COMPRESSOR: Final = "lz4"
LEVEL = 5
#: Compression must save this share of the bytes. It costs more time than reading them does.
_LEAST_SAVING = 0.2
#: After a chunk that did not compress, this many are stored as they are before the next trial.
_UNTRIED_CHUNKS = 15
#: The versions of Blosc's format and of the codec's, flags, item size, and the plain, block and frame sizes.
_HEADER = struct.Struct("<BBBBIII")
_IS_PLAIN = 0x02
_CRC_BYTES = 4
#: The CRC-32C of any bytes that end in their own.
_RESIDUE = 0x48674BC7


class Encoder:
    """For a series of like chunks."""

    def __init__(self) -> None:
        self._n_untried = 0

    def encode(self, values: NDArray[Any]) -> list[Any]:
        """The parts of a contiguous chunk's bytes. One may be ``values`` itself."""
        if self._n_untried:
            self._n_untried -= 1
        else:
            # Small counts differ only in their lowest bits. LZ4 is slow on those bytes, and fast on their bits apart.
            shuffle = blosc.BITSHUFFLE if values.dtype == np.uint16 else blosc.SHUFFLE
            frame = blosc.compress(values, COMPRESSOR.encode(), LEVEL, shuffle)
            if len(frame) <= (1 - _LEAST_SAVING) * values.nbytes:
                return with_checksum(frame)
            self._n_untried = _UNTRIED_CHUNKS
        size = values.nbytes
        header = _HEADER.pack(2, 1, _IS_PLAIN, values.itemsize, size, size, size + _HEADER.size)
        return with_checksum(header, values.reshape(-1).view(np.uint8))


def with_checksum(*parts: Any) -> list[Any]:
    crc = 0
    for part in parts:
        crc = google_crc32c.extend(crc, part)
    return [*parts, crc.to_bytes(_CRC_BYTES, "little")]


def check(data: NDArray[np.uint8]) -> None:
    """Of bytes that end in their checksum. Damage raises ``ValueError``."""
    if google_crc32c.value(data) != _RESIDUE:
        raise ValueError("a checksum is wrong")


def decode(data: NDArray[np.uint8], room: NDArray[Any]) -> NDArray[Any]:
    """Values of the shape and type of ``room``. Compressed ones are put there, and others are a view of ``data``."""
    if is_plain(data, room):
        return np.ndarray(room.shape, room.dtype, data, _HEADER.size)
    blosc.decompress(data, room)
    return room


def decode_series(data: NDArray[np.uint8], sizes: list[int], room: NDArray[Any]) -> Iterator[NDArray[Any]]:
    """As ``decode``, for chunks that lie end to end. They come in stacks, and those that are not compressed in one."""
    chunks = [data[start:end] for start, end in pairwise(accumulate(sizes, initial=0))]
    start = 0
    for (are_plain, size), alike in groupby(chunks, lambda chunk: (is_plain(chunk, room), chunk.size)):
        series = list(alike)
        if are_plain:
            yield np.ndarray((len(series), *room.shape), room.dtype, data, start + _HEADER.size, (size, *room.strides))
        else:
            for chunk in series:
                blosc.decompress(chunk, room)
                yield room[None]
        start += len(series) * size


def plain_bytes(room: NDArray[Any]) -> int:
    """The size of a chunk like this if it is not compressed."""
    return _HEADER.size + room.nbytes + _CRC_BYTES


def values_in(frames: Any, dtype: np.dtype[Any]) -> Any:
    """A view of the values of plain chunks, whose bytes lie along the last axis of a contiguous array."""
    return frames.view(dtype)[..., _HEADER.size // dtype.itemsize : -_CRC_BYTES // dtype.itemsize]


def is_plain(data: NDArray[np.uint8], room: NDArray[Any]) -> bool:
    """Checks the chunk too."""
    check(data)
    if data.size < _HEADER.size:
        raise ValueError("a chunk is cut short")
    _, _, flags, _, n_bytes, _, _ = _HEADER.unpack_from(data)  # type: ignore[arg-type]
    is_marked = bool(flags & _IS_PLAIN)
    if n_bytes != room.nbytes or (is_marked and data.size != plain_bytes(room)):
        raise ValueError("a chunk has the wrong size")
    return is_marked
