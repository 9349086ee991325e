"""Recording a simulated run as a timsTOF does in ddaPASEF: as counts of ions over scans and TOF indices."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from iontrace.backends.protocol import Floats, Ints
from iontrace.io.spectra.bruker.frames import RawPeaks
from iontrace.io.spectra.writer import Spectrum
from iontrace.simulate.fragments import Picks
from iontrace.simulate.physics import Physics
from iontrace.simulate.sample import Sample
from iontrace.simulate.survey import SurveyScans
from iontrace.simulate.tdf_writer import N_SCANS, TdfWriter, pack_frame, scan_of, tof_index_of, writing_tdf

#: One ion gives about so many counts, and the detection limit is about six ions.
_COUNTS_PER_ION = 50
COUNTS_PER_INTENSITY = 0.06
_SCAN_SPREAD = 6.0
_TOF_SPREAD = 1.6
_MOST_COUNTS = 2**20
#: A precursor is isolated for so many scans on each side, in so many frames.
_ISOLATED_SCANS = 12
_REPEATS = 2
#: Fragments are counted over several frames, and so reach lower than precursors do.
_FRAGMENT_GAIN = 8
_COLLISION_EV = 40.0


def mobilities(sample: Sample) -> Floats:
    """Each ion's 1/K0. It grows with m/z, less so at a higher charge, and is the same in every run and channel."""
    mz = np.tile(sample.mz[: sample.mz.size // sample.n_channels], sample.n_channels)
    conformation = np.sin(1e4 * mz)
    return np.clip((0.48 + 0.00075 * mz) * (1.14 - 0.07 * sample.charge) * (1 + 0.05 * conformation), 0.65, 1.55)


def counted_ions(mz: Floats, scan: Floats, intensity: Floats, rng: np.random.Generator) -> RawPeaks:
    """Spread centroids over the scans around their own. The ions of one scan make one raw peak."""
    scans = scan.round().astype(np.int64)[:, None] + np.arange(
        -2.5 * _SCAN_SPREAD, 2.5 * _SCAN_SPREAD + 1, dtype=np.int64
    )
    shape = np.exp(-0.5 * ((scans - scan[:, None]) / _SCAN_SPREAD) ** 2)
    expected = intensity[:, None] * COUNTS_PER_INTENSITY / _COUNTS_PER_ION * shape / shape.sum(axis=1, keepdims=True)
    n_ions = rng.poisson(expected)
    centroid, step = n_ions.nonzero()
    n_ions = n_ions[centroid, step]
    return RawPeaks(
        scan=scans[centroid, step],
        tof_index=rng.normal(tof_index_of(mz)[centroid], _TOF_SPREAD / np.sqrt(n_ions)).round().astype(np.int64),
        intensity=_counts(n_ions, rng),
    )


def lone_counts(n_peaks: int, rng: np.random.Generator) -> RawPeaks:
    """The background, which lies where peptides do."""
    mz = rng.uniform(300, 1650, n_peaks)
    scan = scan_of((0.48 + 0.00075 * mz) * rng.uniform(0.8, 1.15, n_peaks))
    return RawPeaks(scan.astype(np.int64), tof_index_of(mz).astype(np.int64), _counts(np.ones(n_peaks), rng))


def joined(parts: list[RawPeaks]) -> RawPeaks:
    return RawPeaks._make(map(np.concatenate, zip(*parts, strict=True)))


def write_timstof_run(
    folder: Path,
    sample: Sample,
    survey: SurveyScans,
    picks: Picks,
    spectra: Iterator[Spectrum],
    physics: Physics,
    rng: np.random.Generator,
) -> None:
    """``spectra`` has each MS1 scan, and then the fragment scans of its picks."""
    scan_of_ion = scan_of(mobilities(sample) * rng.lognormal(0, 0.005))
    scan_of_centroid = np.where(survey.ion >= 0, scan_of_ion[survey.ion], rng.uniform(0, N_SCANS, survey.ion.size))
    cycles = np.arange(survey.rt_seconds.size + 1)
    first_centroid = np.searchsorted(survey.scan, cycles)
    first_pick = np.searchsorted(picks.cycle, cycles)
    with writing_tdf(folder) as writer:
        for cycle, seconds in enumerate(survey.rt_seconds.tolist()):
            ms1 = next(spectra)
            ions = counted_ions(ms1.mz, scan_of_centroid[slice(*first_centroid[cycle : cycle + 2])], ms1.intensity, rng)
            frame = pack_frame(joined([ions, lone_counts(physics.lone_counts_per_frame, rng)]))
            parent = writer.add_frame(frame, seconds, is_ms1=True)
            if physics.writes_fragments:
                picked = range(*first_pick[cycle : cycle + 2])
                precursors = [(scan_of_ion[picks.ion[pick]], next(spectra)) for pick in picked]
                _add_fragment_frames(writer, parent, seconds, precursors, physics, rng)


def _add_fragment_frames(
    writer: TdfWriter,
    parent: int,
    seconds: float,
    precursors: list[tuple[float, Spectrum]],
    physics: Physics,
    rng: np.random.Generator,
) -> None:
    """Each precursor comes with its scan. Those that share a frame lie apart along the ramp."""
    groups: list[list[tuple[float, Spectrum]]] = []
    for scan, spectrum in sorted(precursors, key=lambda precursor: precursor[0]):
        free = next((group for group in groups if scan - group[-1][0] > 2 * _ISOLATED_SCANS + 2), None)
        if free is None:
            groups.append(free := [])
        free.append((scan, spectrum))
        assert spectrum.precursor is not None
        mz, charge, _ = spectrum.precursor
        row = int(spectrum.scan), float(mz), float(mz), float(mz), int(charge), float(scan), 0.0, parent
        writer.rows["Precursors"].append(row)

    for turn, group in enumerate([group for group in groups for _ in range(_REPEATS)], 1):
        parts = []
        windows = []
        for scan, spectrum in group:
            assert spectrum.precursor is not None
            begin, end = round(scan) - _ISOLATED_SCANS, round(scan) + _ISOLATED_SCANS + 1
            intensity = spectrum.intensity * _FRAGMENT_GAIN / _REPEATS
            peaks = counted_ions(spectrum.mz, np.full(spectrum.mz.size, scan), intensity, rng)
            parts.append(RawPeaks._make(column[(begin <= peaks.scan) & (peaks.scan < end)] for column in peaks))
            isolation = float(spectrum.precursor.mz), spectrum.precursor.window_th
            windows.append((begin, end, *isolation, _COLLISION_EV, int(spectrum.scan)))
        frame_seconds = seconds + 0.8 * physics.cycle_seconds * turn / (_REPEATS * len(groups) + 1)
        number = writer.add_frame(pack_frame(joined(parts)), frame_seconds, is_ms1=False)
        writer.rows["PasefFrameMsMsInfo"] += [(number, *window) for window in windows]


def _counts(n_ions: Floats | Ints, rng: np.random.Generator) -> Ints:
    return rng.gamma(4 * n_ions, _COUNTS_PER_ION / 4).clip(1, _MOST_COUNTS).astype(np.int64)
