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
    keys, protein, level = _ions(rng, n_ions)
    samples = _names("sample_", np.arange(n_samples), n_samples)
    n_rows, step = 0, max(1, _BLOCK_CELLS // n_ions)
    with Path(path).open("wb") as stream:
        stream.write(b"protein\tion\tsample\tintensity\n")
        for start in range(0, n_samples, step):
            n_now = min(step, n_samples - start)
            change = _normal(rng, _CHANGE, n_now, protein[-1] + 1) + _normal(rng, _LOADING, n_now, 1)
            intensity = _measure(rng, change.take(protein, axis=1) + level, full_digits)
            sample, ion = np.nonzero(~np.isnan(intensity))
            rows = keys[ion].with_columns(sample=samples.gather(start + sample), intensity=intensity[sample, ion])
            rows.write_csv(stream, separator="\t", include_header=False)
            n_rows += rows.height
    return n_rows


def _ion_blocks(n_samples: int, n_ions: int, seed: int, full_digits: bool) -> Iterator[tuple[pl.DataFrame, np.ndarray]]:
    """The names of some ions, and their intensities by ion and sample."""
    rng = np.random.default_rng(seed)
    keys, protein, level = _ions(rng, n_ions)
    loading, change = _normal(rng, _LOADING, 1, n_samples), _normal(rng, _CHANGE, 1, n_samples)
    step = max(1, _BLOCK_CELLS // n_samples)
    for start in range(0, n_ions, step):
        # Row 0 is the last protein of the block before, which may go on in this one.
        row = protein[start : start + step] - protein[max(0, start - 1)]
        change = np.r_[change[-1:], _normal(rng, _CHANGE, row[-1], n_samples)]
        log2 = change[row] + loading + level[start : start + step, None]
        yield keys[start : start + step], _measure(rng, log2, full_digits)


def _ions(rng: np.random.Generator, n_ions: int) -> tuple[pl.DataFrame, np.ndarray, np.ndarray]:
    """Each ion's names, the number of its protein, and its mean log2 intensity."""
    n_proteins = max(1, n_ions // 8)
    weight = rng.lognormal(0, 1, n_proteins)
    further = rng.choice(n_proteins, n_ions - n_proteins, p=weight / weight.sum())
    protein = np.sort(np.r_[np.arange(n_proteins), further])
    keys = pl.DataFrame({"protein": _names("P", protein, n_proteins), "ion": _names("ion", np.arange(n_ions), n_ions)})
    return keys, protein, rng.normal(_MEAN, _PROTEIN, n_proteins)[protein] + rng.normal(0, _ION, n_ions)


def _measure(rng: np.random.Generator, log2: np.ndarray, full_digits: bool) -> np.ndarray:
    log2 = log2 + _normal(rng, _NOISE, *log2.shape)
    intensity = np.where(log2 + _normal(rng, _DETECTION, *log2.shape) > _LIMIT, np.exp2(log2), np.nan)
    return intensity if full_digits else intensity.astype(np.float32)


def _normal(rng: np.random.Generator, spread: float, *shape: int) -> np.ndarray:
    return spread * rng.standard_normal(shape, np.float32)


def _names(prefix: str, numbers: np.ndarray, count: int) -> pl.Series:
    return prefix + pl.Series(numbers).cast(pl.String).str.zfill(len(str(count - 1)))
