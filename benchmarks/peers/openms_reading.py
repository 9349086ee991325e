"""pyOpenMS loads the MS1 scans of an mzML file. The best of five."""

import json
import sys
import time

import pyopenms

reader = pyopenms.MzMLFile()
options = reader.getOptions()
options.setMSLevels([1])
reader.setOptions(options)
seconds = []
for _ in range(5):
    run = pyopenms.MSExperiment()
    started = time.perf_counter()
    reader.load(sys.argv[1], run)
    seconds.append(time.perf_counter() - started)

arrays = [spectrum.get_peaks()[1] for spectrum in run]
totals = {"peaks": sum(map(len, arrays)), "intensity": sum(float(a.sum(dtype="float64")) for a in arrays)}
print(json.dumps({"name": f"pyOpenMS {pyopenms.__version__}", "seconds": min(seconds), **totals}))
