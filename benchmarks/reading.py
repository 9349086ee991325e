"""Reading the MS1 scans of a zlib-compressed mzML file, beside OpenMS and Sage."""

from collections.abc import Iterator

import numpy as np

import iontrace as it
from benchmarks.harness import Bench, Result, one_core

#: Each peer, its script, and what else it does.
_READERS = [("pyopenms", "openms_reading.py", ""), ("sage", "sage_reading.py", "; the peer also decodes MS2")]


def run(bench: Bench) -> Iterator[Result]:
    path = bench.simulated_run()
    work = f"MS1 from a simulated {path.stat().st_size / 1e6:,.0f} MB zlib mzML, 1 core"
    with one_core():
        seconds, lcms = bench.time_call(work, 5, lambda: it.read_map(path))
        peers = [(bench.call_peer(name, script, path), remark) for name, script, remark in _READERS]
    for peer, remark in peers:
        np.testing.assert_equal(lcms.sizes["peak"], peer["peaks"])
        np.testing.assert_allclose(lcms["intensity"].values.sum(dtype=np.float64), peer["intensity"], rtol=1e-9)
        yield Result(
            work, peer["name"], peer["seconds"], seconds, f"the same {peer['peaks']:,} peaks and total{remark}"
        )
