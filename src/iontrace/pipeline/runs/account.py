"""What ``run`` learned about each run: as a dataset, and as lines of the summary."""

import numpy as np
import xarray as xr

from iontrace.backends.protocol import Floats, Ints
from iontrace.errors import InputError, listing
from iontrace.identity import notes
from iontrace.identity.cohort import Cohort
from iontrace.identity.fit_variables import calibration_variables, warp_variables
from iontrace.identity.measuring import RunStats
from iontrace.identity.transfer.evidence import is_fdr_controlled, warnings_of_transfer
from iontrace.io.design.design import Design
from iontrace.notes import Note
from iontrace.pipeline.runs.cohort import StoredRun
from iontrace.pipeline.runs.evidence import StoredEvidence
from iontrace.schema import NOT_SOUGHT, RUNS, Origin
from iontrace.settings import RunSettings
from iontrace.summary import Summary


def refuse_empty(runs: list[StoredRun], cohort: Cohort, evidence: StoredEvidence) -> None:
    if evidence.origins[:, [Origin.IDENTIFIED, Origin.TRANSFERRED]].any():
        return
    cause = (
        "no identified ion has MS1 signal at its m/z and time. "
        "Check that the PSMs are from these runs, and add any fixed modification that their peptides lack with "
        "--fixed-mods"
    )
    if cohort.is_unidentified:
        cause = "no feature passes the transfer FDR. Raise --transfer-fdr, or give identifications with --ids"
    if any(run.is_library for run in runs) and cohort.donors.summary.height:
        cause = (
            "no ion is identified here, and none could be transferred from the library runs. "
            "Check that they are of the same sample and method, or raise --transfer-fdr"
        )
    raise InputError(f"{listing((run.source for run in runs if not run.is_library), 3)}: {cause}.")


def describe_runs(
    runs: list[StoredRun], design: Design, run_stats: list[RunStats], origins: Ints, shifts: Floats
) -> xr.Dataset:
    fits = [run.fit for run in runs]
    n_library = len(runs) - len(origins)
    samples = design.labels.get("mixture", design.labels["sample"])
    n_identified_in_library = [stats.n_anchors for stats in run_stats[len(origins) :]]
    return RUNS.build(
        run=[run.name for run in runs],
        map_file=[run.map_name for run in runs],
        run_sample=[samples[at] for at in design.sample] + [""] * n_library,
        fraction=[design.fractions[at] for at in design.fraction] + [""] * n_library,
        n_psms=[stats.n_psms for stats in run_stats],
        n_identified=np.r_[origins[:, Origin.IDENTIFIED], n_identified_in_library],
        n_transferred=np.pad(origins[:, Origin.TRANSFERRED], (0, n_library)),
        mobility_factor=[
            fit.mobility_factor if stats.has_mobility else np.nan for fit, stats in zip(fits, run_stats, strict=True)
        ],
        fraction_log2_shift=np.pad(shifts, (0, n_library)),
        **calibration_variables([fit.calibration for fit in fits]),
        **warp_variables([fit.warp for fit in fits]),
    )


def summarise_runs(
    summary: Summary,
    runs: xr.Dataset,
    run_stats: list[RunStats],
    evidence: StoredEvidence,
    cohort: Cohort,
) -> None:
    settings = cohort.settings
    totals = evidence.origins.sum(axis=0)
    summary.read.insert(0, _what_was_read(runs, run_stats, settings))
    if n_unplaced := sum(stats.n_unplaced for stats in run_stats):
        summary.left_out.append(notes.unplaced_psms(n_unplaced))
    for origin in notes.WHY_MISSING:
        if totals[origin]:
            summary.left_out.append(notes.unmeasured_values(totals[origin], origin.name))

    offsets = runs["mass_offset_ppm"].values
    if not (np.isnan(offsets).all() or cohort.is_unidentified):
        summary.found.append(notes.corrected_mass_errors(_range(offsets), _range(runs["tolerance_ppm"].values)))
    if n_by_signal := (runs["alignment"].values == "signal").sum():
        summary.found.append(notes.runs_aligned_by_signal(n_by_signal))
    n_sought = totals.sum() - totals[NOT_SOUGHT].sum()
    share_missing = 1 - totals[[Origin.IDENTIFIED, Origin.TRANSFERRED]].sum() / n_sought
    is_controlled = totals[Origin.TRANSFERRED] and is_fdr_controlled(evidence.notes, cohort)
    summary.found.append(
        notes.measured_features(totals[Origin.TRANSFERRED], share_missing)
        if cohort.is_unidentified
        else notes.measured_values(
            n_identified=totals[Origin.IDENTIFIED],
            n_transferred=totals[Origin.TRANSFERRED],
            transfer_fdr=settings.transfer_fdr if is_controlled else None,
            share_missing=share_missing,
        )
    )
    summary.warnings += _warnings_of_runs(runs, run_stats, cohort)
    names = runs["run"].values.tolist()
    summary.warnings += warnings_of_transfer(names, evidence.origins, evidence.notes, cohort)


def _range(values: Floats) -> tuple[float, float]:
    return float(np.nanmin(values)), float(np.nanmax(values))


def _what_was_read(runs: xr.Dataset, run_stats: list[RunStats], settings: RunSettings) -> Note:
    samples = runs["run_sample"].values
    return notes.runs_read(
        n_runs=samples.size,
        n_scans=sum(stats.n_scans for stats in run_stats),
        n_fractions=len(set(runs["fraction"].values) - {""}),
        n_samples=len(set(samples) - {""}),
        channels=list(settings.channels),
        n_library_runs=(samples == "").sum(),
        faims_volts=sorted({volts for stats in run_stats for volts in stats.faims_volts if not np.isnan(volts)}),
        n_runs_with_mobility=sum(stats.has_mobility for stats in run_stats),
        mobility_window=settings.traced_mobility_window,
    )


def _warnings_of_runs(runs: xr.Dataset, run_stats: list[RunStats], cohort: Cohort) -> list[Note]:
    settings = cohort.settings
    has_ids = not cohort.is_unidentified
    names = runs["run"].values
    alignment = runs["alignment"].values
    has_faims = np.array([not np.isnan(stats.faims_volts).all() for stats in run_stats])
    cases = [
        (notes.runs_without_psms, has_ids & (runs["n_psms"].values == 0)),
        (notes.uncalibrated_runs, has_ids & np.isnan(runs["mass_offset_ppm"].values)),
        (notes.runs_without_faims, has_faims.any() & ~has_faims),
        (notes.ignored_psm_scans, np.array([stats.scans_ignored for stats in run_stats])),
        (notes.runs_with_few_peaks, np.array([stats.n_anchors < stats.n_ions / 2 for stats in run_stats])),
    ]
    if settings.align == "signal":
        cases.append((notes.runs_not_aligned_by_signal, np.isin(alignment, ("shift", "line", "curve"))))
    warnings = [kind(names[applies].tolist()) for kind, applies in cases if applies.any()]
    if not has_ids:
        warnings.append(notes.masses_not_calibrated())

    unaligned = names[alignment == "none"].tolist()
    if unaligned and settings.transfer_method.seeks_ions and names.size > 1:
        warnings.append(notes.unaligned_runs(unaligned, were_ions_sought=True))
    return warnings
