"""``iontrace export``. The parser imports this, so numerical libraries are imported only in ``main``."""

import time
from argparse import ArgumentParser
from typing import Any

import iontrace

_TABLES = ("proteins", "peptides", "ions", "evidence", "features", "psms")
_FORMATS = ("tsv", "csv", "parquet", "anndata", "msstats", "directlfq")


def add_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("result", metavar="DIR", help="the --out folder of run or lfq")
    add("--out", required=True, metavar="FILE", help="a new .tsv, .csv, .parquet or .h5ad; text may end in .gz")
    add("--table", choices=_TABLES, help="default: proteins; ions for msstats; both for directlfq")
    add("--format", choices=_FORMATS, help="default: by the ending of --out")
    add("--long", action="store_true", help="a row for each value, with the design; default: a column for each sample")
    add("--normalized", action="store_true", help="apply the result's normalisation to the ions; default: raw")
    add("--design", metavar="FILE", help="use this design in place of the result's")
    add("--exact-names", action="store_true", help="put no apostrophe before names that look like formulas")


def main(**options: Any) -> None:
    from iontrace.cli.describe import print_sections

    started = time.perf_counter()
    done = iontrace.export(**options, progress=True)
    print_sections(
        {
            "Left out": done.left_out,
            "Written": [f"{path}: {contents}" for path, contents in done.files.items()],
            "Time": [f"{time.perf_counter() - started:.1f} s"],
            "Warning": done.warnings,
        }
    )
