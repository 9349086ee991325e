"""Two-minute XICs. Our time includes indexing the peaks; the peer's leaves out loading them."""

from collections.abc import Iterator

import numpy as np
import polars as pl

import iontrace as it
from benchmarks.harness import Bench, Result, one_core

PPM, WINDOW_SECONDS = 10, 120


def run(bench: Bench) -> Iterator[Result]:
    path = bench.simulated_run()
    lcms = it.read_map(path)
    ions = pl.read_csv(path.parent.parent / "truth_ions.tsv", separator="\t").rename({"apex_rt_seconds": "rt_seconds"})
    # The sample's own ions, in no order, so that the windows hold real peaks; some twice, at another time.
    rng = np.random.default_rng(0)
    targets = ions.sample(5000 if bench.quick else 50_000, with_replacement=True, seed=0)
    targets = targets.with_columns(pl.col("rt_seconds") + rng.normal(0, 10, targets.height))

    given, returned = bench.work / "xics-in.npz", bench.work / "xics-out.npy"
    with one_core():
        seconds, xics = bench.time_call(
            f"XICs of {targets.height:,} ions, 1 core",
            5,
            lambda: it.extract_xics(lcms, targets, ppm=PPM, window_seconds=WINDOW_SECONDS, backend="numba"),
        )
        mz, centre = (
            xics["mz"].values.ravel(),
            np.repeat(targets["rt_seconds"].to_numpy(), xics.sizes["isotope"]),
        )
        half = mz * (PPM * 1e-6)
        ranges = np.column_stack([mz - half, mz + half, centre - WINDOW_SECONDS / 2, centre + WINDOW_SECONDS / 2])
        np.savez(
            given,
            ranges=ranges,
            **{name: lcms[name].values for name in ("mz", "intensity", "first_peak", "rt_seconds")},
        )
        peer = bench.call_peer("pyopenms", "openms_xics.py", given, returned)
    sums, expected = np.nansum(xics.values, axis=2, dtype=np.float64).ravel(), np.load(returned)
    np.testing.assert_allclose(sums, expected, rtol=1e-6)
    work = f"{mz.size:,} two-minute XICs from {lcms.sizes['peak'] / 1e6:.1f} M simulated peaks, 1 core"
    yield Result(work, peer["name"], peer["seconds"], seconds, "every XIC's sum equal within 1e-6")
