"""The first pass over the spectra: store each run's map, calibrate it, and measure its identified ions."""

from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np
import polars as pl
import xarray as xr

from iontrace.identity.identified import measure_identified
from iontrace.identity.placement import place_psms, separation_of_psms
from iontrace.pipeline.cohort import Run, Tracer
from iontrace.pipeline.job import Job
from iontrace.pipeline.maps import stored_map
from iontrace.signal.calibration import Calibration

_PLACED = pl.Schema(
    {"precursor": pl.Int64()} | dict.fromkeys(("rt_seconds", "q_value", "faims_volts", "mobility"), pl.Float64())
)


class Survey(NamedTuple):
    """What the first pass learns about a run. Decoys are not counted."""

    calibration: Calibration
    faims_volts: tuple[float, ...]
    has_mobility: bool
    n_scans: int
    n_centroided: int
    n_psms: int
    n_unplaced: int
    n_ions: int
    n_anchors: int
    scans_ignored: bool


def batches_of(runs: list[Run]) -> list[list[Run]]:
    return [list(batch) for _, batch in groupby(runs, lambda run: run.peaks_file)]


def survey_runs(job: Job, runs: list[Run], library: xr.Dataset, tracer: Tracer) -> list[Survey]:
    batches = job.executor.map("Measuring runs", partial(_survey_batch, library, tracer), batches_of(runs))
    return [survey for surveys in batches for survey in surveys]


def _survey_batch(library: xr.Dataset, tracer: Tracer, batch: list[Run]) -> list[Survey]:
    keys = pl.DataFrame({name: library[name].values.tolist() for name in ("peptide", "charge", "is_decoy")})
    precursors = keys.with_columns(precursor=pl.int_range(pl.len()))
    surveys, peaks = [], []
    for run in batch:
        lcms = stored_map(run.source, run.map_file)
        psms, scans_ignored = _placed_psms(run, lcms, precursors)
        voltages = tracer.by_voltage(lcms)
        known = np.any([voltage.has_voltage(psms["faims_volts"].to_numpy()) for voltage in voltages], axis=0)
        usable = known & np.isfinite(psms["rt_seconds"].to_numpy())
        calibration, found = measure_identified(voltages, library, psms.filter(usable), tracer.settings.tolerance_ppm)
        peaks.append(found.with_columns(run=run.number))
        is_target, targets = (
            ~library["is_decoy"].values[psms["precursor"].to_numpy()],
            found.filter(~pl.col("is_decoy")),
        )
        surveys.append(
            Survey(
                calibration,
                faims_volts=tuple(voltage.faims_volts for voltage in voltages),
                has_mobility="mobility" in lcms,
                n_scans=lcms.sizes["scan"],
                n_centroided=lcms.attrs["centroided_scans"],
                n_psms=int((usable & is_target).sum()),
                n_unplaced=int((~usable & is_target).sum()),
                n_ions=targets.height,
                n_anchors=int(targets["is_anchor"].sum()),
                scans_ignored=scans_ignored,
            )
        )
    pl.concat(peaks).write_parquet(batch[0].peaks_file, row_group_size=1 << 16)
    return surveys


def _placed_psms(run: Run, lcms: xr.Dataset, precursors: pl.DataFrame) -> tuple[pl.DataFrame, bool]:
    parts, scans_ignored = [pl.DataFrame(schema=_PLACED)], False
    for source in run.psm_sources:
        psms = source.of_run(run.number)
        placed = place_psms(psms, lcms, str(source.original), run.name)
        psms = psms.with_columns(rt_seconds=placed.seconds, **separation_of_psms(psms, placed.seconds, lcms))
        parts.append(psms.join(precursors, on=["peptide", "charge", "is_decoy"]).select(_PLACED.names()))
        scans_ignored |= placed.scans_ignored
    return pl.concat(parts), scans_ignored
