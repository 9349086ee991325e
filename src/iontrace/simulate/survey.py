"""The MS1 scans of one simulated run."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

from iontrace.backends.protocol import Flags, Floats, Ints
from iontrace.simulate.molecules import ISOTOPE_STEP
from iontrace.simulate.physics import Physics
from iontrace.simulate.sample import Sample

#: An ion counts as detectable if M and M+1 are both recorded in this many scans.
DETECTABLE_SCANS = 3
_BATCH_IONS = 1 << 13


@dataclass(frozen=True)
class SurveyScans:
    rt_seconds: Floats
    # Centroids, by scan and then m/z
    scan: Ints
    mz: Floats
    intensity: Floats
    #: One of the ions in it, or -1.
    ion: Ints
    # Precursors that the instrument could pick: where M and M+1 are both recorded
    seen_scan: Ints
    seen_ion: Ints
    seen_mz: Floats
    seen_intensity: Floats
    # The truth, per ion
    area: Floats
    apex_seconds: Floats
    width_seconds: Floats
    detectable: Flags
    #: Detectable by centroids that are mostly its own, and not an unresolved neighbour's.
    resolved: Flags
    #: It has some centroid.
    recorded: Flags


def acquire_survey(
    sample: Sample, amount: Floats, share: Floats, physics: Physics, rng: np.random.Generator
) -> SurveyScans:
    """Elute and record every ion, from each protein's ``amount`` and each peptide's ``share`` of that in this run."""
    duration = sample.gradient_seconds + 2 * physics.margin_seconds
    rt = np.cumsum(physics.cycle_seconds * rng.uniform(0.85, 1.15, int(duration / physics.cycle_seconds)))
    warp = _wander(duration, physics.warp_spread_seconds, rng)
    drift = _wander(duration, physics.mass_drift_spread_ppm, rng)
    spray = _wander(duration, physics.spray_log2_spread, rng)

    jitter = physics.jitter_seconds * rng.standard_t(5, sample.seconds.size)
    peptide_apex = sample.seconds + rng.normal(0, physics.shift_spread_seconds) + warp(sample.seconds) + jitter
    charge_jitter = rng.spawn(1)[0].normal(0, physics.charge_jitter_seconds, sample.mz.size // sample.n_channels)
    apex = peptide_apex[sample.peptide] - sample.lead_seconds + np.tile(charge_jitter, sample.n_channels)
    sigma = (sample.sigma_seconds * rng.lognormal(0, 0.08) * rng.lognormal(0, 0.05, jitter.size))[sample.peptide]
    tailing = sample.tailing[sample.peptide]
    mode, width = _mode_and_width(tailing)
    log2_loading = rng.normal(0, physics.loading_log2_spread)
    # The channels of an ion share their noise.
    log2_ion_noise = rng.normal(0, physics.ion_log2_spread, apex.size // sample.n_channels)
    log2_noise = log2_loading + np.tile(log2_ion_noise, sample.n_channels)
    area = (np.r_[amount, 0][sample.proteins].sum(axis=1) * share)[sample.peptide]
    area *= np.exp2(sample.log2_response + log2_noise + spray(apex))

    limit = physics.detection_limit * np.exp2(_wander(duration, 0.3, rng)(rt) + rng.normal(0, 0.1, rt.size))
    flicker = rng.lognormal(0, physics.flicker, rt.size)
    scan_ppm = rng.normal(0, physics.mass_offset_spread_ppm) + drift(rt) + rng.normal(0, 0.2, rt.size)
    ppm_per_th = rng.normal(0, physics.mass_drift_spread_ppm / 500)

    def record(scan: Ints, mz: Floats, expected: Floats) -> tuple[Floats, Floats]:
        """Noisy centroids; the intensity is 0 below the detection limit."""
        scatter = np.sqrt((0.04 * expected) ** 2 + 0.12 * limit[scan] * expected)
        intensity = expected * flicker[scan] + scatter * rng.standard_normal(expected.shape)
        weakness = limit[scan] / np.maximum(intensity, limit[scan])
        spread = np.hypot(physics.strong_spread_ppm, physics.weak_spread_ppm * np.sqrt(weakness))
        ppm = scan_ppm[scan] + ppm_per_th * (mz - 700) + spread * rng.standard_normal(expected.shape)
        return mz * (1 + 1e-6 * ppm), intensity * (intensity >= limit[scan])

    centroids: list[tuple[Ints, Floats, Floats]] = []
    ions_of_centroids = []
    seen = []
    pairs = []
    is_recorded = np.zeros(apex.size, bool)
    for start in range(0, apex.size, _BATCH_IONS):
        ions = np.arange(start, min(start + _BATCH_IONS, apex.size))
        first = np.searchsorted(rt, apex[ions] - (5 + mode[ions]) * sigma[ions])
        count = np.searchsorted(rt, apex[ions] + (4 + 10 * tailing[ions]) * sigma[ions]) - first
        ion = np.repeat(ions, count)
        scan = np.arange(ion.size) - np.repeat(np.cumsum(count) - count - first, count)
        current = area[ion] / sigma[ion] * _shape((rt[scan] - apex[ion]) / sigma[ion] + mode[ion], tailing[ion])
        ion, scan, current = (array[current > limit[scan] / 3] for array in (ion, scan, current))
        envelope = sample.envelope[ion]
        exact = sample.mz[ion, None] + np.arange(envelope.shape[1]) * ISOTOPE_STEP / sample.charge[ion, None]
        mz, intensity = record(scan[:, None], exact, current[:, None] * envelope)
        recorded = intensity > 0
        pair = recorded[:, :2].all(axis=1)
        is_recorded[ion[recorded.any(axis=1)]] = True
        places = sum(part[0].size for part in centroids) + np.cumsum(recorded).reshape(recorded.shape) - 1
        pairs.append(places[pair, :2])
        centroids.append((scan[recorded.nonzero()[0]], mz[recorded], intensity[recorded]))
        ions_of_centroids.append(ion[recorded.nonzero()[0]])
        seen.append((scan[pair], ion[pair], mz[pair, 0], intensity[pair].max(axis=1)))

    scan = np.repeat(np.arange(rt.size), physics.contaminant_ions)
    steady = np.tile(rng.uniform(physics.mz_range[0], 700, physics.contaminant_ions), rt.size)
    level = np.tile(physics.detection_limit * rng.lognormal(1.5, 1, physics.contaminant_ions), rt.size)
    centroids.append((scan, *record(scan, steady, level)))
    # Half of the noise is chemical, so it lies where peptides do; the rest is anywhere.
    scan = rng.integers(0, rt.size, rt.size * physics.noise_peaks_per_scan)
    chemical = rng.choice(sample.mz, scan.size) + rng.integers(-2, 5, scan.size) / 2 + rng.normal(0, 0.02, scan.size)
    mz = np.where(rng.random(scan.size) < 0.5, chemical, rng.uniform(*physics.mz_range, scan.size))
    centroids.append((scan, mz, limit[scan] * (1 + rng.exponential(0.4, scan.size))))

    seen_scan, seen_ion, seen_mz, seen_intensity = map(np.concatenate, zip(*seen, strict=True))
    scan, mz, intensity = map(np.concatenate, zip(*centroids, strict=True))
    inside = (apex >= rt[0]) & (apex <= rt[-1])
    kept = intensity > 0
    ion = np.concatenate(ions_of_centroids)
    ion = np.pad(ion, (0, scan.size - ion.size), constant_values=-1)[kept]
    scan, mz, intensity, first, merged_share = _resolve(scan[kept], mz[kept], intensity[kept], physics)
    is_dominant = (merged_share[np.concatenate(pairs)] > 0.5).all(axis=1)
    return SurveyScans(
        rt_seconds=rt,
        scan=scan,
        mz=mz,
        intensity=intensity,
        ion=ion[first],
        seen_scan=seen_scan,
        seen_ion=seen_ion,
        seen_mz=seen_mz,
        seen_intensity=seen_intensity,
        area=area,
        apex_seconds=apex,
        width_seconds=width * sigma,
        detectable=inside & (np.bincount(seen_ion, minlength=apex.size) >= DETECTABLE_SCANS),
        resolved=inside & (np.bincount(seen_ion[is_dominant], minlength=apex.size) >= DETECTABLE_SCANS),
        recorded=is_recorded,
    )


def _wander(duration: float, spread: float, rng: np.random.Generator) -> Callable[[Floats], Floats]:
    """A smooth random function of time: a few waves, the faster the weaker."""
    cycles = np.array([0.4, 0.9, 1.7, 3.1]) * min(1, duration / 1200)
    heights = rng.normal(0, spread, 4) * [1.1, 0.7, 0.4, 0.2]
    phases = rng.uniform(0, 2 * np.pi, 4)
    return lambda seconds: np.sin(2 * np.pi * cycles * seconds[:, None] / duration + phases) @ heights


def _shape(z: Floats, tailing: Floats) -> Floats:
    """The exponentially modified Gaussian, of unit area and unit sigma."""
    return np.exp(0.5 / tailing**2 - z / tailing + log_ndtr(z - 1 / tailing)) / tailing


def _mode_and_width(tailing: Floats) -> tuple[Floats, Floats]:
    grid = np.geomspace(0.1, 5, 64)
    z = np.linspace(-4, 12, 3201)
    shapes = _shape(z, grid[:, None])
    widths = (shapes >= shapes.max(axis=1, keepdims=True) / 2).sum(axis=1) * (z[1] - z[0])
    return np.interp(tailing, grid, z[shapes.argmax(axis=1)]), np.interp(tailing, grid, widths)


def _resolve(scan: Ints, mz: Floats, intensity: Floats, physics: Physics) -> tuple[Ints, Floats, Floats, Ints, Floats]:
    """Sort the centroids, and merge those that the analyser cannot tell apart.

    The last two arrays are the first given centroid in each merged one, and each given one's share of its intensity.
    """
    order = np.argsort(scan * 4096.0 + mz)
    scan, mz, intensity = scan[order], mz[order], intensity[order]
    width = mz / physics.resolution_at_400 * np.sqrt(mz / 400)
    starts = np.flatnonzero(np.r_[True, (np.diff(scan) > 0) | (np.diff(mz) > width[1:])])
    total = np.add.reduceat(intensity, starts)
    share = np.empty(order.size)
    share[order] = intensity / np.repeat(total, np.diff(np.r_[starts, order.size]))
    return scan[starts], np.add.reduceat(mz * intensity, starts) / total, total, order[starts], share
