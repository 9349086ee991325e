"""Sage's reader loads an mzML file, and its MS1 scans are kept. The best of five."""

import json
import sys
import time
from importlib.metadata import version

from sagepy_connector import py_spectrum

seconds = []
for _ in range(5):
    scans = []
    started = time.perf_counter()
    scans = py_spectrum.read_spectra(sys.argv[1], ms_level=1)
    seconds.append(time.perf_counter() - started)

arrays = [scan.intensity for scan in scans]
totals = {"peaks": sum(map(len, arrays)), "intensity": sum(float(array.sum(dtype="float64")) for array in arrays)}
print(json.dumps({"name": f"Sage's reader in sagepy {version('sagepy')}", "seconds": min(seconds), **totals}))
