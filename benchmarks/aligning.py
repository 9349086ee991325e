"""Alignment by signal on real runs: against hidden identifications, and beside OpenMS's pose clustering."""

from collections.abc import Iterator
from itertools import permutations
from pathlib import Path

import numpy as np

import iontrace as it
from benchmarks import hiding
from benchmarks.harness import Bench


def moved(lcms, reference, seconds: np.ndarray) -> np.ndarray:
    return np.interp(seconds, lcms["rt_seconds"].values, it.align_maps(lcms, reference).values)


def apex_errors(folder: Path, work: Path) -> tuple[np.ndarray, np.ndarray]:
    """For each ordered pair of runs, how far apart their shared ions' apexes are: before and after alignment."""
    apexes = hiding.measured(folder, hiding.accepted_psms(folder), work, transfer="off", align="ids")
    apexes = apexes.pivot("run", index=["peptide", "charge"], values="apex_rt_seconds").drop("peptide", "charge")
    maps = {name: it.read_map(folder / f"{name}.mzML.gz") for name in apexes.columns}
    errors = []
    for run, reference in permutations(maps, 2):
        own, theirs = apexes.select(run, reference).drop_nulls().to_numpy().T
        errors.append(np.abs([own - theirs, moved(maps[run], maps[reference], own) - theirs]))
    return tuple(np.concatenate(errors, axis=1))


def count_together(first: np.ndarray, second: np.ndarray, seconds: np.ndarray, tolerance: float) -> int:
    """Features of the second run that, at these times, have a like one in the first: one charge, within 10 ppm."""
    alike = (np.abs(second[:, None, 0] / first[:, 0] - 1) <= 1e-5) & (second[:, None, 1] == first[:, 1])
    return int((alike & (np.abs(seconds[:, None] - first[:, 2]) <= tolerance)).any(axis=1).sum())


def report(bench: Bench, data: Path) -> Iterator[str]:
    before, after = apex_errors(data / "runs/bsa", bench.work / "aligning")
    yield f"bsa: median apex error in {before.size} pairs, {np.median(before):.1f} s; aligned, {np.median(after):.1f} s"

    # The features are the peer's own, so ours has not been fitted to them.
    paths, returned = [data / f"runs/unidentified-pair/run{n}.mzML.gz" for n in (1, 2)], bench.work / "pose.npz"
    peer = bench.call_peer("pyopenms", "openms_pose.py", *paths, returned)
    first, second, posed = (np.load(returned)[name] for name in ("first", "second", "posed"))
    reference, lcms = map(it.read_map, paths)
    times = {
        "unaligned": second[:, 2],
        f"{peer['name']} pose clustering": posed,
        "iontrace": moved(lcms, reference, second[:, 2]),
    }
    for tolerance in (2, 5, 10, 30):
        counts = ", ".join(f"{name} {count_together(first, second, own, tolerance):,}" for name, own in times.items())
        yield f"unidentified-pair: of {len(second):,} features, together within {tolerance} s: {counts}"
