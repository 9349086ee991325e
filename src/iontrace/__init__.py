"""Label-free MS1 proteomics: from LC-MS runs or ion tables to protein intensities and differential calls.

The names in ``__all__`` are the public interface. Submodules are internal and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from iontrace.errors import InputError

if TYPE_CHECKING:
    from iontrace.cube import make_cube
    from iontrace.identity.signal_alignment import align_maps
    from iontrace.identity.steps.alignment import align_runs
    from iontrace.identity.steps.library import build_library
    from iontrace.identity.steps.matching import match_between_runs
    from iontrace.identity.steps.measuring import measure_ions
    from iontrace.identity.steps.psms import read_psms
    from iontrace.identity.steps.searching import search
    from iontrace.io.design.assignment import assign_design
    from iontrace.io.ions.table import read_ions
    from iontrace.pipeline.add.add import add
    from iontrace.pipeline.compare import compare
    from iontrace.pipeline.export.annotated import to_anndata
    from iontrace.pipeline.export.export import export
    from iontrace.pipeline.lfq import lfq
    from iontrace.pipeline.open_maps import open_maps
    from iontrace.pipeline.report import write_report
    from iontrace.pipeline.run import run
    from iontrace.pipeline.runs.map_files import read_map
    from iontrace.pipeline.split.split import split_chimeras
    from iontrace.quant.cube_from_evidence import evidence_to_cube
    from iontrace.quant.cube_from_features import features_to_cube
    from iontrace.quant.normalization import normalize
    from iontrace.quant.normalized import normalized
    from iontrace.quant.peptides import sum_peptides
    from iontrace.quant.proteins import quantify
    from iontrace.report.quality import plot_quality
    from iontrace.report.traces import plot_protein
    from iontrace.report.volcano import plot_volcano
    from iontrace.report.xics import plot_xics
    from iontrace.schema import Origin
    from iontrace.signal.extraction import extract_xics
    from iontrace.store.results import open_cube, open_evidence, open_features, open_proteins

__version__ = "0.1.0"

__all__ = [
    "InputError",
    "Origin",
    "add",
    "align_maps",
    "align_runs",
    "assign_design",
    "build_library",
    "compare",
    "evidence_to_cube",
    "export",
    "extract_xics",
    "features_to_cube",
    "lfq",
    "make_cube",
    "match_between_runs",
    "measure_ions",
    "normalize",
    "normalized",
    "open_cube",
    "open_evidence",
    "open_features",
    "open_maps",
    "open_proteins",
    "plot_protein",
    "plot_quality",
    "plot_volcano",
    "plot_xics",
    "quantify",
    "read_ions",
    "read_map",
    "read_psms",
    "run",
    "search",
    "split_chimeras",
    "sum_peptides",
    "to_anndata",
    "write_report",
]

# Imported on first use, so that `iontrace --help` loads no numerical library.
_HOMES = {
    "Origin": "schema",
    "add": "pipeline.add.add",
    "align_maps": "identity.signal_alignment",
    "align_runs": "identity.steps.alignment",
    "assign_design": "io.design.assignment",
    "build_library": "identity.steps.library",
    "compare": "pipeline.compare",
    "evidence_to_cube": "quant.cube_from_evidence",
    "export": "pipeline.export.export",
    "extract_xics": "signal.extraction",
    "features_to_cube": "quant.cube_from_features",
    "lfq": "pipeline.lfq",
    "make_cube": "cube",
    "match_between_runs": "identity.steps.matching",
    "measure_ions": "identity.steps.measuring",
    "normalize": "quant.normalization",
    "normalized": "quant.normalized",
    "open_cube": "store.results",
    "open_evidence": "store.results",
    "open_features": "store.results",
    "open_maps": "pipeline.open_maps",
    "open_proteins": "store.results",
    "plot_protein": "report.traces",
    "plot_quality": "report.quality",
    "plot_volcano": "report.volcano",
    "plot_xics": "report.xics",
    "quantify": "quant.proteins",
    "read_ions": "io.ions.table",
    "read_map": "pipeline.runs.map_files",
    "read_psms": "identity.steps.psms",
    "run": "pipeline.run",
    "search": "identity.steps.searching",
    "split_chimeras": "pipeline.split.split",
    "sum_peptides": "quant.peptides",
    "to_anndata": "pipeline.export.annotated",
    "write_report": "pipeline.report",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'iontrace' has no attribute {name!r}")
    return getattr(import_module(f"iontrace.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
