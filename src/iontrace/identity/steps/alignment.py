"""``align_runs``: each run's time warp to the cohort's consensus."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from iontrace.backends.choice import choose_backend
from iontrace.errors import InputError, listing
from iontrace.identity import notes
from iontrace.identity.alignment import NO_WARP
from iontrace.identity.channels import resolve_labels
from iontrace.identity.donors import EVERY_FRACTION, RunFit
from iontrace.identity.fit_variables import calibration_of, fit_variables
from iontrace.identity.measuring import count_anchors
from iontrace.identity.run_alignment import align_to_reference, fit_reference
from iontrace.identity.steps.in_memory import Maps, MemoryReader, MemoryWorkspace, NamedRun, require_maps
from iontrace.identity.steps.measuring import peaks_by_run
from iontrace.io.design.of_runs import design_of_runs, labels_of_runs
from iontrace.schema import ALIGNED_RUNS, PEAKS
from iontrace.settings import Alignment, BackendName, RunSettings
from iontrace.summary import Summary


def align_runs(
    peaks: xr.Dataset,
    maps: Maps,
    *,
    design: Any = None,
    library_runs: str | Iterable[str] = (),
    method: Alignment = RunSettings.align,
    backend: BackendName = "auto",
) -> xr.Dataset:
    """Warp each run's time to a consensus of the richest runs, and compare its load and ion mobility with that.

    Parameters
    ----------
    peaks
        What ``measure_ions`` returned.
    maps
        The same maps. They are read only for runs that are aligned by signal.
    design
        A file or a data frame, as ``run`` takes it. Fractions must be given here, since they decide which runs are
        aligned to each other and where an ion is sought. The samples and conditions pass on to the evidence.
    library_runs
        The names of runs that donate their identifications, but are no samples.
    method
        ``"ids"`` aligns by shared identified peaks, and ``"signal"`` by the maps. ``"auto"`` uses the signal for a run
        that shares fewer than 100 peaks.
    backend
        ``"auto"``, ``"cuda"``, ``"numba"`` or ``"numpy"``.

    Returns
    -------
    xarray.Dataset
        One entry for each ``run``, in order of name and with library runs last. A time on the consensus scale is the
        run's time plus ``warp_offset_seconds``, interpolated at ``warp_rt_seconds``.

    Examples
    --------
    >>> import iontrace as it
    >>> maps, psms = it.open_maps("data/runs"), it.read_psms("data/psms.tsv")
    >>> peaks = it.measure_ions(maps, psms, it.build_library(psms))
    >>> runs = it.align_runs(peaks, maps, design="data/design.tsv")
    >>> runs.condition.values.tolist(), bool((runs.rt_spread_seconds < 10).all())
    (['A', 'A', 'B', 'B'], True)
    """
    peaks = PEAKS.conform(peaks)
    tables = peaks_by_run(peaks)
    require_maps(maps, list(tables))
    samples, donors = _samples_and_donors(list(tables), library_runs)
    settings = RunSettings(
        align=method, tolerance_ppm=peaks.attrs.get("ppm") or None, labels=peaks.attrs.get("labels") or None
    )
    matched = design_of_runs(design, samples, ignoring=donors, channels=list(resolve_labels(settings.channels)))
    fractions = matched.fraction + [EVERY_FRACTION] * len(donors)
    runs = [
        NamedRun(
            number=number,
            name=name,
            fraction=fraction,
            faims_volts=(),
            fit=RunFit(calibration_of(peaks.sel(run=name)), NO_WARP),
        )
        for number, (name, fraction) in enumerate(zip(samples + donors, fractions, strict=True))
    ]

    reader = MemoryReader(choose_backend(backend, "runs").backend.name, settings, maps, tables)
    workspace = MemoryWorkspace(reader.backend)
    n_anchors = [count_anchors(tables[run.name]) for run in runs]
    n_precursors = peaks.attrs.get("n_precursors", int(peaks["precursor"].values.max(initial=0)) + 1)
    reference = fit_reference(runs, n_anchors, n_precursors, reader, workspace)
    runs, _ = align_to_reference(runs, reference, reader, workspace)

    summary = Summary(warnings=list(matched.warnings))
    if len(runs) > 1 and (unaligned := [run.name for run in runs if run.fit.warp.kind == "none"]):
        summary.warnings.append(notes.unaligned_runs(unaligned))
    summary.log_warnings()
    of_design = {name: labels + [""] * len(donors) for name, labels in labels_of_runs(matched).items()}
    return ALIGNED_RUNS.build(
        summary.as_attrs(),
        run=samples + donors,
        fraction_number=np.array(fractions),
        **of_design,
        **fit_variables([run.fit for run in runs]),
    )


def _samples_and_donors(names: list[str], library_runs: str | Iterable[str]) -> tuple[list[str], list[str]]:
    donors = {library_runs} if isinstance(library_runs, str) else set(library_runs)
    if unknown := sorted(donors - set(names)):
        raise InputError(f"The library run {listing(unknown)} was not measured. The runs are {listing(names)}.")
    if donors == set(names):
        raise InputError("Every run is a library run, so there is no sample. Measure the samples' runs too.")
    return sorted(set(names) - donors), sorted(donors)
