"""The first pass over the maps: calibrate each run, and store its identified peaks."""

from functools import partial
from itertools import chain

import polars as pl
import xarray as xr

from iontrace.declared import settings_of_step
from iontrace.identity.alignment import NO_WARP
from iontrace.identity.donors import RunFit
from iontrace.identity.measuring import RunStats, measure_run, number_precursors
from iontrace.pipeline.engine import plan
from iontrace.pipeline.engine.job import Job
from iontrace.pipeline.engine.steps import CacheKey
from iontrace.pipeline.runs.cohort import StoredRun, StoredRunReader, runs_key
from iontrace.pipeline.runs.library import Precursors
from iontrace.store.frames import write_parts
from iontrace.store.layout import fingerprint


def measure_identified_ions(
    job: Job, runs: list[StoredRun], precursors: Precursors, reader: StoredRunReader
) -> tuple[list[StoredRun], list[RunStats], CacheKey]:
    """Returns the runs with their peaks, voltages and calibration."""
    step = job.step(
        "survey",
        **{"the library": precursors.made},
        **settings_of_step(reader.settings, "survey"),
        sums_mobility=reader.settings.traced_mobility_window is None,
        backend=reader.backend,
    )
    keys = [runs_key(batch) for batch in plan.batches(runs)]
    batches = []
    for batch, key in zip(plan.batches(runs), keys, strict=True):
        peaks_name = (step.folder / f"{key}.peaks").relative_to(reader.store).as_posix()
        batches.append([run._replace(peaks_name=peaks_name) for run in batch])
    receipts = step.map(
        "Measuring runs",
        partial(_measure_batch, precursors.library, number_precursors(precursors.library), reader),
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
    return (
        runs,
        run_stats,
        CacheKey(fingerprint(step.made, keys, [(run.number, run.fraction, run.group) for run in runs])),
    )


def _measure_batch(
    library: xr.Dataset, precursors: pl.DataFrame, reader: StoredRunReader, batch: list[StoredRun]
) -> list[RunStats]:
    run_stats = []

    def named_peaks(run: StoredRun) -> tuple[str, pl.DataFrame]:
        stats, peaks = measure_run(
            run.name,
            reader.load(run),
            ((source.original, source.read(reader.store)) for source in run.psms),
            library=library,
            precursors=precursors,
            channels=reader.settings.channels,
            tolerance_ppm=reader.settings.tolerance_ppm,
            mobility_window=reader.settings.traced_mobility_window,
            backend=reader.backend,
        )
        run_stats.append(stats)
        return run.name, peaks

    write_parts(reader.store / batch[0].peaks_name, map(named_peaks, batch))
    return run_stats
