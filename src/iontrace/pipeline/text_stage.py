"""The text files of a result, for those that are small enough."""

import xarray as xr

from iontrace.io import export
from iontrace.pipeline.compare_stage import write_job_comparison
from iontrace.pipeline.job import Job
from iontrace.quant.peptides import sum_peptides
from iontrace.schema import CUBE, EVIDENCE, FEATURES, ION_FIT, LIBRARY, NORMALIZATION, PEPTIDES, PROTEINS, RUNS, Schema
from iontrace.settings import QuantSettings
from iontrace.store.datasets import read_dataset

#: A text file with more cells than this is not written.
MAX_TEXT_CELLS = 25_000_000


def write_text_files(job: Job, settings: QuantSettings, *, with_evidence: bool) -> None:
    """From the datasets that the job has built."""

    def built(schema: Schema) -> xr.Dataset:
        # An addition leaves the fit of the ions where it is.
        group = job.built(schema) if job.built(schema).exists() else job.output.store / schema.name
        return read_dataset(group, schema, group)

    def is_wanted(name: str, n_cells: int, schema: Schema) -> bool:
        reader = "sum_peptides" if schema is PEPTIDES else f"open_{schema.name}"
        too_large = f"not {name}: {n_cells:,} cells are over {MAX_TEXT_CELLS:,}; read them with iontrace.{reader}"
        job.summary.written.append(name if n_cells <= MAX_TEXT_CELLS else too_large)
        return n_cells <= MAX_TEXT_CELLS

    with job.executor.step("Writing text files"):
        if with_evidence:
            runs = built(RUNS)
            n_values = int((runs["n_identified"] + runs["n_transferred"]).values[runs["run_sample"].values != ""].sum())
            if is_wanted("evidence.tsv", n_values * len(list(EVIDENCE)), EVIDENCE):
                export.write_evidence(built(EVIDENCE), built(LIBRARY), job.output.staging / "evidence.tsv")
        for name, schema, write in (
            ("features.tsv", FEATURES, export.write_features),
            ("proteins.tsv", PROTEINS, export.write_proteins),
            ("ions.tsv", CUBE, export.write_ions),
        ):
            if job.built(schema).exists():
                dataset = built(schema)
                if is_wanted(name, dataset[schema.matrices[0].name].size, schema):
                    write(dataset, job.output.staging / name)
        if settings.peptides:
            normalization = built(NORMALIZATION)
            peptides = sum_peptides(built(CUBE).assign(normalization.data_vars).assign_attrs(normalization.attrs))
            if is_wanted("peptides.tsv", peptides["intensity"].size, PEPTIDES):
                export.write_peptides(peptides.compute(), job.output.staging / "peptides.tsv")
        if settings.method in ("ican", "ionstar", "farms"):
            export.write_rejected(built(ION_FIT), job.output.staging / "rejected.tsv")
            job.summary.written.append("rejected.tsv")
    write_job_comparison(job, settings.preset)
    job.summary.written.append("store.zarr")
