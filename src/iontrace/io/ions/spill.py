"""A cube in one scratch file: a row of float32 values for each sample, with a checksum for each row."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import google_crc32c
import numpy as np
from numpy.typing import NDArray

from iontrace.io.scratch import damaged

_NAME = "intensity.f32"


class Spill(NamedTuple):
    n_ions: int
    #: The CRC-32C of each sample.
    checksums: NDArray[np.uint32]


def write_spill(
    folder: Path, shape: tuple[int, int], strips: Iterable[tuple[NDArray[np.int64], NDArray[np.float32]]]
) -> Spill:
    """Each strip has the places of some samples, and their rows."""
    checksums = np.zeros(shape[0], np.uint32)
    with (folder / _NAME).open("wb") as stream:
        for samples, intensity in strips:
            checksums[samples] = _checksums(intensity)
            starts = [0, *(np.flatnonzero(np.diff(samples) != 1) + 1).tolist()]
            for start, stop in zip(starts, [*starts[1:], len(samples)], strict=True):
                stream.seek(int(samples[start]) * shape[1] * intensity.itemsize)
                stream.write(intensity[start:stop].data)
    return Spill(shape[1], checksums)


def read_spill(folder: Path, spill: Spill, samples: slice) -> NDArray[np.float32]:
    """The intensities of a range of samples, by sample and ion, with NaN for missing."""
    start, stop, step = samples.indices(len(spill.checksums))
    if step != 1:
        raise ValueError(f"The samples must be contiguous, not {samples}.")
    intensity = np.empty((max(0, stop - start), spill.n_ions), np.float32)
    path = folder / _NAME
    row_bytes = spill.n_ions * intensity.itemsize
    if not path.is_file() or path.stat().st_size != len(spill.checksums) * row_bytes:
        raise damaged(path)
    with path.open("rb") as stream:
        stream.seek(start * row_bytes)
        n_bytes = stream.readinto(intensity.reshape(-1).data)
    if n_bytes != intensity.nbytes or not np.array_equal(_checksums(intensity), spill.checksums[start:stop]):
        raise damaged(path)
    return intensity


def _checksums(intensity: NDArray[np.float32]) -> list[int]:
    return [google_crc32c.value(row) for row in intensity.view(np.uint8)]
