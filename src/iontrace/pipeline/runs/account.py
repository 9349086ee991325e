"""What ``run`` learned about each run: as a dataset, and as lines of the summary."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from iontrace.backends.protocol import Floats, Ints
from iontrace.errors import InputError, counted, listing, spanned
from iontrace.identity.cohort import Cohort
from iontrace.identity.fit_variables import calibration_variables, warp_variables
from iontrace.identity.measuring import RunStats
from iontrace.identity.transfer.evidence import warnings_of_transfer
from iontrace.io.design.design import Design
from iontrace.pipeline.runs.cohort import StoredRun
from iontrace.pipeline.runs.evidence import StoredEvidence
from iontrace.schema import RUNS, Origin
from iontrace.settings import RunSettings
from iontrace.summary import Summary

_REASONS = {
    Origin.NO_SIGNAL: "no signal",
    Origin.OUTSIDE_RUN: "outside the run's time",
    Origin.PEAK_TAKEN: "the peak belongs to another ion",
    Origin.WRONG_MONOISOTOPE: "the signal is a lighter ion's isotope",
    Origin.SHARED_FRAME: "another peptide claims the frame",
    Origin.ABOVE_FDR: "no peak passes the transfer FDR",
    Origin.NO_DONOR: "no run has an identified peak to transfer",
    Origin.OTHER_FRACTION: "identified only in distant fractions",
    Origin.OTHER_VOLTAGE: "the run lacks the ion's FAIMS voltage",
    Origin.FEW_CHANNELS: "too few of the ion's channels have signal (--min-channels)",
}


def refuse_empty(runs: list[StoredRun], cohort: Cohort, evidence: StoredEvidence) -> None:
    if evidence.origins[:, [Origin.IDENTIFIED, Origin.TRANSFERRED]].any():
        return
    cause = (
        "no identified ion has MS1 signal at its m/z and time. "
        "Check that the PSMs are from these runs, and add any fixed modification that their peptides lack with "
        "--fixed-mods"
    )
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
    return RUNS.build(
        run=[run.name for run in runs],
        map_file=[run.map_name for run in runs],
        run_sample=[design.labels.get("mixture", design.labels["sample"])[at] for at in design.sample]
        + [""] * n_library,
        fraction=[design.fractions[at] for at in design.fraction] + [""] * n_library,
        n_psms=[stats.n_psms for stats in run_stats],
        n_identified=np.r_[origins[:, Origin.IDENTIFIED], [stats.n_anchors for stats in run_stats[len(origins) :]]],
        n_transferred=np.pad(origins[:, Origin.TRANSFERRED], (0, n_library)),
        mobility_factor=[
            fit.mobility_factor if s.has_mobility else np.nan for fit, s in zip(fits, run_stats, strict=True)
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
    settings: RunSettings,
    has_decoys: bool,
) -> None:
    totals = evidence.origins.sum(axis=0)
    summary.read.insert(0, "; ".join(_what_was_read(runs, run_stats, settings)))
    if unplaced := sum(stats.n_unplaced for stats in run_stats):
        summary.left_out.append(f"{counted(unplaced, 'PSM')}: the scan is not in the run")
    summary.left_out += [f"{counted(totals[code], 'value')}: {why}" for code, why in _REASONS.items() if totals[code]]

    offsets, tolerances = runs["mass_offset_ppm"].values, runs["tolerance_ppm"].values
    if not np.isnan(offsets).all():
        summary.found.append(
            f"mass errors of {spanned(offsets, '+.1f')} ppm, corrected; tolerances of {spanned(tolerances, '.1f')} ppm"
        )
    if by_signal := (runs["alignment"].values == "signal").sum():
        summary.found.append(f"the time warps of {counted(by_signal, 'run')} from their signal")
    n_sought = totals.sum() - totals[[Origin.OTHER_FRACTION, Origin.OTHER_VOLTAGE]].sum()
    is_controlled = settings.transfer_method.controls_fdr and totals[Origin.TRANSFERRED]
    summary.found.append(
        f"{totals[Origin.IDENTIFIED]:,} identified and {totals[Origin.TRANSFERRED]:,} transferred values"
        f"{f' at an FDR of {settings.transfer_fdr:g}' if is_controlled else ''}; "
        f"{1 - totals[[Origin.IDENTIFIED, Origin.TRANSFERRED]].sum() / n_sought:.1%} missing"
    )
    summary.warnings += _warnings_of_runs(runs, run_stats, settings)
    names = runs["run"].values.tolist()
    summary.warnings += warnings_of_transfer(names, evidence.origins, evidence.notes, settings, has_decoys)


def _what_was_read(runs: xr.Dataset, run_stats: list[RunStats], settings: RunSettings) -> Iterator[str]:
    samples, n_scans = runs["run_sample"].values, sum(stats.n_scans for stats in run_stats)
    yield f"{counted(samples.size, 'run')}, with {counted(n_scans, 'MS1 scan')}"
    if fractions := set(runs["fraction"].values) - {""}:
        wholes = counted(len(set(samples) - {""}), "mixture" if settings.channels else "sample")
        yield f"{counted(len(fractions), 'fraction')} of {wholes}"
    if settings.channels:
        yield f"the channels {', '.join(settings.channels)}"
    if n_library := (samples == "").sum():
        yield f"{counted(n_library, 'library run')}"
    if volts := sorted({volts for stats in run_stats for volts in stats.faims_volts if volts == volts}):
        yield f"FAIMS at {', '.join(f'{each:g}' for each in volts)} V"
    if with_mobility := sum(stats.has_mobility for stats in run_stats):
        use = "summed over" if settings.traced_mobility_window is None else f"within {settings.mobility_window:.1%}"
        yield f"ion mobility in {counted(with_mobility, 'run')}, {use}"


def _warnings_of_runs(runs: xr.Dataset, run_stats: list[RunStats], settings: RunSettings) -> list[str]:
    names, offsets = runs["run"].values, runs["mass_offset_ppm"].values
    has_faims = np.array([not np.isnan(stats.faims_volts).all() for stats in run_stats])
    has_psms = runs["n_psms"].values > 0
    transfers = settings.transfer_method.seeks_ions and names.size > 1
    n_anchors = np.array([stats.n_anchors for stats in run_stats])
    n_sought = np.array([stats.n_ions for stats in run_stats])
    cases = {
        "No PSM for {}. Each keeps its column.": ~has_psms,
        "Too few peaks to calibrate the mass of {}.": np.isnan(offsets),
        "No FAIMS in {}. An ion is of one voltage or of none, so these share no ion with the others.": (
            has_faims.any() & ~has_faims
        ),
        "Scan numbers and times of the PSMs disagree for {}. The times were used.": np.array(
            [stats.scans_ignored for stats in run_stats]
        ),
        (
            "Under half of the identified ions have a whole peak in {}. Check that the PSMs are from these files, and "
            "that their peptides have all fixed modifications, which --fixed-mods can add."
        ): n_anchors < n_sought / 2,
        "The signal did not align {}, so identifications were used.": (
            (settings.align == "signal") & np.isin(runs["alignment"].values, ("shift", "line", "curve"))
        ),
        "Too little in common with other runs to align {}. Ions were sought there at the consensus time.": (
            transfers & (runs["alignment"].values == "none")
        ),
    }
    return [text.format(listing(names[which])) for text, which in cases.items() if which.any()]
