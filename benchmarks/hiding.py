"""Transfer on real runs: hide identifications and see which come back, and offer donors that are not there."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

import iontrace as it
from iontrace.identity.psms import accept_psms
from iontrace.io.files import run_name
from iontrace.io.psms import read_psms
from iontrace.schema import Origin
from iontrace.settings import RunSettings
from iontrace.simulate import molecules

FDR = 0.05
#: Each folder's identifications, and the q-value up to which they count.
SETS = {"bsa": ("*.idXML", 0.05), "hek293": ("*.pep.xml", 0.01)}
_KEY = ["run", "peptide", "charge"]


class Recovery(NamedTuple):
    #: Hidden identifications whose peak lies inside the run; those that came back; those that came back alike.
    n_hidden: int
    n_back: int
    n_alike: int
    #: Chances for a made-up peptide to be transferred into a run, and how many were taken.
    n_offered: int
    n_taken: int


def accepted_psms(folder: Path) -> pl.DataFrame:
    """A folder's accepted PSMs and decoys, as the generic table."""
    pattern, max_q = SETS[folder.name]
    parts = []
    for path in sorted(folder.glob(pattern)):
        file = read_psms(path)
        accepted = accept_psms(path, file.psms, file.score_name, RunSettings(max_q=max_q))
        parts.append(pl.concat([accepted.psms, accepted.decoys]).with_columns(run=pl.lit(run_name(path))))
    psms = pl.concat(parts).with_columns(protein=pl.col("proteins").list.join(";"))
    return psms.select(*_KEY, "protein", "scan", "rt_seconds", "q_value", "score")


def measured(folder: Path, psms: pl.DataFrame, work: Path, **options: object) -> pl.DataFrame:
    work.mkdir(parents=True, exist_ok=True)
    psms.write_csv(work / "psms.tsv", separator="\t")
    it.run(folder, ids=work / "psms.tsv", out=work / "result", max_q=SETS[folder.name][1], **options)
    return pl.read_csv(work / "result/evidence.tsv", separator="\t", infer_schema_length=None)


def hide_and_seek(folder: Path, work: Path, seed: int) -> Recovery:
    rng, psms = np.random.default_rng(seed), accepted_psms(folder)
    before = measured(folder, psms, work, transfer="off")
    # One run of each ion is spared, so that there is a donor.
    shuffled = before[rng.permutation(before.height)].with_columns(is_spared=pl.struct(_KEY[1:]).is_first_distinct())
    shared = shuffled.filter(pl.len().over(_KEY[1:]) > 1).with_columns(third=(pl.len().over("run") / 3).round())
    hidden = shared.filter(~pl.col("is_spared")).filter(pl.int_range(pl.len()).over("run") < pl.col("third"))
    after = measured(folder, psms.join(hidden, on=_KEY, how="anti"), work, transfer_fdr=FDR)

    times = {run_name(path): it.read_map(path)["rt_seconds"].values for path in folder.glob("*.mzML.gz")}
    start, end = (pl.col("run").replace_strict({run: own[at] for run, own in times.items()}) for at in (0, -1))
    inside = hidden.filter(pl.col("apex_rt_seconds").is_between(start + 0.01, end - 0.01))
    back = inside.join(after, on=_KEY, suffix="_back")
    alike = back.filter(
        (pl.col("apex_rt_seconds_back") - pl.col("apex_rt_seconds")).abs() <= 10,
        (pl.col("area_back") / pl.col("area") - 1).abs() <= 0.1,
    )

    made_up = _made_up(psms, rng)
    cells = measured(folder, pl.concat([psms, made_up]), work, transfer_fdr=FDR)
    taken = cells.join(made_up, on=_KEY[1:], how="semi").filter(pl.col("origin") == Origin.TRANSFERRED.name.lower())
    return Recovery(inside.height, back.height, alike.height, made_up.height * (len(times) - 1), taken.height)


def _made_up(psms: pl.DataFrame, rng: np.random.Generator) -> pl.DataFrame:
    """A random tryptic peptide for every other PSM, with that one's run, time, charge, protein and confidence."""
    models = psms.filter(~pl.col("protein").str.starts_with("DECOY_"))
    models = models[rng.permutation(models.height)[::2]]
    return models.with_columns(peptide=molecules.proforma(molecules.random_peptides(models.height, rng)))
