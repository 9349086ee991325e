"""Reading the MS1 scans of a zlib-compressed mzML file."""

from collections.abc import Iterator

import numpy as np

import iontrace as it
from benchmarks.harness import Bench, Result, best_of, one_core


def run(bench: Bench) -> Iterator[Result]:
    path = bench.simulated_run()
    with one_core():
        seconds, lcms = best_of(5, lambda: it.read_map(path))
        peer = bench.call_peer("pyopenms", "openms_reading.py", path)
    np.testing.assert_equal(lcms.sizes["peak"], peer["peaks"])
    np.testing.assert_allclose(lcms["intensity"].values.sum(dtype=np.float64), peer["intensity"], rtol=1e-9)
    work = f"MS1 from a simulated {path.stat().st_size / 1e6:,.0f} MB zlib mzML, 1 core"
    yield Result(work, peer["name"], peer["seconds"], seconds, f"the same {peer['peaks']:,} peaks and total")
