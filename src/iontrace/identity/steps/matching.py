"""``match_between_runs``: the evidence of every library ion in every run."""

from collections.abc import Sequence

import numpy as np
import polars as pl
import xarray as xr

from iontrace.backends.choice import choose_backend
from iontrace.errors import InputError, listing
from iontrace.identity.cohort import Cohort
from iontrace.identity.cohort_donors import choose_donors, gather_offers
from iontrace.identity.fit_variables import fit_of
from iontrace.identity.lost_sites import warnings_of_lost_sites
from iontrace.identity.measuring import count_anchors
from iontrace.identity.steps.in_memory import Maps, MemoryReader, MemoryWorkspace, NamedRun, require_maps
from iontrace.identity.steps.measuring import peaks_by_run, usable_library
from iontrace.identity.transfer.evidence import (
    EvidenceMaker,
    RunEvidence,
    TransferInputs,
    Transferrer,
    fit_transfer,
    warnings_of_transfer,
)
from iontrace.schema import ALIGNED_RUNS, EVIDENCE, LIBRARY, MATCHED_FEATURES, PEAKS, Origin
from iontrace.settings import BackendName, RunSettings, Transfer
from iontrace.summary import Summary


def match_between_runs(
    maps: Maps,
    peaks: xr.Dataset,
    runs: xr.Dataset,
    library: xr.Dataset,
    *,
    method: Transfer = RunSettings.transfer,
    fdr: float = RunSettings.transfer_fdr,
    within: str | None = None,
    min_channels: int | None = None,
    backend: BackendName = "auto",
) -> xr.Dataset:
    """Match between runs (MBR): seek each library ion in the runs that did not identify it.

    Parameters
    ----------
    maps
        The maps that the peaks were measured in.
    peaks
        What ``measure_ions`` returned. A peak that was removed, or whose area is NaN, counts as not identified.
    runs
        What ``align_runs`` returned.
    library
        The library that the peaks were measured with.
    method
        ``"learned"``, ``"demixq"`` or ``"frames"``; or ``"off"`` for the identified ions alone.
    fdr
        Transfers are accepted up to this q-value, run by run.
    within
        A coordinate of ``runs``, such as ``"batch"`` or one of your own. Ions are transferred only between runs that
        are alike in it. Library runs donate to all.
    min_channels
        For labelled runs, the channels that an ion needs in a run. By default that is all but one.
    backend
        ``"auto"``, ``"cuda"``, ``"numba"`` or ``"numpy"``.

    Returns
    -------
    xarray.Dataset
        The evidence over ``(run, ion)``, with the library's variables, as ``open_evidence`` gives it. ``origin`` says
        where each value came from, or why there is none. Library runs and decoys are left out. Under ``"demixq"``, the
        unidentified features come too, along ``feature``; a stored result keeps those apart, for ``open_features``.

    Examples
    --------
    >>> import iontrace as it
    >>> maps, psms = it.open_maps("data/runs"), it.read_psms("data/psms.tsv")
    >>> library = it.build_library(psms)
    >>> peaks = it.measure_ions(maps, psms, library)
    >>> evidence = it.match_between_runs(maps, peaks, it.align_runs(peaks, maps), library, fdr=0.05)
    >>> evidence.area.dims, bool((evidence.origin == it.Origin.TRANSFERRED).any())
    (('run', 'ion'), True)
    """
    peaks = PEAKS.conform(peaks)
    runs = ALIGNED_RUNS.conform(runs)
    library = usable_library(library)
    tables = peaks_by_run(peaks)
    _require_same_library(peaks, library)
    settings = _settings(peaks, method, fdr, min_channels)
    all_runs = _named_runs(runs, peaks)
    if within is not None:
        all_runs = _in_groups(all_runs, runs, within)
    require_maps(maps, [run.name for run in all_runs])
    sample_runs = [run for run in all_runs if not run.is_library]
    if not settings.transfer_method.seeks_decoy_peptides:
        library = library.isel(ion=~library["is_decoy"].values)
        tables = {name: table.filter(~pl.col("is_decoy")) for name, table in tables.items()}

    reader = MemoryReader(choose_backend(backend, "runs").backend.name, settings, maps, tables)
    library, ions, donors = choose_donors(gather_offers(reader, all_runs), library, settings.channels)
    cohort = Cohort(library=library, ions=ions, donors=donors, reader=reader)
    of_samples = runs.isel(run=slice(len(sample_runs)))
    inputs = TransferInputs(
        cohort=cohort,
        runs=sample_runs,
        n_anchors=[count_anchors(tables[run.name]) for run in all_runs],
        conditions=of_samples["condition"].values.tolist() if "condition" in runs.coords else None,
        workspace=MemoryWorkspace(reader.backend),
    )
    transferrer = fit_transfer(inputs)
    rows = inputs.workspace.each("Transferring", EvidenceMaker(cohort, transferrer), sample_runs, ())

    origins = np.array([np.bincount(row.ions["origin"], minlength=len(Origin)) for row in rows])
    names = [run.name for run in sample_runs]
    summary = Summary(found=list(transferrer.found), warnings=warnings_of_lost_sites(sample_runs, cohort))
    summary.warnings += warnings_of_transfer(names, origins, [row.notes for row in rows], cohort)
    summary.log_warnings()
    attrs = {"transfer": method, "backend": reader.backend, "labels": settings.labels or ""} | summary.as_attrs()
    return (
        _as_dataset(cohort, transferrer, rows)
        .assign_coords(of_samples.drop_vars("alignment").coords)
        .assign_attrs(attrs)
    )


