"""The stages of ``run`` that read spectra: measure identified ions, align the runs, write the evidence."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
import xarray as xr

from iontrace.backends import get_backend
from iontrace.backends.protocol import Floats, Ints
from iontrace.errors import InputError, listing
from iontrace.identity.frames import measure_frames
from iontrace.identity.identified import measure_identified
from iontrace.identity.placement import place_psms
from iontrace.pipeline.job import Job
from iontrace.pipeline.maps import stored_map
from iontrace.pipeline.psm_stage import PsmSource
from iontrace.schema import Origin
from iontrace.settings import RunSettings
from iontrace.signal.alignment import CONSENSUS_RUNS, Anchors, Consensus, Warp
from iontrace.signal.calibration import Calibration
from iontrace.signal.xics import IndexedRun
from iontrace.store.maps import load_map
from iontrace.store.tiles import Matrix

#: An ion's reference time is the median over the runs where it is most intense, up to this many.
DONORS_PER_ION = 9
_PLACED = pl.Schema({"ion": pl.Int64(), "rt_seconds": pl.Float64(), "q_value": pl.Float64()})


class Run(NamedTuple):
    number: int
    name: str
    source: Path
    map_file: Path
    psm_sources: list[PsmSource]


class Survey(NamedTuple):
    """What the first pass learns about a run."""

    calibration: Calibration
    n_scans: int
    n_centroided: int
    n_psms: int
    n_unplaced: int
    n_ions: int
    n_anchors: int
    scans_ignored: bool


@dataclass(frozen=True)
class Batch:
    """The runs of one shard of the evidence. Their identified peaks are staged in one file."""

    runs: list[Run]
    peaks_file: Path

    def peaks(self, run: Run) -> pl.DataFrame:
        return pl.scan_parquet(self.peaks_file, glob=False).filter(pl.col("run") == run.number).drop("run").collect()


def survey_runs(job: Job, batches: list[Batch], library: xr.Dataset, settings: RunSettings) -> list[Survey]:
    task = partial(_survey_batch, library, settings, job.backend.name)
    return [survey for surveys in job.executor.map("Measuring runs", task, batches) for survey in surveys]


def align_runs(job: Job, batches: list[Batch], surveys: list[Survey], n_ions: int) -> tuple[list[Warp], Floats]:
    """Return each run's warp, and each ion's reference time."""
    runs = [(batch, run) for batch in batches for run in batch.runs]
    richest = np.argsort([-survey.n_anchors for survey in surveys], kind="stable")[:CONSENSUS_RUNS]
    consensus = Consensus({int(at): _anchors(runs[at][0].peaks(runs[at][1])) for at in richest}, n_ions)
    warps, donors = job.executor.fold("Aligning runs", partial(_align_batch, consensus), batches, _merge_alignments)

    # A PSM's time, or a peak cut off by the end of a run, counts only for an ion that has nothing better.
    donors = donors.filter(pl.col("is_anchor") | ~pl.col("is_anchor").any().over("ion"))
    medians = donors.group_by("ion").agg(pl.col("seconds").median())
    reference = np.full(n_ions, np.nan)
    reference[medians["ion"].to_numpy()] = medians["seconds"].to_numpy()
    return warps, reference


def write_evidence(
    job: Job,
    batches: list[Batch],
    library: xr.Dataset,
    models: list[tuple[Calibration, Warp]],
    outputs: dict[str, Matrix],
    settings: RunSettings,
) -> Ints:
    """Fill the evidence, and return each run's count of cells by origin."""
    items = [(batch, [models[run.number] for run in batch.runs]) for batch in batches]
    task = partial(_evidence_batch, library, outputs, settings, job.backend.name)
    label = "Storing evidence" if settings.transfer == "off" else "Transferring"
    return np.concatenate(job.executor.map(label, task, items))


