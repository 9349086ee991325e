"""pyOpenMS extracts XICs from peaks that it already holds. The best of five."""

import json
import sys
import time

import numpy as np
import pyopenms

given = np.load(sys.argv[1])
run = pyopenms.MSExperiment()
scans = (np.split(given[name], given["first_peak"][1:]) for name in ("mz", "intensity"))
for rt, mz, intensity in zip(given["rt_seconds"], *scans, strict=True):
    spectrum = pyopenms.MSSpectrum()
    spectrum.setRT(float(rt))
    spectrum.setMSLevel(1)
    spectrum.set_peaks((mz.astype(np.float64), intensity))
    run.addSpectrum(spectrum)
run.updateRanges()
ranges = pyopenms.MatrixDouble.fromNdArray(given["ranges"])

seconds = []
for _ in range(5):
    xics = None
    started = time.perf_counter()
    xics = run.extractXICsFromMatrix(ranges, 1, "sum")
    seconds.append(time.perf_counter() - started)
np.save(sys.argv[2], [xic.get_peaks()[1].sum(dtype=np.float64) for xic in xics])
print(json.dumps({"name": f"pyOpenMS {pyopenms.__version__}", "seconds": min(seconds)}))
