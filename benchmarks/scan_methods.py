"""One simulated cohort, recorded with full scans and as BoxCar or in segments: its transfers and areas, side by side.

The cohort is simulated at four times the usual scan rate. The plain runs keep every fourth scan. The others keep all,
each cut down to the windows that its place in the cycle has, so every scan has noise of its own. A second set of plain
runs shows how much the count of transfers changes by that noise alone.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

import iontrace as it
from benchmarks.harness import Bench, Finding
from iontrace.io.spectra.writer import Spectrum, write_mzml
from iontrace.schema import Origin
from iontrace.settings import SimulationSettings
from iontrace.simulate.accuracy import judged_cells
from iontrace.simulate.cohort import simulate_cohort
from iontrace.simulate.physics import Physics

PHYSICS = Physics(cycle_seconds=0.5, top_n=3, writes_fragments=False)
FULL = [(300.0, 1700.0)]
#: Three scans of twelve boxes each, which overlap their neighbours by 1 Th.
_LIMITS = np.geomspace(400, 1200, 37).round(1)
BOXES = [[(_LIMITS[box] - 0.5, _LIMITS[box + 1] + 0.5) for box in range(first, 36, 3)] for first in range(3)]
#: For each scan of a cycle, its windows and the least intensity that it sees.
CYCLES = {
    "plain": [(FULL, 0), None, None, None],
    "plain, with other noise": [None, None, (FULL, 0), None],
    "BoxCar": [(FULL, 0), *((boxes, 0) for boxes in BOXES)],
    "BoxCar with a weaker full scan": [(FULL, 3 * PHYSICS.detection_limit), *((boxes, 0) for boxes in BOXES)],
    "four segments": [([window], 0) for window in ((300, 505), (495, 655), (645, 855), (845, 1700))],
}


def run(bench: Bench) -> Iterator[Finding]:
    with bench.scratch() as folder:
        cells = record_and_quantify(folder, SimulationSettings(peptides=600 if bench.quick else 6000), list(CYCLES))
    for name in list(CYCLES)[1:]:
        figures = beside_plain(cells[name], cells["plain"])
        yield Finding(
            f"six simulated runs recorded as {name}, beside the same with full scans",
            f"{figures['n_transfers']:,} transfers, {figures['transfer_ratio']:.1%} of the plain runs'; "
            f"{figures['false_share']:.2%} of them false, against {figures['plain_false_share']:.2%}; "
            f"areas a median of {figures['area_ratio']:.3f} times the plain runs'",
            figures,
        )


def record_and_quantify(folder: Path, settings: SimulationSettings, names: list[str]) -> dict[str, pl.DataFrame]:
    """For each of some ``CYCLES``, every run and ion beside its truth."""
    data = folder / "data"
    simulate_cohort(data, settings, PHYSICS)
    pl.read_csv(data / "psms.tsv", separator="\t").drop("scan").write_csv(folder / "psms.csv")
    cells = {}
    for name in names:
        (runs := folder / name).mkdir()
        for path in (data / "runs").iterdir():
            write_mzml(runs / path.name, _recorded(path, CYCLES[name]), description="Simulated, not measured")
        it.run(runs, ids=folder / "psms.csv", out=folder / f"{name} result")
        cells[name] = judged_cells(data, it.open_evidence(folder / f"{name} result"))
    return cells


def beside_plain(cells: pl.DataFrame, plain: pl.DataFrame) -> dict[str, float]:
    is_transferred = pl.col("origin") == Origin.TRANSFERRED.value
    transfers, plain_transfers = cells.filter(is_transferred), plain.filter(is_transferred)
    both = cells.filter("measured").join(plain.filter("measured"), on=["run", "peptide", "charge"], suffix="_plain")
    return {
        "n_transfers": transfers.height,
        "transfer_ratio": transfers.height / plain_transfers.height,
        "false_share": transfers["is_false"].mean(),
        "plain_false_share": plain_transfers["is_false"].mean(),
        "area_ratio": (both["area"] / both["area_plain"]).median(),
    }


def _recorded(path: Path, cycle: list) -> Iterator[Spectrum]:
    lcms = it.read_map(path)
    scans = zip(
        *(np.split(lcms[name].values, lcms["first_peak"].values[1:]) for name in ("mz", "intensity")), strict=True
    )
    for at, (seconds, (mz, intensity)) in enumerate(zip(lcms["rt_seconds"].values, scans, strict=True)):
        if cycle[at % len(cycle)]:
            windows, least_intensity = cycle[at % len(cycle)]
            is_seen = (np.searchsorted(np.ravel(windows), mz) % 2 == 1) & (intensity >= least_intensity)
            yield Spectrum(at + 1, seconds, mz[is_seen], intensity[is_seen], windows=windows)
