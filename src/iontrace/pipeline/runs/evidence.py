"""The stage that makes each run's evidence, and writes it into the result's matrices."""

from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
import xarray as xr

from iontrace.backends.protocol import Floats, Ints
from iontrace.declared import settings_of_step
from iontrace.identity.cohort import Cohort
from iontrace.identity.transfer.evidence import EvidenceMaker, Transferrer, no_scores, score_variables
from iontrace.notes import Note
from iontrace.pipeline.engine import plan
from iontrace.pipeline.engine.job import Job
from iontrace.pipeline.engine.steps import CacheKey
from iontrace.pipeline.runs.cohort import StoredRun
from iontrace.schema import EVIDENCE, FEATURES, Origin
from iontrace.store.datasets import write_dataset
from iontrace.store.layout import fingerprint
from iontrace.store.tiles import ALL, Matrix


class StoredEvidence(NamedTuple):
    areas: Matrix
    #: (run, origin)
    origins: Ints
    notes: list[tuple[Note, ...]]
    made: CacheKey
    #: The variables of the runs that hold the scores, if there are any.
    scores: xr.Dataset


def write_evidence(
    job: Job, cohort: Cohort, runs: list[StoredRun], transferrer: Transferrer, aligned: CacheKey, threads: int
) -> StoredEvidence:
    settings = cohort.settings
    step = job.step(
        "transfer",
        **{"the alignment": aligned, "the replicates": CacheKey(fingerprint(transferrer.replicates))},
        **settings_of_step(settings, "transfer"),
    )
    maker = EvidenceMaker(cohort, transferrer)
    names = [run.name for run in runs]
    tiling = plan.evidence_tiling(len(runs), cohort.n_targets, maker.n_features, job.resources)
    tiling = step.settle(tiling, plan.evidence_cells(job.resources))

    of_ions = step.matrices(EVIDENCE, (len(runs), cohort.n_targets), tiling)
    attrs = {"transfer": settings.transfer, "backend": job.backend}
    labels = EVIDENCE.build(attrs, run=names, ion=cohort.library["ion"].values[: cohort.n_targets])
    write_dataset(job.built(EVIDENCE), EVIDENCE, labels)
    of_features = {}
    if transferrer.features is not None:
        of_features = step.matrices(FEATURES, (len(runs), maker.n_features), plan.with_width(tiling, maker.n_features))
        labels = transferrer.features.assign_coords(FEATURES.build(run=names).coords)
        write_dataset(job.built(FEATURES), FEATURES, labels)

    batches = plan.slices(len(runs), tiling.shard[0])
    matrices = [*of_ions.values(), *of_features.values()]
    receipts = step.map(
        "Transferring" if settings.transfer_method.seeks_ions else "Storing evidence",
        partial(_write_batch, maker, of_ions, of_features),
        [(rows, runs[rows]) for rows in batches],
        keys=batches,
        files=lambda batch: [shard for matrix in matrices for shard in matrix.shards((batch[0], ALL))],
        threads=threads,
    )
    per_run, histograms, n_scored = zip(*receipts, strict=True)
    origins, notes = zip(*chain(*per_run), strict=True)
    scores = score_variables(np.sum(histograms, axis=0), sum(n_scored))
    return StoredEvidence(
        areas=of_ions["area"], origins=np.array(origins), notes=list(notes), made=step.made, scores=scores
    )


def _write_batch(
    maker: EvidenceMaker,
    of_ions: dict[str, Matrix],
    of_features: dict[str, Matrix],
    batch: tuple[slice, list[StoredRun]],
) -> tuple[list[tuple[Ints, tuple[Note, ...]]], Floats, int]:
    """Returns each run's origins and notes; and the sum of the scores, with the number of runs that had any."""
    rows, runs = batch
    ion_blocks = {name: np.empty((len(runs), matrix.shape[1]), matrix.dtype) for name, matrix in of_ions.items()}
    feature_blocks = {name: np.empty((len(runs), maker.n_features), m.dtype) for name, m in of_features.items()}
    receipts = []
    histograms = no_scores()
    n_scored = 0
    for row, run in enumerate(runs):
        evidence = maker(run)
        for blocks, values in ((ion_blocks, evidence.ions), (feature_blocks, evidence.features)):
            for name, block in blocks.items():
                block[row] = values[name]
        receipts.append((np.bincount(evidence.ions["origin"], minlength=len(Origin)), evidence.notes))
        if evidence.scores is not None:
            histograms += evidence.scores
            n_scored += 1
    for matrices, blocks in ((of_ions, ion_blocks), (of_features, feature_blocks)):
        for name, block in blocks.items():
            matrices[name][rows, ALL] = block
    return receipts, histograms, n_scored