def _settings(peaks: xr.Dataset, method: Transfer, fdr: float, min_channels: int | None) -> RunSettings:
    measured_window = peaks.attrs.get("mobility_window", RunSettings.mobility_window)
    settings = RunSettings(
        transfer=method,
        transfer_fdr=fdr,
        min_channels=min_channels,
        tolerance_ppm=peaks.attrs.get("ppm") or None,
        mobility_window=measured_window or RunSettings.mobility_window,
        labels=peaks.attrs.get("labels") or None,
    )
    if peaks["has_mobility"].any() and (measured_window or None) != settings.traced_mobility_window:
        raise InputError(
            f"Identified and transferred ions must be measured alike in ion mobility, and the method {method!r} needs "
            f"measure_ions(mobility_window={settings.traced_mobility_window}). Measure the peaks with that."
        )
    return settings


def _require_same_library(peaks: xr.Dataset, library: xr.Dataset) -> None:
    places = peaks["precursor"].values
    is_within = places.max(initial=0) < library.sizes["ion"]
    if not is_within or (library["ion"].values[places] != peaks["peak_ion"].values).any():
        raise InputError("The peaks were measured with another library. Pass that one, or measure them again.")


def _named_runs(runs: xr.Dataset, peaks: xr.Dataset) -> list[NamedRun]:
    names = runs["run"].values.tolist()
    if unknown := sorted(set(names) - set(peaks["run"].values)):
        raise InputError(f"The peaks lack the aligned run {listing(unknown)}. Pass the peaks that were aligned.")
    is_library = runs["fraction_number"].values < 0
    if is_library.all() or (np.diff(is_library.astype(int)) < 0).any():
        raise InputError("The runs must have a sample, and library runs must come last. Keep their order.")
    named = []
    for number, name in enumerate(names):
        aligned = runs.isel(run=number)
        measured = peaks.sel(run=name)
        volts = measured["run_faims_volts"].values[: measured["n_voltages"].item()]
        named.append(
            NamedRun(
                number=number,
                name=name,
                fraction=aligned["fraction_number"].item(),
                faims_volts=tuple(volts.tolist()),
                fit=fit_of(aligned),
            )
        )
    return named


def _in_groups(named: list[NamedRun], runs: xr.Dataset, within: str) -> list[NamedRun]:
    if within not in runs.variables or runs[within].dims != ("run",):
        raise InputError(
            f"The runs have no {within!r} to transfer within. Add it with runs.assign_coords({within}=('run', values))."
        )
    labels = np.where(runs[within].isnull(), "", runs[within].values.astype(str))
    groups = ["" if run.is_library else str(label) for run, label in zip(named, labels, strict=True)]
    if lacking := [run.name for run, group in zip(named, groups, strict=True) if not (group or run.is_library)]:
        raise InputError(f"{within!r} is empty for the run {listing(lacking)}. Give every run a value.")
    return [run._replace(group=group) for run, group in zip(named, groups, strict=True)]


def _as_dataset(cohort: Cohort, transferrer: Transferrer, rows: Sequence[RunEvidence]) -> xr.Dataset:
    targets = cohort.library.isel(ion=slice(cohort.n_targets))
    of_ions = {variable.name: targets[variable.name].values for variable in LIBRARY if variable.name in targets}
    matrices = {name: np.array([row.ions[name] for row in rows]) for name in rows[0].ions}
    evidence = LIBRARY.build(None, **of_ions).assign(EVIDENCE.build(None, **matrices).data_vars)
    if transferrer.features is None:
        return evidence
    of_features = {f"feature_{name}": values.values for name, values in transferrer.features.items()}
    of_features |= {f"feature_{name}": np.array([row.features[name] for row in rows]) for name in rows[0].features}
    return evidence.assign(MATCHED_FEATURES.build(None, **of_features).data_vars)
