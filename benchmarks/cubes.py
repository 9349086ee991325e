"""Simulated ion tables."""

import numpy as np
import xarray as xr

import iontrace as it


def simulated_cube(n_samples: int, n_ions: int, seed: int = 0) -> xr.Dataset:
    """About 8 ions a protein, unevenly spread; 30% missing, mostly among the weak; every sample distinct."""
    rng = np.random.default_rng(seed)
    n_proteins = n_ions // 8
    weight = rng.lognormal(0, 1, n_proteins)
    protein = np.sort(
        np.r_[np.arange(n_proteins), rng.choice(n_proteins, n_ions - n_proteins, p=weight / weight.sum())]
    )
    log2 = (
        rng.normal(22, 2, n_proteins) + rng.normal(0, 0.5, (n_samples, n_proteins)) + rng.normal(0, 0.5, (n_samples, 1))
    )
    log2 = log2[:, protein] + rng.normal(0, 1.5, n_ions) + rng.normal(0, 0.25, (n_samples, n_ions))
    visibility = log2 + rng.normal(0, 3, log2.shape)
    intensity = np.exp2(log2) * (visibility > np.quantile(visibility, 0.3))
    return it.make_cube(intensity, protein=[f"P{number:05}" for number in protein])
