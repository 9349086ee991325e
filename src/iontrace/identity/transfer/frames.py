"""Transfer by frames, as in ICan (Tu et al., J. Proteome Res. 2014) and IonStar.

A frame is a fixed window in m/z and aligned time. Whatever ion current it holds is the value: no peak is
sought and no threshold applies, so the error rate of a transfer is unknown. Identified ions are measured in
a frame too, which is centred on their own apex. A frame that two peptides claim is dropped in all runs.
"""

import numpy as np
import polars as pl
import xarray as xr

from iontrace.backends.batches import in_batches
from iontrace.backends.protocol import Flags, Floats
from iontrace.identity.donors import RunFit
from iontrace.identity.neighbours import close_pairs
from iontrace.schema import Origin
from iontrace.settings import RunSettings
from iontrace.signal.peaks import Targets
from iontrace.signal.xics import IndexedRun


def shared_frames(library: xr.Dataset, settings: RunSettings) -> Flags:
    """Mark the ions whose frame holds the centre of another's. One peptide's ions never have one m/z."""
    targets = Targets.from_library(library, slice(None), library["reference_rt_seconds"].values)
    shared = np.zeros(targets.mz.size, bool)
    mobility = library["reference_mobility"].values
    for a, b in close_pairs(targets.strongest_mz, settings.frame_ppm / 2):
        near = np.abs(targets.seconds[a] - targets.seconds[b]) <= settings.frame_seconds / 2
        near &= ~(np.abs(np.log(mobility[a] / mobility[b])) > settings.mobility_window)
        shared[a[near]] = shared[b[near]] = True
    return shared


def measure_frames(
    run: IndexedRun,
    library: xr.Dataset,
    identified: pl.DataFrame,
    fit: RunFit,
    settings: RunSettings,
) -> pl.DataFrame:
    """Return a row per ion of the library, which are all of the run's voltage, with the evidence's variables."""
    n_ions = library.sizes["ion"]
    identified_ions = identified["ion"].to_numpy()
    seconds = fit.warp.to_run(library["reference_rt_seconds"].values)
    mobility = library["reference_mobility"].values * fit.mobility_factor
    seconds[identified_ions] = identified["seconds"].to_numpy()
    mobility[identified_ions] = identified["mobility"].to_numpy()
    targets = fit.calibration.apply(Targets.from_library(library, slice(None), seconds, mobility))
    cells = np.full(n_ions, int(settings.frame_seconds / run.cycle_seconds) + 1)
    batches = in_batches(run.backend, cells, lambda batch: _integrate(run, targets.take(batch), settings))
    parts = [part for _, part in batches]
    values = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    has_psm = np.zeros(n_ions, bool)
    q_value = np.full(n_ions, np.nan)
    has_psm[identified_ions] = True
    q_value[identified_ions] = identified["q_value"].to_numpy()
    origin = np.select(
        [shared_frames(library, settings), ~run.covers(seconds) & ~has_psm, ~(values["area"] > 0), has_psm],
        [Origin.SHARED_FRAME, Origin.OUTSIDE_RUN, Origin.NO_SIGNAL, Origin.IDENTIFIED],
        Origin.TRANSFERRED,
    )
    measured = np.isin(origin, (Origin.IDENTIFIED, Origin.TRANSFERRED))
    columns = {name: np.where(measured, column, np.nan) for name, column in values.items()}
    return pl.DataFrame({"ion": np.arange(n_ions), "origin": origin.astype(np.uint8), "q_value": q_value, **columns})


def _integrate(run: IndexedRun, targets: Targets, settings: RunSettings) -> dict[str, Floats]:
    """Trace the strongest isotope, and scale it to the whole envelope as a peak's area is."""
    xp = run.backend.xp
    to_host = run.backend.to_host
    half = settings.frame_seconds / 2
    first, count = run.scans_between(targets.seconds - half, targets.seconds + half)
    mz = targets.strongest_mz
    xics = run.extract(mz[:, None], settings.frame_ppm / 2, first, count, mobility=targets.mobility, with_moment=True)
    last_scan = run.rt_seconds.size - 1
    scans = xp.minimum(run.backend.to_device(first)[:, None] + xp.arange(xics.intensity.shape[2]), last_scan)
    seconds = run.backend.to_device(run.scan_seconds)[scans]
    intensity = xp.nan_to_num(xics.intensity)[:, 0]
    moment = xp.nan_to_num(xics.moment)[:, 0]

    current = to_host((intensity * seconds).sum(axis=1))
    current[current == 0] = np.nan
    apex = first + (to_host(intensity.argmax(axis=1)) if count.any() else 0)
    return {
        "area": current / targets.envelope[np.arange(mz.size), targets.strongest_isotope],
        "apex_rt_seconds": run.rt_seconds.take(apex, mode="clip"),
        "start_rt_seconds": run.rt_seconds.take(first, mode="clip"),
        "end_rt_seconds": run.rt_seconds.take(first + count - 1, mode="clip"),
        "mass_error_ppm": to_host((moment * seconds).sum(axis=1)) / current / mz * 1e6,
    }
