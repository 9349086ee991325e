"""The stage that normalises each fraction's runs, from the stored evidence."""

from functools import partial

import xarray as xr

from iontrace.backends import get_backend
from iontrace.backends.protocol import Ints
from iontrace.declared import settings_of_step
from iontrace.pipeline.cube.normalization import Rows, normalize_rows
from iontrace.pipeline.engine import plan
from iontrace.pipeline.engine.job import Job
from iontrace.pipeline.runs.evidence import StoredEvidence
from iontrace.quant import directlfq
from iontrace.quant.normalizer import NormalizationSpec, Normalizer
from iontrace.settings import QuantSettings


def normalize_fraction(
    job: Job,
    evidence: StoredEvidence,
    settings: QuantSettings,
    multiplets: Ints | None,
    number: int,
    runs: Ints,
    spec: NormalizationSpec,
    earlier: Normalizer | None,
) -> tuple[xr.Dataset, Normalizer | None] | None:
    """Given its first four arguments, this is a ``FractionNormalizer``."""
    step = job.step(
        f"fraction {number + 1}", **{"the evidence": evidence.made}, **settings_of_step(settings, "fraction")
    )
    rows = Rows(evidence.areas, runs, spec.times[0], columns=multiplets)
    counts = step.cached(partial(_count_values, job, rows), "counts")
    if not counts.ion_has_value.any():
        return None
    return normalize_rows(job, step, rows, counts, settings, spec, given=earlier)


def _count_values(job: Job, rows: Rows) -> directlfq.ValueCounts:
    batches = plan.sample_batches(rows.matrix.tiling, rows.numbers.size, rows.seconds.size * rows.depth, job.resources)
    return directlfq.join_counts(job.executor.map("Counting values", partial(_count, rows), batches))


def _count(rows: Rows, batch: slice) -> directlfq.ValueCounts:
    return directlfq.count_values(rows.read(batch), get_backend("numpy"))
