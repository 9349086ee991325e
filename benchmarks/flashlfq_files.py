"""The table of PSMs that FlashLFQ reads, and the tables of peptides and peaks that it writes."""

from pathlib import Path

import polars as pl

from iontrace.identity.peptides import bare_sequence, masses_and_envelopes

_PROTON = 1.007276467
#: As MetaMorpheus names the simulator's modifications.
_MODIFICATIONS = {
    "[Carbamidomethyl]": "[Common Fixed:Carbamidomethyl on C]",
    "[Oxidation]": "[Common Variable:Oxidation on M]",
}


def write_psmtsv(source: Path, target: Path) -> int:
    """The PSMs at 1% FDR, as a table of MetaMorpheus. Returns their number.

    FlashLFQ filters none itself. The decoys stay, since its match between runs learns from them.
    """
    psms = pl.read_csv(source, separator="\t").filter(pl.col("q_value") <= 0.01)
    psms = psms.with_columns(mass=masses_and_envelopes(psms["peptide"])[0], sequence=bare_sequence(psms["peptide"]))
    proteins = pl.col("protein").str.replace_all(";", "|")
    columns = {
        "File Name": pl.col("run"),
        "Scan Number": pl.col("scan"),
        "Scan Retention Time": pl.col("rt_seconds") / 60,
        "Precursor Scan Number": pl.col("scan") - 1,
        "Precursor Charge": pl.col("charge"),
        "Precursor MZ": pl.col("mass") / pl.col("charge") + _PROTON,
        "Precursor Mass": pl.col("mass"),
        "Score": pl.col("score"),
        "Base Sequence": pl.col("sequence"),
        "Full Sequence": pl.col("peptide").str.replace_many(_MODIFICATIONS),
        "Peptide Monoisotopic Mass": pl.col("mass"),
        "Protein Accession": proteins,
        "Protein Name": proteins,
        "Gene Name": proteins,
        "Organism Name": pl.lit("simulated"),
        "Decoy/Contaminant/Target": pl.when(proteins.str.starts_with("DECOY_"))
        .then(pl.lit("D"))
        .otherwise(pl.lit("T")),
        "Matched Ion Mass-To-Charge Ratios": pl.lit("[]"),
        "Matched Ion Intensities": pl.lit("[]"),
        "Matched Ion Mass Diff (Da)": pl.lit("[]"),
        **dict.fromkeys(("QValue", "QValue Notch", "PEP", "PEP_QValue"), pl.col("q_value")),
    }
    psms.select(**columns).write_csv(target, separator="\t")
    return psms.height


def read_peptides(folder: Path) -> pl.DataFrame:
    """A row for each ``run`` and ``peptide`` with an intensity, which is given as ``area``."""
    wide = pl.read_csv(folder / "QuantifiedPeptides.tsv", separator="\t", infer_schema=False)
    long = wide.select("Sequence", "^Intensity_.*$").unpivot(index="Sequence")
    return long.select(
        run=pl.col("variable").str.strip_prefix("Intensity_"),
        peptide=pl.col("Sequence").str.replace_many(list(_MODIFICATIONS.values()), list(_MODIFICATIONS)),
        area=pl.col("value").cast(pl.Float64),
    ).filter(pl.col("area") > 0)


def read_peaks(folder: Path, fdr: float) -> pl.DataFrame:
    """The peaks of targets that are of one peptide. The file lists transfers that do not pass too."""
    peaks = pl.read_csv(folder / "QuantifiedPeaks.tsv", separator="\t", infer_schema=False)
    is_transfer = pl.col("Peak Detection Type") == "MBR"
    passes = (pl.col("PIP Q-Value").cast(pl.Float64) <= fdr) & (pl.col("Random RT") == "False")
    peaks = peaks.filter(
        ~is_transfer | passes, pl.col("Decoy Peptide") == "False", pl.col("Full Sequences Mapped") == "1"
    )
    return peaks.select(
        run=pl.col("File Name"),
        peptide=pl.col("Full Sequence").str.replace_many(list(_MODIFICATIONS.values()), list(_MODIFICATIONS)),
        area=pl.col("Peak intensity").cast(pl.Float64),
        apex_rt_seconds=60 * pl.col("Peak RT Apex").cast(pl.Float64, strict=False),
        is_transfer=is_transfer,
    ).filter(pl.col("area") > 0)
