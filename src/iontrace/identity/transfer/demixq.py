"""DeMix-Q (Zhang, Käll and Zubarev, Mol. Cell. Proteomics 2016): apexes, their score, and shifted decoys.

Its decoys lie at another mass, so they show how often noise passes. They cannot show a wrong peak of the right mass,
and the rate is that among complete features, not among the values that were recovered.
"""

import numpy as np
import polars as pl
from scipy.spatial import KDTree

from iontrace.backends.batches import in_batches
from iontrace.backends.protocol import Floats, Ints
from iontrace.identity.donors import RunFit
from iontrace.identity.psms import target_decoy_q_values
from iontrace.signal.peaks import Targets
from iontrace.signal.xics import IndexedRun, isotope_mz

PPM = 5.0
WINDOW_SECONDS = 60.0
DECOY_PPM, DECOY_SECONDS = 50.0, 300.0
_NOISE_PPM, _NOISE_SECONDS = 2.0, 10.0
NEIGHBOURS = 5
DEVIATIONS = ("time_error", "isotope_time_error", "mass_error", "isotope_mass_error", "cv")


def shifted(entries: pl.DataFrame) -> pl.DataFrame:
    """Each entry's decoy. It is the same in every run, so that it has a CV."""
    ppm, seconds = np.random.default_rng(0).uniform(-1, 1, (entries.height, 2)).T
    return entries.with_columns(
        mz=pl.col("mz") * (1 + 1e-6 * (DECOY_PPM + _NOISE_PPM * ppm)),
        seconds=pl.col("seconds") + (DECOY_SECONDS + _NOISE_SECONDS * seconds),
    )


def measure_apexes(run: IndexedRun, sought: pl.DataFrame, fit: RunFit, ppm: float) -> pl.DataFrame:
    """Add the apexes of M and M+1: in the window, or between the borders of an entry that has a feature here.

    Where either is absent, ``log2_quantity`` is NaN.
    """
    seconds = fit.warp.to_run(sought["seconds"].to_numpy())
    start, end = run.rt_seconds[[0, -1]]
    # A decoy that is moved past the end starts again, or short runs would have none.
    seconds = np.where(sought["is_decoy"].to_numpy(), start + (seconds - start) % max(end - start, 1), seconds)
    charge = sought["charge"].to_numpy()
    targets = fit.calibration.apply(Targets(sought["mz"].to_numpy(), charge, np.empty((charge.size, 0)), seconds))
    peak_start = sought["start_rt_seconds"].fill_null(np.nan).to_numpy()
    peak_end = sought["end_rt_seconds"].fill_null(np.nan).to_numpy()
    first, count = run.scans_between(
        np.where(np.isnan(peak_start), seconds - WINDOW_SECONDS, peak_start),
        np.where(np.isnan(peak_end), seconds + WINDOW_SECONDS, peak_end),
    )
    mz = isotope_mz(targets.mz, charge, (0, 1))

    def apexes(batch: slice) -> Floats:
        xics = run.extract(mz[batch], ppm, first[batch], count[batch], with_moment=True)
        padded = (np.pad(np.nan_to_num(run.backend.to_host(array)), ((0, 0), (0, 0), (0, 1))) for array in xics[:2])
        intensity, moment = padded
        point = intensity.argmax(axis=2)[:, :, None]
        return np.array([point, np.take_along_axis(intensity, point, 2), np.take_along_axis(moment, point, 2)])[..., 0]

    parts = in_batches(run.backend, np.full(count.size, 2 * count.max(initial=1)), apexes)
    point, height, moment = np.concatenate([part for _, part in parts], axis=1)
    is_cut_off = np.isin(first + point[:, 0], (0, run.rt_seconds.size - 1))
    is_cut_off &= height[:, 0] > 0
    height[~(height > 0).all(axis=1) | is_cut_off] = np.nan
    times = run.rt_seconds.take(first[:, None] + point.astype(np.int64), mode="clip")
    errors = moment / height / mz * 1e6
    return sought.with_columns(
        is_inside=run.covers(seconds) & ~is_cut_off,
        xic_apex_seconds=times[:, 0],
        log2_first=np.log2(height[:, 0]),
        log2_second=np.log2(height[:, 1]),
        log2_quantity=np.log2(height).mean(axis=1),
        time_error=times[:, 0] - seconds,
        isotope_time_error=times[:, 0] - times[:, 1],
        mass_error=errors[:, 0],
        isotope_mass_error=errors[:, 0] - errors[:, 1],
    )


def judge_apexes(apexes: pl.DataFrame) -> pl.DataFrame:
    """Add a ``score``, and a ``q_value``: decoys per complete feature, at the least strict cut that admits it."""
    deviations = apexes.select(DEVIATIONS).fill_null(np.nan).to_numpy()
    found = apexes["log2_quantity"].is_not_nan().to_numpy()
    is_decoy = apexes["is_decoy"].to_numpy()
    is_target = found & apexes["is_complete"].to_numpy() & ~is_decoy
    if not is_target.any():
        return apexes.with_columns(score=np.nan, q_value=np.where(found, 1.0, np.nan))
    scales = pl.DataFrame(deviations[is_target]).fill_nan(None).std().fill_null(0).to_numpy()[0]
    total = np.nansum((deviations / np.where(scales > 0, scales, np.inf)) ** 2, axis=1)
    score = -np.log(np.maximum(total, 1e-12))
    ranked = is_target | (found & is_decoy)
    ascending = np.sort(score[ranked])
    q = np.sort(target_decoy_q_values(score[ranked], is_decoy[ranked]))[::-1]
    q = np.maximum(q, 1 / is_target.sum())  # a few features cannot vouch for a lower rate
    q = q.take(np.searchsorted(ascending, score), mode="clip")
    return apexes.with_columns(score=score, q_value=np.where(found, q, np.nan))


def rescale(apexes: pl.DataFrame) -> Floats:
    """Each entry's area: its feature's, or else the mean in logarithms of the features with the nearest apexes."""
    heights = apexes.select("log2_first", "log2_second").to_numpy()
    area = apexes["area"].fill_null(np.nan).to_numpy().copy()
    has_apex = ~np.isnan(heights[:, 0])
    known = np.flatnonzero(has_apex & (area > 0))
    wanted = np.flatnonzero(has_apex & ~(area > 0))
    if known.size:
        nearest: Ints = KDTree(heights[known]).query(heights[wanted], k=range(1, min(NEIGHBOURS, known.size) + 1))[1]
        area[wanted] = np.exp2(np.log2(area[known][nearest]).mean(axis=1))
    return area
