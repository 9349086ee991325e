"""Simulated chimeric fragment scans: two or three peptides in each isolation window, with the MS1 scans before."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from iontrace.backends.protocol import Floats, Ints
from iontrace.io.spectra.writer import Precursor, Spectrum, write_mzml
from iontrace.simulate import molecules
from iontrace.simulate.molecules import ISOTOPE_STEP, PROTON

_POOL = 20_000
_TOP_N = 10
_SURVEY_PEAKS = 1300
_NOISE_PEAKS = 40
#: Intensities are in units of the detection limit.
_MEDIAN_Y = 6.0
#: The scatter of m/z, of a strong peak and of one at the limit.
_SCATTER_PPM = (1.0, 3.0)


class _Pool(NamedTuple):
    """Ions, in order of m/z."""

    codes: molecules.Codes
    charge: Ints
    mz: Floats


def simulate_mixtures(path: Path, n_scans: int, window_th: float, seed: int = 0) -> pl.DataFrame:
    """Write the run, and return each precursor's ``scan``, ``peptide``, ``mz``, ``charge``, ``is_primary``, and the
    ``n_pairs`` of which both fragments were recorded.
    """
    rng = np.random.default_rng(seed)
    truth = list[tuple[int, int, bool, int]]()
    codes = molecules.random_peptides(_POOL, rng)
    mass = molecules.masses(codes)
    charge = np.clip(molecules.basic_sites(codes), np.ceil(mass / 1100), mass // 450).astype(np.int64).clip(2, 4)
    order = np.argsort(mass / charge)
    pool = _Pool(codes[order], charge[order], (mass / charge + PROTON)[order])
    write_mzml(path, _spectra(pool, n_scans, window_th, rng, truth), description="Simulated, not measured")
    scan, ion, is_primary, n_pairs = map(np.array, zip(*truth, strict=True))
    columns = {"mz": pool.mz[ion], "charge": pool.charge[ion], "is_primary": is_primary, "n_pairs": n_pairs}
    return pl.DataFrame({"scan": scan, "peptide": molecules.proforma(pool.codes[ion]), **columns})


def _spectra(
    pool: _Pool, n_scans: int, window_th: float, rng: np.random.Generator, truth: list[tuple[int, int, bool, int]]
) -> Iterator[Spectrum]:
    number = 0
    for done in range(0, n_scans, _TOP_N):
        mixtures = []
        for primary in rng.integers(_POOL // 50, _POOL - _POOL // 50, min(_TOP_N, n_scans - done)):
            inside = np.arange(*np.searchsorted(pool.mz, pool.mz[primary] + np.array([-0.5, 0.5]) * window_th))
            mixtures.append([primary, *rng.permutation(inside[inside != primary])[: rng.integers(1, 3)]])
        ions = np.r_[np.concatenate(mixtures), rng.integers(0, _POOL, _SURVEY_PEAKS // 3)]
        mz = (pool.mz[ions, None] + np.arange(3) * ISOTOPE_STEP / pool.charge[ions, None]).ravel()
        number += 1
        yield Spectrum(number, number / 10, *_record(mz, 30 * rng.lognormal(0, 1, mz.size), rng)[:2])

        for ions in map(np.array, mixtures):
            number += 1
            amounts = np.r_[1, rng.uniform(0.1, 1, ions.size - 1)]
            parts = [
                _fragments(pool.codes[ion], pool.charge[ion], amount, rng)
                for ion, amount in zip(ions, amounts, strict=True)
            ]
            truth += [(number, ion, ion == ions[0], part[2]) for ion, part in zip(ions, parts, strict=True)]
            # Half of the noise lies where fragments do.
            noise = rng.uniform(100, 1500, _NOISE_PEAKS)
            noise[::2] = noise[::2].round() * 1.0005 + rng.normal(0, 0.03, noise[::2].size)
            mz = np.concatenate([noise, *(part[0] for part in parts)])
            intensity = np.concatenate([1 + rng.exponential(0.7, noise.size), *(part[1] for part in parts)])
            precursor = Precursor(pool.mz[ions[0]] * (1 + rng.normal(0, 1.5e-6)), pool.charge[ions[0]], window_th)
            yield Spectrum(number, number / 10, np.sort(mz), 1000 * intensity[np.argsort(mz)], precursor)


def _fragments(
    codes: molecules.Codes, charge: int, amount: float, rng: np.random.Generator
) -> tuple[Floats, Floats, int]:
    """b and y ions with their isotopes, some doubly charged and some less water."""
    b = np.cumsum(molecules.RESIDUE_MASS[codes[codes > 0]])
    mass = np.r_[b[:-1], b[-1] - b[:-1] + molecules.WATER]
    n_bonds = mass.size // 2
    current = amount * _MEDIAN_Y * np.repeat([0.5, 1], n_bonds) * np.tile(rng.lognormal(0, 0.8, n_bonds), 2)
    current *= rng.lognormal(0, 0.8, mass.size)
    charges = 1 + (rng.random(mass.size) < np.clip(mass / (b[-1] + molecules.WATER) * (charge - 1.6) - 0.2, 0, 0.8))
    losing = np.flatnonzero(rng.random(mass.size) < 0.25)
    mass = np.r_[mass, mass[losing] - molecules.WATER]
    charges = np.r_[charges, charges[losing]]
    current = np.r_[current, 0.4 * current[losing]]
    shares = (mass[:, None] / 1800) ** np.arange(3) / [1, 1, 2]
    places = (mass[:, None] + np.arange(3) * ISOTOPE_STEP) / charges[:, None] + PROTON
    mz, intensity, is_recorded = _record(places.ravel(), (current[:, None] * shares).ravel(), rng)
    return mz, intensity, int(is_recorded[::3][: 2 * n_bonds].reshape(2, -1).all(axis=0).sum())


def _record(mz: Floats, expected: Floats, rng: np.random.Generator) -> tuple[Floats, Floats, np.ndarray]:
    """The peaks above the limit, in order of m/z, and which they are."""
    intensity = expected + np.sqrt(0.12 * expected) * rng.standard_normal(mz.size)
    kept = intensity >= 1
    scatter = np.hypot(_SCATTER_PPM[0], _SCATTER_PPM[1] / np.sqrt(intensity[kept]))
    mz = mz[kept] * (1 + 1e-6 * scatter * rng.standard_normal(scatter.size))
    return np.sort(mz), intensity[kept][np.argsort(mz)], kept
