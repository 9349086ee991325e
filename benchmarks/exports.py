"""Peak memory of `iontrace export` on a simulated result: `python -m benchmarks.exports SAMPLES IONS [FILE...]`."""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.builds import CURRENT
from benchmarks.cubes import SimulatedCube
from benchmarks.stored_cube import write_cube
from iontrace.errors import sized
from iontrace.io.export.parquet import MOST_COLUMNS
from iontrace.store.files import bytes_under, remove

EXPORTS = {
    "ions.tsv": "--table ions",
    "ions.parquet": "--table ions",
    "long.parquet": "--table ions --long",
    "ions.h5ad": "--table ions --normalized",
    "peptides.h5ad": "--table peptides",
    "msstats.csv": "--format msstats --design {design}",
    "directlfq": "--format directlfq",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("samples", type=int)
    parser.add_argument("ions", type=int)
    parser.add_argument("files", nargs="*", help=f"any of {', '.join(EXPORTS)}")
    given = parser.parse_args()
    with TemporaryDirectory() as work:
        cube = SimulatedCube(given.samples, given.ions)
        result, design, out = (Path(work, name) for name in ("result", "design.tsv", "out"))
        CURRENT.run("lfq", write_cube(Path(work), cube), "--out", result)
        design.write_text("sample\tcondition\n" + "".join(f"{name}\ta\n" for name in cube.labels["sample"].values))
        for name in given.files or EXPORTS:
            if name != "ions.parquet" or given.samples <= MOST_COLUMNS:
                options = [option.format(design=design) for option in EXPORTS[name].split()]
                done = CURRENT.run("export", result, "--out", out / name, *options)
                written = sized(bytes_under(out))
                print(f"{name}: {written} in {done.seconds:.0f} s, at a peak of {sized(done.peak_bytes)}", flush=True)
                remove(out)


if __name__ == "__main__":
    main()
