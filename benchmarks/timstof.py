"""Reading a timsTOF run of real size beside unpacking it alone, and what reducing a real frame does to its XICs.

python -m benchmarks.timstof [--data DIR] [--peaks N]
"""

import argparse
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import numpy as np
import zstandard

import iontrace as it
from benchmarks.builds import CURRENT
from benchmarks.harness import Bench, best_of, one_core
from iontrace.errors import sized
from iontrace.io.spectra.bruker.frames import HEADER, open_frames
from iontrace.io.spectra.bruker.tables import FRAMES_FILE, TABLES_FILE, open_tables
from iontrace.resources import available_cores
from iontrace.simulate.tdf_writer import pack_frame, scan_of, writing_tdf
from iontrace.simulate.timstof import counted_ions, joined, lone_counts

REAL_RUN = "vendor/bruker/diaPASEF.d"
#: As in a real run of HeLa: 350,000 raw peaks a frame, over half of them lone counts.
_CENTROIDS_PER_FRAME = 20_000
_LONE_COUNTS_PER_FRAME = 190_000
_DISTINCT_FRAMES = 24
_ROUNDS = 3


def simulated_run(folder: Path, n_peaks: int) -> None:
    """Of MS1 frames only, which come round again."""
    rng = np.random.default_rng(0)
    frames = []
    for _ in range(_DISTINCT_FRAMES):
        mz = rng.uniform(300, 1400, _CENTROIDS_PER_FRAME)
        scan = scan_of((0.48 + 0.00075 * mz) * rng.uniform(0.85, 1.05, mz.size))
        ions = counted_ions(mz, scan, rng.lognormal(8.7, 1.3, mz.size), rng)
        frames.append(pack_frame(joined([ions, lone_counts(_LONE_COUNTS_PER_FRAME, rng)])))
    with writing_tdf(folder) as writer:
        for number in range(n_peaks // frames[0].n_peaks + 1):
            writer.add_frame(frames[number % len(frames)], 1.1 * number, is_ms1=True)


def repeated_run(real: Path, folder: Path, n_peaks: int) -> None:
    """Of a real run's first frame, again and again."""
    folder.mkdir()
    shutil.copyfile(real / TABLES_FILE, folder / TABLES_FILE)
    data = (real / FRAMES_FILE).read_bytes()
    frame = data[: HEADER.unpack_from(data)[0]]
    with closing(sqlite3.connect(folder / TABLES_FILE)) as connection, connection:
        connection.row_factory = sqlite3.Row
        first = dict(connection.execute("SELECT * FROM Frames WHERE Id = 1").fetchone())
        n_frames = n_peaks // first["NumPeaks"] + 1
        rows = [first | {"Id": at + 1, "Time": 1.1 * at, "TimsId": at * len(frame)} for at in range(n_frames)]
        connection.execute("DELETE FROM Frames")
        connection.executemany(f"INSERT INTO Frames VALUES ({', '.join(f':{name}' for name in first)})", rows)
    with (folder / FRAMES_FILE).open("wb") as stream:
        stream.writelines([frame] * n_frames)


def unpack_frames(run: Path) -> int:
    """The floor: read each frame, and let zstd unpack it. Returns the raw peaks."""
    decompressor = zstandard.ZstdDecompressor()
    n_peaks = 0
    with (run / FRAMES_FILE).open("rb") as stream:
        while header := stream.read(HEADER.size):
            length, n_scans = HEADER.unpack(header)
            n_peaks += (len(decompressor.decompress(stream.read(length - HEADER.size))) // 4 - n_scans) // 2
    return n_peaks


def reading(run: Path, kind: str) -> str:
    floors, alone, threaded, processes = [], [], [], []
    for _ in range(_ROUNDS):
        with one_core():
            seconds, n_peaks = best_of(1, lambda: unpack_frames(run))
            floors.append(seconds)
            seconds, n_centroids = best_of(1, lambda: it.read_map(run, workers=1).sizes["peak"])
            alone.append(seconds)
        threaded.append(best_of(1, lambda: it.read_map(run).sizes["peak"])[0])
        processes.append(CURRENT.run("info", run))
    times = {
        "read_map on one core": min(alone),
        f"on {available_cores()} cores": min(threaded),
        "`iontrace info`": min(measured.seconds for measured in processes),
    }
    ratios = "; ".join(f"{name} {seconds:.2f} s, {seconds / min(floors):.2f} times" for name, seconds in times.items())
    return (
        f"{kind}: {n_peaks:,} raw peaks to {n_centroids:,} centroids. zstd alone, on one core, {min(floors):.2f} s; "
        f"{ratios}, with a peak of {sized(max(measured.peak_bytes for measured in processes))}"
    )


def raw_frame(run: Path) -> np.ndarray:
    """The m/z, mobility and intensity of each raw peak of the first frame."""
    with open_tables(run / TABLES_FILE) as tables, open_frames(tables) as frames:
        frame = frames.read(0)
    scan, tof_index, intensity = frame.raw_peaks()
    mz, mobility = frame.mz_calibration.mz(tof_index), frame.mobility_calibration.mobility(scan)
    return np.array([mz, mobility, intensity * frame.intensity_factor])


def strongest_ions(raw: np.ndarray, n_ions: int = 100) -> np.ndarray:
    """The m/z and mobility of those with the highest raw peaks, no two within 50 ppm."""
    mz, mobility, intensity = raw
    is_free = np.ones(mz.size, bool)
    ions = []
    for _ in range(n_ions):
        top = np.argmax(intensity * is_free)
        distance_ppm = 1e6 * np.abs(mz / mz[top] - 1)
        weight = intensity * (distance_ppm < 20) * (np.abs(mobility / mobility[top] - 1) < 0.04)
        ions.append(raw[:2] @ weight / weight.sum())
        is_free &= distance_ppm > 50
    return np.array(ions)


def xic_ratios(run: Path, ppm: float, mobility_window: float) -> np.ndarray:
    """For each of the strongest ions, its current among the centroids over that among the raw peaks."""
    raw = raw_frame(run)
    ions = strongest_ions(raw)
    reduced = it.read_map(run)[["mz", "mobility", "intensity"]].to_dataarray().values.astype(np.float64)

    def currents(peaks: np.ndarray) -> np.ndarray:
        limits = np.array([[ppm * 1e-6], [mobility_window]])
        return np.array([peaks[2] @ (np.abs(peaks[:2] / ion[:, None] - 1) <= limits).all(axis=0) for ion in ions])

    return currents(reduced) / currents(raw)


def reduction(run: Path) -> Iterator[str]:
    for ppm in (15, 20, 30):
        for mobility_window, described in ((0.04, "4% in mobility"), (np.inf, "any mobility")):
            errors = np.abs(xic_ratios(run, ppm, mobility_window) - 1)
            yield (
                f"XICs within {ppm} ppm and {described}: {(errors <= 0.02).sum()} of {errors.size} ions within 2%; "
                f"median {np.median(errors):.2%}, worst {errors.max():.1%}"
            )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.timstof", description=__doc__)
    parser.add_argument("--data", type=Path, help="the public test data; without it, only simulated frames are read")
    parser.add_argument("--peaks", type=int, default=300_000_000)
    parser.add_argument("--work", type=Path, default=Path(__file__).parent / ".work")
    options = parser.parse_args()
    with Bench(options.work.absolute(), quick=False).scratch() as folder:
        simulated_run(folder / "simulated.d", options.peaks)
        print(reading(folder / "simulated.d", "Simulated frames"), flush=True)
        if options.data:
            repeated_run(options.data / REAL_RUN, folder / "repeated.d", options.peaks)
            print(reading(folder / "repeated.d", "A real frame, repeated"), flush=True)
            print(*reduction(options.data / REAL_RUN), sep="\n")


if __name__ == "__main__":
    main()
