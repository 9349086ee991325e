"""Simulated ion intensities: about 8 ions a protein, unevenly spread; 30% missing, mostly among the weak."""

from statistics import NormalDist

import numpy as np
import polars as pl
import xarray as xr

import iontrace as it
from iontrace.schema import CUBE

#: Standard deviations in log2.
_PROTEIN, _ION, LOADING, CHANGE, _NOISE, _DETECTION = 2, 1.5, 0.5, 0.5, 0.25, 3
_MEAN = 22
_LIMIT = NormalDist(_MEAN, float(np.linalg.norm([_PROTEIN, _ION, LOADING, CHANGE, _NOISE, _DETECTION]))).inv_cdf(0.3)


class SimulatedCube:
    """Reads as a sample × ion matrix of any size. Each sample is drawn when it is read, from a seed of its own."""

    def __init__(self, n_samples: int, n_ions: int, seed: int = 0) -> None:
        self.shape, self._seed = (n_samples, n_ions), seed
        keys, self._protein, level = draw_ions(np.random.default_rng(seed), n_ions)
        self._level = level.astype(np.float32)
        self.labels = CUBE.build(None, **keys.to_dict(), sample=numbered("sample_", np.arange(n_samples), 10**6))

    def log2_proteins(self, sample: int) -> np.ndarray:
        """The truth: each protein's change in a sample, without its loading."""
        return normal(self._generator(sample), CHANGE, self._protein[-1] + 1)

    def __getitem__(self, region: tuple[slice, slice]) -> np.ndarray:
        samples = range(self.shape[0])[region[0]]
        block = np.empty((len(samples), self.shape[1]), np.float32)
        for row, sample in zip(block, samples, strict=True):
            rng = self._generator(sample)
            change = normal(rng, CHANGE, self._protein[-1] + 1) + normal(rng, LOADING, 1)
            row[:] = measure(rng, change[self._protein] + self._level, full_digits=False)
        return block[:, region[1]]

    def _generator(self, sample: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, 1, sample])


def simulated_cube(n_samples: int, n_ions: int, seed: int = 0) -> xr.Dataset:
    """In memory."""
    cube = SimulatedCube(n_samples, n_ions, seed)
    return it.make_cube(cube[slice(None), slice(None)], protein=cube.labels["protein"])


def draw_ions(rng: np.random.Generator, n_ions: int) -> tuple[pl.DataFrame, np.ndarray, np.ndarray]:
    """Each ion's names, the number of its protein, and its mean log2 intensity."""
    n_proteins = max(1, n_ions // 8)
    weight = rng.lognormal(0, 1, n_proteins)
    further = rng.choice(n_proteins, n_ions - n_proteins, p=weight / weight.sum())
    protein = np.sort(np.r_[np.arange(n_proteins), further])
    keys = pl.DataFrame(
        {"protein": numbered("P", protein, n_proteins), "ion": numbered("ion", np.arange(n_ions), n_ions)}
    )
    return keys, protein, rng.normal(_MEAN, _PROTEIN, n_proteins)[protein] + rng.normal(0, _ION, n_ions)


def measure(rng: np.random.Generator, log2: np.ndarray, full_digits: bool) -> np.ndarray:
    log2 = log2 + normal(rng, _NOISE, *log2.shape)
    intensity = np.where(log2 + normal(rng, _DETECTION, *log2.shape) > _LIMIT, np.exp2(log2), np.nan)
    return intensity if full_digits else intensity.astype(np.float32)


def normal(rng: np.random.Generator, spread: float, *shape: int) -> np.ndarray:
    return spread * rng.standard_normal(shape, np.float32)


def numbered(prefix: str, numbers: np.ndarray, count: int) -> pl.Series:
    return prefix + pl.Series(numbers).cast(pl.String).str.zfill(len(str(count - 1)))