def _survey_batch(library: xr.Dataset, settings: RunSettings, backend: str, batch: Batch) -> list[Survey]:
    ions = pl.DataFrame({"peptide": library["peptide"].values.tolist(), "charge": library["charge"].values})
    ions = ions.cast({"charge": pl.Int64}).with_columns(ion=pl.int_range(pl.len()))
    surveys, peaks = [], []
    for run in batch.runs:
        lcms = stored_map(run.source, run.map_file)
        _refuse_interleaved(lcms, run)
        parts, scans_ignored = [pl.DataFrame(schema=_PLACED)], False
        for source in run.psm_sources:
            psms = source.of_run(run.number)
            placed = place_psms(psms, lcms, str(source.original), run.name)
            psms = psms.with_columns(rt_seconds=placed.seconds).join(ions, on=["peptide", "charge"])
            parts.append(psms.select(_PLACED.names()))
            scans_ignored |= placed.scans_ignored
        psms = pl.concat(parts)
        usable = psms.filter(pl.col("rt_seconds").is_finite())
        indexed = IndexedRun(lcms, get_backend(backend))
        calibration, found = measure_identified(indexed, library, usable, settings.tolerance_ppm)
        peaks.append(found.with_columns(run=run.number))
        surveys.append(
            Survey(
                calibration,
                n_scans=lcms.sizes["scan"],
                n_centroided=lcms.attrs["centroided_scans"],
                n_psms=usable.height,
                n_unplaced=psms.height - usable.height,
                n_ions=found.height,
                n_anchors=int(found["is_anchor"].sum()),
                scans_ignored=scans_ignored,
            )
        )
    pl.concat(peaks).write_parquet(batch.peaks_file, row_group_size=1 << 16)
    return surveys


def _refuse_interleaved(lcms: xr.Dataset, run: Run) -> None:
    volts = np.unique(lcms["faims_volts"].values)
    if volts.size > 1:
        raise InputError(
            f"{run.source}: the MS1 scans alternate between FAIMS voltages ({listing(volts)}), which would cut "
            "every peak to pieces. Split the file by voltage, and quantify each voltage on its own."
        )


def _anchors(peaks: pl.DataFrame) -> Anchors:
    anchors = peaks.filter("is_anchor")
    return Anchors(anchors["ion"].to_numpy(), anchors["seconds"].to_numpy())


def _align_batch(consensus: Consensus, batch: Batch) -> tuple[list[Warp], pl.DataFrame]:
    warps, donors = [], []
    for run in batch.runs:
        peaks = batch.peaks(run)
        warps.append(consensus.warp(run.number, _anchors(peaks)))
        aligned = warps[-1].to_reference(peaks["seconds"].to_numpy())
        donors.append(peaks.select("ion", "is_anchor", pl.col("area").fill_nan(0), seconds=pl.Series(aligned)))
    return warps, _best_donors(donors)


def _merge_alignments(
    first: tuple[list[Warp], pl.DataFrame], second: tuple[list[Warp], pl.DataFrame]
) -> tuple[list[Warp], pl.DataFrame]:
    return first[0] + second[0], _best_donors([first[1], second[1]])


def _best_donors(donors: list[pl.DataFrame]) -> pl.DataFrame:
    ranked = pl.concat(donors).sort("is_anchor", "area", "seconds", descending=True)
    return ranked.filter(pl.int_range(pl.len()).over("ion") < DONORS_PER_ION)


def _evidence_batch(
    library: xr.Dataset,
    outputs: dict[str, Matrix],
    settings: RunSettings,
    backend: str,
    item: tuple[Batch, list[tuple[Calibration, Warp]]],
) -> Ints:
    batch, models = item
    shape = (len(batch.runs), library.sizes["ion"])
    blocks = {
        name: np.full(shape, Origin.NOT_IDENTIFIED if name == "origin" else np.nan, matrix.dtype)
        for name, matrix in outputs.items()
    }
    for row, (run, (calibration, warp)) in enumerate(zip(batch.runs, models, strict=True)):
        cells = batch.peaks(run)
        if settings.transfer == "frames":
            indexed = IndexedRun(load_map(run.map_file), get_backend(backend))
            cells = measure_frames(indexed, library, cells, calibration, warp, settings)
        for name in blocks.keys() & cells.columns:
            blocks[name][row, cells["ion"].to_numpy()] = cells[name].to_numpy()
    for name, block in blocks.items():
        outputs[name][slice(batch.runs[0].number, batch.runs[-1].number + 1), slice(None)] = block
    return np.array([np.bincount(origins, minlength=len(Origin)) for origins in blocks["origin"]])
