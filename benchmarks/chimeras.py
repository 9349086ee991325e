"""What splitting chimeric spectra finds: in simulated mixtures, and with Comet in the public HEK293 runs."""

import argparse
import re
import shutil
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl
from pyteomics import fasta, mgf

import iontrace as it
from benchmarks.harness import one_core
from benchmarks.splitting import splitting_rate
from iontrace.identity.psms import accept_psms
from iontrace.io.psms import stream_psms
from iontrace.io.spectra.fragments import with_spectra
from iontrace.settings import RunSettings
from iontrace.simulate.mixtures import simulate_mixtures

PARAMS = Path(__file__).parent.parent / "examples" / "comet.params"
_ION = ["run", "peptide", "charge"]


def recovery(run: Path, truth: pl.DataFrame, **options: object) -> dict[str, float]:
    """Of the co-isolated precursors with three pairs, the share that is found within 5 ppm at its charge.

    A secondary spectrum is spurious if no precursor of its scan is within 10 ppm.
    """
    split = it.split_chimeras(run, out=run.with_suffix(".mgf"), **options)
    with mgf.read(split["file"].item(), use_index=False) as reader:
        headers = [spectrum["params"] for spectrum in reader if not spectrum["params"]["title"].endswith("part=0")]
    rows = [(int(own["scans"]), int(own["charge"][0]), own["pepmass"][0]) for own in headers]
    found = pl.DataFrame(rows, ["scan", "charge", "found_mz"], orient="row").with_row_index("spectrum")
    both = truth.with_row_index("precursor").join(found, on=["scan", "charge"])
    both = both.with_columns(ppm=1e6 * (pl.col("found_mz") / pl.col("mz") - 1).abs())
    is_wanted = ~pl.col("is_primary") & (pl.col("n_pairs") >= 3)
    n_spurious = found.height - both.filter(pl.col("ppm") <= 10)["spectrum"].n_unique()
    return {
        "found": both.filter(is_wanted, pl.col("ppm") <= 5)["precursor"].n_unique() / truth.filter(is_wanted).height,
        "spurious_share": n_spurious / found.height,
        "spurious_per_scan": n_spurious / split["n_scans"].item(),
    }


def comet(files: list[Path], proteins: Path) -> pl.DataFrame:
    """The ions that each file gives at a PSM FDR of 1%."""
    subprocess.run([comet_program(), f"-P{PARAMS}", f"-D{proteins}", *files], check=True, capture_output=True)
    return accepted_ions([file.with_suffix(".pep.xml") for file in files])


def comet_program() -> str | None:
    return shutil.which("comet-ms") or shutil.which("comet")


def accepted_ions(files: list[Path]) -> pl.DataFrame:
    parts = []
    for file in files:
        (read,) = stream_psms(file, 1 << 24)
        psms = accept_psms(file, read.psms, read.score_name, RunSettings()).psms
        parts.append(psms.with_columns(run=pl.lit(file.name.partition(".")[0])))
    return pl.concat(parts).unique(_ION)


def with_entrapment(source: Path, target: Path, seed: int) -> None:
    """Each protein, and a copy with each tryptic peptide shuffled up to its last residue."""
    rng, entries = np.random.default_rng(seed), list(fasta.read(str(source)))

    def shuffled(peptide: re.Match[str]) -> str:
        return "".join(rng.permutation(list(peptide[0])))

    copies = [(f"ENTRAP_{at}", re.sub("[^KR]+", shuffled, entry.sequence)) for at, entry in enumerate(entries)]
    target.write_text("".join(f">{name}\n{sequence}\n" for name, sequence in [*entries, *copies]))


def _unsplit(runs: list[Path], folder: Path) -> list[Path]:
    """As MGF, since Comet reads no mzML without an index."""
    folder.mkdir()
    for run in runs:
        spectra = (
            {
                "m/z array": own.mz,
                "intensity array": own.intensity,
                "params": {"scans": own.scan_number, "pepmass": own.precursor_mz, "charge": int(own.charge)},
            }
            for own in with_spectra(run, list, with_ms1=False)
        )
        mgf.write(spectra, str(folder / f"{run.name.partition('.')[0]}.mgf"))
    return sorted(folder.iterdir())


def _on_hek293(data: Path, work: Path, n_shuffles: int) -> None:
    runs, proteins = sorted(data.glob("*.mzML.gz")), data / "proteins.fasta"
    with one_core():
        print(*(getattr(splitting_rate(runs, "HEK293"), part) for part in ("work", "outcome")), sep=": ")
    files = {"unsplit": _unsplit(runs, work / "unsplit")}
    for name, options in {"split": {}, "ms1-check": {"ms1_check": True}}.items():
        files[name] = list(map(Path, it.split_chimeras(runs, out=work / name, **options)["file"].values))
    ions = {name: comet(own, proteins) for name, own in files.items()}
    for name, own in ions.items():
        it.run(runs, ids=work / name / "*.pep.xml", out=work / f"{name}-result", transfer="off", library_fdr=1)
        measured = pl.read_csv(work / f"{name}-result/evidence.tsv", separator="\t")
        new, lost = own.join(ions["unsplit"], on=_ION, how="anti"), ions["unsplit"].join(own, on=_ION, how="anti")
        n_spectra = sum(file.read_text().count("BEGIN IONS") for file in files[name])
        print(
            f"{name}: {n_spectra:,} spectra; {own.height} ions, {measured.height} quantified; {lost.height} lost, "
            f"{new.height} new, of which {new.join(measured, on=_ION).height} quantified",
            flush=True,
        )

    counts = {name: np.zeros(4, int) for name in files}
    is_trapped = pl.col("proteins").list.eval(pl.element().str.starts_with("ENTRAP_")).list.all()
    for seed in range(n_shuffles):
        with_entrapment(proteins, work / "entrapment.fasta", seed)
        ions = {name: comet(own, work / "entrapment.fasta") for name, own in files.items()}
        for name, own in ions.items():
            new = own.join(ions["unsplit"], on=_ION, how="anti")
            counts[name] += own.filter(is_trapped).height, own.height, new.filter(is_trapped).height, new.height
    for name, (trapped, total, new_trapped, new) in counts.items():
        # A wrong match is as likely to a real protein as to its copy.
        print(
            f"{name}, {n_shuffles} shuffles: {trapped} of {total} ions entrapped, an FDR of {2 * trapped / total:.1%}"
            + (f"; of the new ones {new_trapped} of {new}, {2 * new_trapped / new:.1%}" if new else "")
        )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.chimeras", description=__doc__)
    parser.add_argument("--data", type=Path, help="the public data; without it, only simulated scans are split")
    parser.add_argument("--shuffles", type=int, default=3, help="searches with entrapment proteins")
    options = parser.parse_args()
    if options.data and not comet_program():
        parser.error("Comet is not installed; Debian has it as comet-ms")
    with TemporaryDirectory() as name:
        for window in (1, 2, 4):
            truth = simulate_mixtures(run := Path(name, "mixtures.mzML"), 4000, window)
            for check in (False, True):
                figures = recovery(run, truth, ms1_check=check)
                print(f"simulated, {window} Th, MS1 check {check}:", *(f"{k} {v:.3f}" for k, v in figures.items()))
        if options.data:
            _on_hek293(options.data / "runs/hek293", Path(name), options.shuffles)


if __name__ == "__main__":
    main()
