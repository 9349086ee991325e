"""DeMix-Q's consensus: the library's ions, and the unidentified features that runs have in common.

Tables of features and of entries have ``mz`` (calibrated), ``charge``, ``faims_volts`` and ``seconds`` (aligned).
"""

import numpy as np
import polars as pl

from iontrace.backends.protocol import Ints
from iontrace.identity.donors import RunFit
from iontrace.identity.neighbours import owned
from iontrace.signal.features import detect_features
from iontrace.signal.matching import Places, match
from iontrace.signal.peaks import describe_peaks
from iontrace.signal.xics import IndexedRun

LINKING_SECONDS = 180.0
PLACE = ("mz", "charge", "faims_volts", "seconds")


def free_features(voltages: list[IndexedRun], fit: RunFit, owners: pl.DataFrame) -> pl.DataFrame:
    """A run's features, less those that are the peak of an identified ion."""
    parts = []
    for run in voltages:
        targets, peaks = detect_features(run, fit.calibration)
        values = describe_peaks(run, peaks, targets)
        columns = {"mz": targets.mz, "charge": targets.charge, "apex_scan": peaks.apex_scan, **values}
        true_mz = targets.mz / (1 + 1e-6 * (fit.calibration.error_ppm(targets) - values["mass_error_ppm"]))
        parts.append(pl.DataFrame(columns).with_columns(true_mz=true_mz, faims_volts=run.faims_volts, mobility=np.nan))
    features = pl.concat(parts)
    features = features.filter(~owned(features, owners, fit.calibration.tolerance_ppm, 0))
    return features.with_columns(mz="true_mz", seconds=fit.warp.to_reference(features["apex_rt_seconds"].to_numpy()))


def link(features: pl.DataFrame, entries: pl.DataFrame, allowed: Ints, ppm: float) -> tuple[Ints, Ints]:
    """Pair features one to one with some of the entries."""
    both = pl.concat([features.select(PLACE), entries[allowed].select(PLACE)], how="vertical_relaxed")
    kind = both.select(pl.struct("charge", "faims_volts").rank("dense")).to_series().to_numpy()
    places = Places(both["mz"].to_numpy(), kind, both["seconds"].to_numpy())
    of_features = places.take(slice(features.height))
    of_entries = places.take(slice(features.height, None))
    feature, entry = match(of_features, of_entries, ppm, LINKING_SECONDS)
    return feature, allowed[entry]


def build_consensus(
    ions: pl.DataFrame, runs: list[tuple[pl.DataFrame, Ints, int]], n_fractions: int, ppm: float
) -> tuple[pl.DataFrame, Ints]:
    """Link the free features of some runs, each given with its identified ions and its fraction.

    Returns the entries, ions first, and in how many runs of each fraction each was found. An unidentified feature
    stays if two runs have it, and lies at their mean.
    """
    entries = ions.select(PLACE)
    counts = np.zeros((ions.height, n_fractions), np.int64)
    for features, identified, fraction in runs:
        feature, entry = link(features, entries, np.setdiff1d(np.arange(entries.height), identified), ppm)
        counts[np.r_[entry, identified], fraction] += 1
        share = np.where(entry < ions.height, 0, 1 / counts[entry].sum(axis=1))
        for name in ("mz", "seconds"):
            values = entries[name].to_numpy().copy()
            values[entry] += share * (features[name].to_numpy()[feature] - values[entry])
            entries = entries.with_columns(pl.Series(name, values))
        fresh = features[np.setdiff1d(np.arange(features.height), feature)].select(PLACE)
        entries = pl.concat([entries, fresh], how="vertical_relaxed")
        counts = np.r_[counts, np.tile(np.arange(n_fractions) == fraction, (fresh.height, 1))]
    unidentified = ions.height + np.flatnonzero(counts[ions.height :].sum(axis=1) >= min(len(runs), 2))
    kept = np.r_[
        np.arange(ions.height), unidentified[np.argsort(entries["mz"].to_numpy()[unidentified], kind="stable")]
    ]
    return entries[kept], counts[kept]
