"""Simulated ion tables of any size, written to a file block by block.

The data is like that of ``cubes``: about 8 ions a protein, 30% missing, and every sample distinct.
"""

import io
from collections.abc import Iterator
from pathlib import Path
from statistics import NormalDist

import numpy as np
import polars as pl

_BLOCK_CELLS = 1 << 20
#: Standard deviations in log2.
_PROTEIN, _ION, _LOADING, _CHANGE, _NOISE, _DETECTION = 2, 1.5, 0.5, 0.5, 0.25, 3
_MEAN = 22
_LIMIT = NormalDist(_MEAN, float(np.linalg.norm([_PROTEIN, _ION, _LOADING, _CHANGE, _NOISE, _DETECTION]))).inv_cdf(0.3)


def write_wide(path: Path, n_samples: int, n_ions: int, *, seed: int = 0, full_digits: bool = False) -> None:
    """A column per sample. Values have the digits of a float32, or with ``full_digits`` the 17 of a float64."""
    with Path(path).open("wb") as stream:
        stream.write("\t".join(["protein", "ion", *_names("sample_", np.arange(n_samples), n_samples)]).encode())
        for keys, intensity in _blocks(n_samples, n_ions, seed, full_digits):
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
    """The values of ``write_wide``, a row for each that is not missing. Returns the number of rows.

    Within each block of proteins, the rows are in order of sample.
    """
    samples, n_rows = _names("sample_", np.arange(n_samples), n_samples), 0
    with Path(path).open("wb") as stream:
        stream.write(b"protein\tion\tsample\tintensity\n")
        for keys, intensity in _blocks(n_samples, n_ions, seed, full_digits):
            sample, ion = np.nonzero(~np.isnan(intensity.T))
            rows = keys[ion].with_columns(sample=samples.gather(sample), intensity=intensity[ion, sample])
            rows.write_csv(stream, separator="\t", include_header=False)
            n_rows += rows.height
    return n_rows


def _blocks(n_samples: int, n_ions: int, seed: int, full_digits: bool) -> Iterator[tuple[pl.DataFrame, np.ndarray]]:
    """The names of some ions, and their intensities by ion and sample."""
    rng = np.random.default_rng(seed)
    n_proteins = max(1, n_ions // 8)
    weight = rng.lognormal(0, 1, n_proteins)
    further = rng.choice(n_proteins, n_ions - n_proteins, p=weight / weight.sum())
    protein = np.sort(np.r_[np.arange(n_proteins), further])
    level = rng.normal(_MEAN, _PROTEIN, n_proteins)[protein] + rng.normal(0, _ION, n_ions)
    keys = pl.DataFrame({"protein": _names("P", protein, n_proteins), "ion": _names("ion", np.arange(n_ions), n_ions)})

    def normal(spread: float, n_rows: int) -> np.ndarray:
        return spread * rng.standard_normal((n_rows, n_samples), np.float32)

    loading, change = normal(_LOADING, 1), normal(_CHANGE, 1)
    step = max(1, _BLOCK_CELLS // n_samples)
    for start in range(0, n_ions, step):
        # Row 0 is the last protein of the block before, which may go on in this one.
        row = protein[start : start + step] - protein[max(0, start - 1)]
        change = np.r_[change[-1:], normal(_CHANGE, row[-1])]
        log2 = change[row] + loading + normal(_NOISE, row.size) + level[start : start + step, None]
        intensity = np.where(log2 + normal(_DETECTION, row.size) > _LIMIT, np.exp2(log2), np.nan)
        yield keys[start : start + step], intensity if full_digits else intensity.astype(np.float32)


def _names(prefix: str, numbers: np.ndarray, count: int) -> pl.Series:
    return prefix + pl.Series(numbers).cast(pl.String).str.zfill(len(str(count - 1)))
