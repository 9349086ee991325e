"""The stages from the cube on: store it, normalise samples, and estimate proteins."""

from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import xarray as xr
from numpy.typing import NDArray

from iontrace.backends import get_backend
from iontrace.backends.protocol import Ints
from iontrace.cube import sample_labels
from iontrace.declared import settings_of_step
from iontrace.notes import Note
from iontrace.pipeline.cube import notes
from iontrace.pipeline.cube.feeding import resident_for
from iontrace.pipeline.cube.normalization import Rows, normalize_groups, normalize_rows
from iontrace.pipeline.cube.proteins import estimate_proteins
from iontrace.pipeline.cube.study import StoredStudy, learn_study
from iontrace.pipeline.engine import plan
from iontrace.pipeline.engine.job import Job
from iontrace.pipeline.engine.steps import CacheKey
from iontrace.quant import directlfq
from iontrace.quant.estimators import Estimation
from iontrace.quant.estimators.batch import IonFit, Study
from iontrace.quant.mixtures import find_mixtures, unmixed_channels
from iontrace.quant.normalization import make_spec, normalization_warnings, sample_groups
from iontrace.quant.normalizer import NormalizationSpec, Normalizer, Scaling
from iontrace.quant.study import describe_ions, describe_study
from iontrace.schema import CUBE, NORMALIZATION, TALLY
from iontrace.settings import QuantSettings
from iontrace.store.datasets import write_dataset
from iontrace.store.layout import NORMALIZER, STUDY, fingerprint
from iontrace.store.records import save_record
from iontrace.store.tiles import ALL, Matrix


class StoredCube(NamedTuple):
    labels: xr.Dataset
    intensity: Matrix
    counts: directlfq.ValueCounts
    made: CacheKey

    @property
    def n_samples(self) -> int:
        return self.intensity.shape[0]


class Fit(NamedTuple):
    """What a cohort's samples were quantified with."""

    #: By group of samples; under "" if there are no groups.
    normalizers: dict[str, Normalizer]
    ions: IonFit
    study: StoredStudy
    made: CacheKey


def cube_key(record: dict[str, Any]) -> CacheKey:
    """Stands for the values of a result's cube. Store format 1 has only a key for the whole result."""
    return CacheKey(record.get("cube", record["fingerprint"]))


def store_cube(
    job: Job,
    labels: xr.Dataset,
    source: Any,
    depends: dict[str, CacheKey],
    prepare: Callable[[], object] = lambda: None,
) -> StoredCube:
    """Tile anything that reads as a sample × ion matrix. It is read, after ``prepare``, only if a shard is lacking."""
    step = job.step("cube", **depends)
    shape = (labels.sizes["sample"], labels.sizes["ion"])
    tiling = step.settle(plan.cube_tiling(*shape, job.resources), plan.most_cells(job.resources))
    intensity = step.matrices(CUBE, shape, tiling)["intensity"]
    receipts = step.map(
        "Storing ions",
        partial(_store_samples, source, intensity),
        plan.slices(shape[0], tiling.shard[0]),
        files=lambda samples: intensity.shards((samples, ALL)),
        prepare=prepare,
    )
    per_sample, bits = zip(*receipts, strict=True)
    has_value = np.unpackbits(np.bitwise_or.reduce(bits), count=shape[1]).astype(bool)
    counts = directlfq.ValueCounts(np.concatenate(per_sample), has_value)
    return _with_labels(job, StoredCube(labels, intensity, counts, step.made))


def adopt_cube(job: Job, labels: xr.Dataset, intensity: Matrix, tally: xr.Dataset, made: CacheKey) -> StoredCube:
    """Take over another result's cube without reading it."""
    stored = Matrix.create(job.built(CUBE), CUBE["intensity"], intensity.shape, intensity.tiling)
    stored.take_shards(intensity.path)
    intensity.require_current()
    counts = directlfq.ValueCounts(tally["sample_n_values"].values, tally["ion_has_value"].values)
    return _with_labels(job, StoredCube(labels, stored, counts, made))


