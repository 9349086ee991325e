"""What ``run`` learned about each run: as a dataset, and as lines of the summary."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from iontrace.backends.protocol import Floats, Ints
from iontrace.errors import counted, listing, spanned
from iontrace.pipeline.job import Summary
from iontrace.pipeline.run_stages import Run, Survey
from iontrace.schema import RUNS, Origin
from iontrace.settings import RunSettings
from iontrace.signal.alignment import Warp
from iontrace.signal.curves import MAX_KNOTS

_REASONS = {
    Origin.NO_SIGNAL: "no signal",
    Origin.OUTSIDE_RUN: "outside the run's time",
    Origin.PEAK_TAKEN: "the peak belongs to another ion",
    Origin.WRONG_MONOISOTOPE: "the signal is a lighter ion's isotope",
    Origin.SHARED_FRAME: "another peptide claims the frame",
}


def describe_runs(runs: list[Run], surveys: list[Survey], warps: list[Warp], origins: Ints) -> xr.Dataset:
    calibrations = [survey.calibration for survey in surveys]
    return RUNS.build(
        run=[run.name for run in runs],
        map_file=[run.map_file.name for run in runs],
        alignment=[warp.kind for warp in warps],
        n_psms=[survey.n_psms for survey in surveys],
        n_identified=origins[:, Origin.IDENTIFIED],
        n_transferred=origins[:, Origin.TRANSFERRED],
        peak_width_seconds=[c.width_seconds for c in calibrations],
        mass_offset_ppm=[c.offset_ppm for c in calibrations],
        tolerance_ppm=[c.tolerance_ppm for c in calibrations],
        rt_spread_seconds=[warp.spread_seconds for warp in warps],
        warp_rt_seconds=_padded(warp.offset.x for warp in warps),
        warp_offset_seconds=_padded(warp.offset.y for warp in warps),
        drift_rt_seconds=_padded(c.ppm_by_time.x for c in calibrations),
        drift_ppm=_padded(c.ppm_by_time.y for c in calibrations),
        bias_mz=_padded(c.ppm_by_mz.x for c in calibrations),
        bias_ppm=_padded(c.ppm_by_mz.y for c in calibrations),
    )


def summarise_runs(
    summary: Summary, runs: xr.Dataset, surveys: list[Survey], origins: Ints, settings: RunSettings
) -> None:
    totals, names = origins.sum(axis=0), runs["run"].values
    centroided = sum(survey.n_centroided for survey in surveys)
    summary.read.insert(
        0,
        f"{counted(names.size, 'run')}, with {counted(sum(survey.n_scans for survey in surveys), 'MS1 scan')}"
        + (f"; centroided {centroided:,} profile scans" if centroided else ""),
    )
    if unplaced := sum(survey.n_unplaced for survey in surveys):
        summary.left_out.append(f"{counted(unplaced, 'PSM')}: the scan is not in the run")
    summary.left_out += [f"{counted(totals[code], 'value')}: {why}" for code, why in _REASONS.items() if totals[code]]

    offsets, tolerances = runs["mass_offset_ppm"].values, runs["tolerance_ppm"].values
    if not np.isnan(offsets).all():
        summary.found.append(
            f"mass errors of {spanned(offsets, '+.1f')} ppm, corrected; tolerances of {spanned(tolerances, '.1f')} ppm"
        )
    summary.found.append(
        f"{totals[Origin.IDENTIFIED]:,} identified and {totals[Origin.TRANSFERRED]:,} transferred values; "
        f"{1 - totals[[Origin.IDENTIFIED, Origin.TRANSFERRED]].sum() / totals.sum():.1%} missing"
    )

    has_psms = runs["n_psms"].values > 0
    transfers = settings.transfer != "off" and names.size > 1
    n_anchors = np.array([survey.n_anchors for survey in surveys])
    n_sought = np.array([survey.n_ions for survey in surveys])
    cases = {
        "No PSM for {}. Each keeps its column, uncalibrated.": ~has_psms,
        "Too few identified peaks to calibrate the mass of {}.": has_psms & np.isnan(offsets),
        "Scan numbers and times of the PSMs disagree for {}. The times were used.": np.array(
            [survey.scans_ignored for survey in surveys]
        ),
        "Under half of the identified ions have a whole peak in {}. Check that the PSMs are from these files.": (
            n_anchors < n_sought / 2
        ),
        "No identification in common with other runs, so not aligned: {}. Frames may miss their peaks there.": (
            transfers & (runs["alignment"].values == "none")
        ),
    }
    summary.warnings += [text.format(listing(names[which])) for text, which in cases.items() if which.any()]
    if totals[Origin.TRANSFERRED]:
        summary.warnings.append("Frames have no error control: a transferred value may be noise or another peptide.")


def _padded(rows: Iterable[Floats]) -> Floats:
    return np.array([np.pad(row, (0, MAX_KNOTS - row.size), constant_values=np.nan) for row in rows])
