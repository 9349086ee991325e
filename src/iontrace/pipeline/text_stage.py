"""The text files of a result, for those that are small enough."""

import xarray as xr

from iontrace.io import export
from iontrace.pipeline.job import Job
from iontrace.schema import CUBE, EVIDENCE, FEATURES, LIBRARY, PROTEINS, RUNS, Schema
from iontrace.store.datasets import read_dataset

#: A text file with more cells than this is not written.
MAX_TEXT_CELLS = 25_000_000


def write_text_files(job: Job, *, with_evidence: bool) -> None:
    """From the datasets that the job has built."""

    def built(schema: Schema) -> xr.Dataset:
        return read_dataset(job.built(schema), schema, job.built(schema))

    def is_wanted(name: str, n_cells: int, schema: Schema) -> bool:
        too_large = (
            f"not {name}: {n_cells:,} cells are over {MAX_TEXT_CELLS:,}; read them with iontrace.open_{schema.name}"
        )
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
    job.summary.written.append("store.zarr")
