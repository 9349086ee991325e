"""Small inputs with known answers."""

import numpy as np
import polars as pl
import xarray as xr

from iontrace.schema import MAP

STEP = 1.0033548


def read_tsv(path, separator="\t"):
    return pl.read_csv(path, separator=separator, infer_schema_length=None)


def write_rows(path, *rows):
    path.write_text("".join("\t".join(map(str, row)) + "\n" for row in rows), encoding="utf-8")
    return path


def map_of(scans, rt_seconds):
    """A map from one list of (m/z, intensity) per scan."""
    peaks = np.array([peak for scan in scans for peak in sorted(scan)]).reshape(-1, 2)
    sizes = np.array([len(scan) for scan in scans])
    return MAP.build(
        rt_seconds=np.asarray(rt_seconds, float),
        scan_number=np.arange(len(scans)) * 10 + 1,
        first_peak=np.cumsum(sizes) - sizes,
        n_peaks=sizes,
        faims_volts=np.full(len(scans), np.nan),
        mz=peaks[:, 0],
        intensity=peaks[:, 1],
        ms2_scan_number=np.arange(len(scans)) * 10 + 2,
        ms2_rt_seconds=np.asarray(rt_seconds) + 0.25,
    )


def eluting(ions, rt_seconds):
    """A map of Gaussian peaks. Each ion is (m/z, charge, envelope, apex, sigma, area)."""
    scans = [[] for _ in rt_seconds]
    for mz, charge, envelope, apex, sigma, area in ions:
        current = area * np.exp(-0.5 * ((rt_seconds - apex) / sigma) ** 2) / (sigma * np.sqrt(2 * np.pi))
        for scan in np.flatnonzero(current > 1):
            scans[scan] += [(mz + k * STEP / charge, current[scan] * share) for k, share in enumerate(envelope)]
    return map_of(scans, rt_seconds)


def write_table(path, values, protein, samples=None, ions=None):
    """A wide ion table of some samples and ions. Their names are those that they have in the whole."""
    samples, ions = (
        range(size) if own is None else own for own, size in zip((samples, ions), values.shape, strict=True)
    )
    rows = ([protein[ion], f"i{ion}", *values[samples, ion]] for ion in ions)
    return write_rows(path, ["protein", "ion", *(f"s{sample}" for sample in samples)], *rows)


def ion_table(n_samples, sizes, missing=0.3, seed=0):
    """Intensities as (sample, ion) with 0 for missing, and each ion's protein."""
    rng = np.random.default_rng(seed)
    protein = np.repeat(np.arange(len(sizes)), sizes)
    log2 = rng.normal(20, 0.7, (n_samples, len(sizes)))[:, protein] + rng.normal(0, 2, protein.size)
    log2 += rng.normal(0, 1, (n_samples, 1)) + rng.normal(0, 0.3, log2.shape)
    values = (2**log2 * (rng.random(log2.shape) >= missing)).astype(np.float32)
    return values, [f"P{number:03}" for number in protein]


def proteins_of(log2, **labels):
    """Proteins in float64, from log2 values by sample and protein."""
    names = {
        dim: [f"{dim[0]}{at:04}" for at in range(size)]
        for dim, size in zip(("sample", "protein"), log2.shape, strict=True)
    }
    coords = names | {role: ("sample", own) for role, own in labels.items()}
    return xr.Dataset({"intensity": (("sample", "protein"), 2.0**log2)}, coords)


def write_piped(path, text):
    """Fields are written with | between them, and ¦ is a | within one. The path's suffix may ask for parquet."""
    lines = (line.strip().replace("|", "\t").replace("¦", "|") for line in text.strip().splitlines())
    path.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
    if path.suffix == ".parquet":
        read_tsv(path).write_parquet(path)
    return path


def cells_of(cube):
    """Each value of a cube, by its protein, ion and sample."""
    samples, ions = np.nonzero(cube["intensity"].notnull().values)
    keys = zip(cube["protein"].values[ions], cube["ion"].values[ions], cube["sample"].values[samples], strict=True)
    return dict(zip(keys, cube["intensity"].values[samples, ions].tolist(), strict=True))


def sums_of(cube, protein):
    """The sum of a protein's ions in each sample."""
    values = cube["intensity"].values[:, cube["protein"].values == protein]
    return dict(zip(cube["sample"].values.tolist(), np.nansum(values, axis=1).tolist(), strict=True))
