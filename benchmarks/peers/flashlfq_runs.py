"""FlashLFQ quantifies runs, with match between runs, and writes its tables. Arguments: PSMs, runs, output, cores."""

import json
import sys
from importlib.metadata import version
from pathlib import Path

from pymzlib import flashlfq

if __name__ == "__main__":
    psms, folder, out = map(Path, sys.argv[1:4])
    runs = [{"path": str(path), "condition": path.stem} for path in sorted(folder.iterdir())]
    out.mkdir(exist_ok=True)
    # All else is as by default, which leaves out its normalisation.
    found = flashlfq.quantify(psms, runs, match_between_runs=True, max_threads=int(sys.argv[4]), output_directory=out)
    print(json.dumps({"name": f"FlashLFQ of mzlib {version('mzlib')}", "psms": found.identification_count}))
