"""Simulated ion tables of any size, written to a file block by block.

The data is like that of ``cubes``: about 8 ions a protein, 30% missing, and every sample distinct.
"""

import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.cubes import CHANGE, LOADING, draw_ions, measure, normal, numbered

_BLOCK_CELLS = 1 << 20


def write_wide(path: Path, n_samples: int, n_ions: int, *, seed: int = 0, full_digits: bool = False) -> None:
    """A column per sample. Values have the digits of a float32, or with ``full_digits`` the 17 of a float64."""
    with Path(path).open("wb") as stream:
        stream.write("\t".join(["protein", "ion", *numbered("sample_", np.arange(n_samples), n_samples)]).encode())
        for keys, intensity in _ion_blocks(n_samples, n_ions, seed, full_digits):
            # As one column, because polars is slow with many.
            cells = io.BytesIO()
            column = pl.Series(intensity.ravel(), nan_to_null=True)
            column.to_frame().write_csv(cells, include_header=False, line_terminator="\t", quote_style="never")
            text = cells.getbuffer()
            ends = np.flatnonzero(np.frombuffer(text, np.uint8) == ord("\t"))[n_samples - 1 :: n_samples]
            for (protein, ion), start, end in zip(keys.iter_rows(), np.r_[0, ends[:-1] + 1], ends, strict=True):
                stream.write(f"\n{protein}\t{ion}\t".encode() + text[start:end])
        stream.write(b"\n")


def write_long(path: Path, n_samples: int, n_ions: int, *, seed: int = 0, full_digits: bool = False) -> int:
    """A row for each value that is not missing, sample by sample as search engines write. Returns the rows."""
    rng = np.random.default_rng(seed)
    keys, protein, level = draw_ions(rng, n_ions)
    samples = numbered("sample_", np.arange(n_samples), n_samples)
    n_rows, step = 0, max(1, _BLOCK_CELLS // n_ions)
    with Path(path).open("wb") as stream:
        stream.write(b"protein\tion\tsample\tintensity\n")
        for start in range(0, n_samples, step):
            n_now = min(step, n_samples - start)
            change = normal(rng, CHANGE, n_now, protein[-1] + 1) + normal(rng, LOADING, n_now, 1)
            intensity = measure(rng, change.take(protein, axis=1) + level, full_digits)
            sample, ion = np.nonzero(~np.isnan(intensity))
            rows = keys[ion].with_columns(sample=samples.gather(start + sample), intensity=intensity[sample, ion])
            rows.write_csv(stream, separator="\t", include_header=False)
            n_rows += rows.height
    return n_rows


def _ion_blocks(n_samples: int, n_ions: int, seed: int, full_digits: bool) -> Iterator[tuple[pl.DataFrame, np.ndarray]]:
    """The names of some ions, and their intensities by ion and sample."""
    rng = np.random.default_rng(seed)
    keys, protein, level = draw_ions(rng, n_ions)
    loading, change = normal(rng, LOADING, 1, n_samples), normal(rng, CHANGE, 1, n_samples)
    step = max(1, _BLOCK_CELLS // n_samples)
    for start in range(0, n_ions, step):
        # Row 0 is the last protein of the block before, which may go on in this one.
        row = protein[start : start + step] - protein[max(0, start - 1)]
        change = np.r_[change[-1:], normal(rng, CHANGE, row[-1], n_samples)]
        log2 = change[row] + loading + level[start : start + step, None]
        yield keys[start : start + step], measure(rng, log2, full_digits)
