"""What an estimator learns from the whole cohort before it looks at any one protein."""

from functools import partial
from typing import NamedTuple

import polars as pl
import xarray as xr

from iontrace.backends import get_backend
from iontrace.backends.effects import Noise
from iontrace.cube import protein_offsets
from iontrace.pipeline.cube.normalization import Rows, pick_rows
from iontrace.pipeline.engine import plan
from iontrace.pipeline.engine.job import Job
from iontrace.pipeline.engine.steps import Step
from iontrace.quant import noise
from iontrace.quant.estimators import lowest_log2
from iontrace.quant.estimators.batch import Study
from iontrace.quant.normalizer import Scaling
from iontrace.settings import QuantSettings


class StoredStudy(NamedTuple):
    """What added samples are estimated with, besides the fit of each ion."""

    log2_fill: float
    noise: Noise | None
    #: The theoretical peptides of each protein of the FASTA.
    digest: pl.DataFrame | None


def learn_study(
    job: Job, step: Step, labels: xr.Dataset, rows: Rows, scaling: Scaling, settings: QuantSettings, study: Study
) -> Study:
    def lowest() -> float:
        batches = plan.sample_batches(rows.matrix.tiling, *rows.matrix.shape, job.resources)
        return min(job.executor.map("Finding the lowest value", partial(_lowest, rows, scaling), batches))

    def noise_model() -> Noise:
        samples = noise.choose_samples(rows.numbers.size)
        task = partial(noise.fit_noise, samples, protein_offsets(labels["protein"].values), rows.seconds, scaling)
        picked = pick_rows(job, "Picking samples for the noise model", [rows], samples)
        with job.executor.step("Learning the noise"):
            return task(get_backend("numba"), picked)

    if settings.ion_fill == "lowest":
        study = study._replace(log2_fill=step.cached(lowest, "lowest"))
    if settings.method == "weighted":
        study = study._replace(noise=step.cached(noise_model, "noise"))
    return study


def _lowest(rows: Rows, scaling: Scaling, batch: slice) -> float:
    return lowest_log2(rows.read(batch), rows.seconds, scaling.of_samples(rows.numbers[batch]), get_backend("numba"))
