"""The search on real runs: the ions that it finds, and its error rate by shuffled entrapment proteins.

python -m benchmarks.searching --data DIR [--seeds N...]
"""

import argparse
import logging
from collections.abc import Iterable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import polars as pl

import iontrace as it
from benchmarks.chimeras import with_entrapment

_ION = ["run", "peptide", "charge"]


class Entrapment(NamedTuple):
    """Sums over all shuffles. New ions are those that a search without splitting does not find."""

    n_ions: int
    n_trapped: int
    n_new: int
    n_new_trapped: int


def identified_ions(runs: Path, fasta: Path, **options: object) -> pl.DataFrame:
    """At 1%, with whether an ion ``is_trapped``: all of its proteins are shuffled ones."""
    psms = it.search(runs, fasta=fasta, **options)
    table = pl.DataFrame({name: psms[name].values.tolist() for name in (*_ION, "proteins", "is_decoy")})
    is_trapped = pl.col("proteins").str.split(";").list.eval(pl.element().str.starts_with("ENTRAP_")).list.all()
    return table.filter(~pl.col("is_decoy")).select(*_ION, is_trapped=is_trapped).unique(_ION)


def entrapment(runs: Path, fasta: Path, seeds: Iterable[int], work: Path) -> Entrapment:
    counts = np.zeros(4, int)
    for seed in seeds:
        with_entrapment(fasta, shuffled := work / "entrapment.fasta", seed)
        ions = identified_ions(runs, shuffled)
        new = ions.join(identified_ions(runs, shuffled, no_split=True), on=_ION, how="anti")
        counts += ions.height, ions["is_trapped"].sum(), new.height, new["is_trapped"].sum()
    return Entrapment(*counts.tolist())


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.searching", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the public test data")
    parser.add_argument("--seeds", type=int, nargs="+", default=range(10), help="one for each shuffle")
    options = parser.parse_args()
    logging.getLogger("iontrace").setLevel(logging.ERROR)
    hek293, thermo = options.data / "runs/hek293", options.data / "vendor/thermo"
    searches = {
        "HEK293": (hek293, hek293 / "proteins.fasta"),
        "Yeast": (thermo / "SmallCalibratible_Yeast.raw", thermo / "yeast.fasta"),
    }
    with TemporaryDirectory() as work:
        for name, (runs, fasta) in searches.items():
            it.run(runs, fasta=fasta, out=Path(work, name))
            n_measured = int((it.open_evidence(Path(work, name)).origin == it.Origin.IDENTIFIED).sum())
            print(
                f"{name}: {identified_ions(runs, fasta).height} ions at 1%, counted run by run, of which {n_measured} "
                f"are measured; {identified_ions(runs, fasta, no_split=True).height} without splitting",
                flush=True,
            )
        found = entrapment(*searches["HEK293"], options.seeds, Path(work))
    # A wrong match is as likely to a real protein as to its copy.
    print(
        f"HEK293, {len(options.seeds)} shuffles: {found.n_trapped} of {found.n_ions:,} ions entrapped, an FDR of "
        f"{2 * found.n_trapped / found.n_ions:.2%}; of those that only splitting finds, {found.n_new_trapped} of "
        f"{found.n_new:,}, {2 * found.n_new_trapped / found.n_new:.2%}"
    )


if __name__ == "__main__":
    main()