def quantify_cube(
    job: Job,
    cube: StoredCube,
    settings: QuantSettings,
    background: Rows | None = None,
    fit: Fit | None = None,
    digest: pl.DataFrame | None = None,
) -> None:
    """With a ``fit``, the samples are quantified against it. iBAQ needs the ``digest`` of a FASTA file."""
    job.ions_summary = asdict(job.summary)
    labels = sample_labels(cube.labels)
    spec, warnings = make_spec(cube.labels, settings, get_backend("numpy"))
    resident = resident_for(job, cube.intensity, settings.method)
    rows = Rows(cube.intensity, np.arange(cube.intensity.shape[0]), spec.times[0], resident=resident)
    if not fit:
        job.summary.warnings += warnings
    normalization, normalization_key = _normalize(job, cube, rows, settings, spec, background, fit)

    scaling = Scaling.of({name: variable.values for name, variable in normalization.items()}, get_backend("numpy"))
    if fit:
        study = Study(log2_fill=fit.study.log2_fill, noise=fit.study.noise)
        digest = fit.study.digest
    else:
        study = describe_study(labels, settings)
        digest = digest if settings.method == "ibaq" else None
    ions = describe_ions(cube.labels, settings, digest, rows.seconds)
    design = [groups.tolist() for groups in (study.condition, study.batch) if groups is not None]
    step = job.step(
        "proteins",
        **{
            "the normalisation": normalization_key,
            "the design": CacheKey(fingerprint(design)),
            "the FASTA": CacheKey(fingerprint(ions.n_theoretical[ions.n_theoretical > 0].tolist())),
        },
        **settings_of_step(settings, "proteins"),
    )
    if not fit:
        study = learn_study(job, step, cube.labels, rows, scaling, settings, study)
        save_record(job.output.staging / STUDY, StoredStudy(study.log2_fill, study.noise, digest))
    estimation = Estimation(settings, study, scaling)
    estimate_proteins(job, step, cube.labels, rows, estimation, ions, fit.ions if fit else None)


def _normalize(
    job: Job,
    cube: StoredCube,
    rows: Rows,
    settings: QuantSettings,
    spec: NormalizationSpec,
    background: Rows | None,
    fit: Fit | None,
) -> tuple[xr.Dataset, CacheKey]:
    labels = sample_labels(cube.labels)
    within = settings.normalize_within
    counts = cube.counts
    mixtures = find_mixtures(labels, settings)
    job.summary.warnings += unmixed_channels(labels, settings)
    if mixtures:
        labels = mixtures.labels(labels)
        members = mixtures.members
        rows = rows._replace(numbers=members[:, 0], members=members)
        counts = counts._replace(per_sample=(counts.per_sample[members] * (members >= 0)).max(axis=1))
    step = job.step(
        "normalisation",
        **{"the cube": cube.made, "the groups": CacheKey(fingerprint(labels.get(within or "")))},
        **{"the mixtures": CacheKey(fingerprint(mixtures and mixtures.of_sample.tolist()))},
        **settings_of_step(settings, "normalisation"),
        features=background is not None,
        backend=job.backend,
    )
    given = fit.normalizers if fit else {}
    if given:
        spec = spec._replace(n_curve_knots=getattr(next(iter(given.values())).reference, "n_knots", 0))
    if within:
        groups = sample_groups(labels, within)
        normalization, normalizers = normalize_groups(job, step, rows, counts, settings, spec, groups, given)
    else:
        normalization, normalizer = normalize_rows(job, step, rows, counts, settings, spec, background, given.get(""))
        normalizers = {"": normalizer} if normalizer else {}
    if mixtures:
        normalization = normalization.isel(sample=mixtures.of_sample)
    normalization.attrs = {"normalization": settings.normalize, "normalization_backend": job.backend}
    if within:
        normalization.attrs["normalize_within"] = within
    write_dataset(job.built(NORMALIZATION), NORMALIZATION, normalization)
    save_record(job.output.staging / NORMALIZER, normalizers)
    if not fit:
        job.summary.warnings += normalization_warnings(normalization, cube.labels["sample"].values)
    if normalizers:
        job.summary.found.append(_note_of_factors(normalization, is_by_mixture=bool(mixtures)))
    return normalization, step.made


def _note_of_factors(normalization: xr.Dataset, *, is_by_mixture: bool) -> Note:
    drift_fold = None
    if "log2_drift" in normalization:
        drift_fold = np.exp2(np.ptp(normalization["log2_drift"].values, axis=1).max())
    factors = np.exp2(normalization["log2_shift"].values)
    return notes.normalization_factors(
        lowest=np.nanmin(factors), highest=np.nanmax(factors), drift_fold=drift_fold, is_by_mixture=is_by_mixture
    )


def _with_labels(job: Job, cube: StoredCube) -> StoredCube:
    write_dataset(job.built(CUBE), CUBE, cube.labels)
    tally = TALLY.build(sample_n_values=cube.counts.per_sample, ion_has_value=cube.counts.ion_has_value)
    write_dataset(job.built(TALLY), TALLY, tally)
    return cube


def _store_samples(source: Any, cube: Matrix, samples: slice) -> tuple[Ints, NDArray[np.uint8]]:
    block = source[samples, ALL]
    cube[samples, ALL] = block
    counts = directlfq.count_values(block, get_backend("numpy"))
    return counts.per_sample, np.packbits(counts.ion_has_value)
