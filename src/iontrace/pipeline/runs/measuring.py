"""The first pass over the maps: calibrate each run, and measure its identified ions."""

from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
import polars as pl
import xarray as xr

from iontrace.identity.alignment import NO_WARP
from iontrace.identity.channels import respell_labelled
from iontrace.identity.donors import RunFit
from iontrace.identity.identified import measure_identified
from iontrace.identity.placement import place_psms, separation_of_psms
from iontrace.pipeline.engine import plan
from iontrace.pipeline.engine.job import Job
from iontrace.pipeline.engine.steps import CacheKey
from iontrace.pipeline.runs.cohort import Run, RunReader, runs_key
from iontrace.pipeline.runs.library import Precursors
from iontrace.signal.calibration import Calibration
from iontrace.signal.maps import scan_counts
from iontrace.store.frames import write_parts
from iontrace.store.layout import fingerprint

_PRECURSOR = ["peptide", "charge", "is_decoy"]
_PLACED = pl.Schema(
    {"precursor": pl.Int64()} | dict.fromkeys(("rt_seconds", "q_value", "faims_volts", "mobility"), pl.Float64())
)


class RunStats(NamedTuple):
    """What the first pass learns about a run. Decoys are not counted."""

    calibration: Calibration
    faims_volts: tuple[float, ...]
    has_mobility: bool
    n_scans: int
    #: What was done to the scans, as ``scan_counts`` gives it.
    scan_counts: dict[str, int]
    n_psms: int
    n_unplaced: int
    #: PSMs of ions that the library lacks.
    n_foreign: int
    n_ions: int
    n_anchors: int
    scans_ignored: bool


def measure_identified_ions(
    job: Job, runs: list[Run], precursors: Precursors, reader: RunReader
) -> tuple[list[Run], list[RunStats], CacheKey]:
    """Returns the runs with their peaks, voltages and calibration."""
    step = job.step(
        "survey",
        **{"the library": precursors.made},
        ppm=reader.settings.tolerance_ppm,
        mobility_window=reader.mobility_window,
        backend=reader.backend,
    )
    batches, keys = [], [runs_key(batch) for batch in plan.batches(runs)]
    for batch, key in zip(plan.batches(runs), keys, strict=True):
        name = (step.folder / f"{key}.peaks").relative_to(reader.store).as_posix()
        batches.append([run._replace(peaks_name=name) for run in batch])
    receipts = step.map(
        "Measuring runs",
        partial(_survey_batch, precursors.library, reader),
        batches,
        keys=keys,
        files=lambda batch: [reader.store / batch[0].peaks_name],
        threads=reader.threads,
    )
    run_stats = list(chain(*receipts))
    runs = [
        run._replace(faims_volts=stats.faims_volts, fit=RunFit(stats.calibration, NO_WARP))
        for run, stats in zip(chain(*batches), run_stats, strict=True)
    ]
    return runs, run_stats, CacheKey(fingerprint(step.made, keys, [(run.number, run.fraction) for run in runs]))


def _survey_batch(library: xr.Dataset, reader: RunReader, batch: list[Run]) -> list[RunStats]:
    keys = pl.DataFrame({name: library[name].values.tolist() for name in ("peptide", "charge", "is_decoy")})
    precursors, run_stats = keys.with_columns(precursor=pl.int_range(pl.len())), []

    def peaks(run: Run) -> tuple[str, pl.DataFrame]:
        stats, found = _survey(run, library, precursors, reader)
        run_stats.append(stats)
        return run.name, found

    write_parts(reader.store / batch[0].peaks_name, map(peaks, batch))
    return run_stats


def _survey(
    run: Run, library: xr.Dataset, precursors: pl.DataFrame, reader: RunReader
) -> tuple[RunStats, pl.DataFrame]:
    lcms, parts, scans_ignored, n_given = reader.load(run), [pl.DataFrame(schema=_PLACED)], False, 0
    for source in run.psms:
        psms = source.read(reader.store)
        if channels := reader.settings.channels:
            psms = psms.with_columns(peptide=respell_labelled(psms["peptide"], channels))
        placed = place_psms(psms, lcms, source.original, run.name)
        psms = psms.with_columns(rt_seconds=placed.seconds, **separation_of_psms(psms, placed.seconds, lcms))
        parts.append(psms.join(precursors, on=_PRECURSOR, maintain_order="left").select(_PLACED.names()))
        scans_ignored, n_given = scans_ignored | placed.scans_ignored, n_given + int((~psms["is_decoy"]).sum())
    psms, voltages = pl.concat(parts), reader.by_voltage(lcms)
    known = np.any([voltage.has_voltage(psms["faims_volts"].to_numpy()) for voltage in voltages], axis=0)
    usable = known & np.isfinite(psms["rt_seconds"].to_numpy())
    calibration, found = measure_identified(voltages, library, psms.filter(usable), reader.settings.tolerance_ppm)
    is_target, targets = ~library["is_decoy"].values[psms["precursor"].to_numpy()], found.filter(~pl.col("is_decoy"))
    stats = RunStats(
        calibration,
        faims_volts=tuple(voltage.faims_volts for voltage in voltages),
        has_mobility="mobility" in lcms,
        n_scans=lcms.sizes["scan"],
        scan_counts=scan_counts(lcms),
        n_psms=int((usable & is_target).sum()),
        n_unplaced=int((~usable & is_target).sum()),
        n_foreign=n_given - int(is_target.sum()),
        n_ions=targets.height,
        n_anchors=int(targets["is_anchor"].sum()),
        scans_ignored=scans_ignored,
    )
    return stats, found
