"""The names of decoy proteins, in PSMs, in the FASTA file and for the protein FDR."""

import polars as pl
import pytest
import xarray as xr

from iontrace.identity.cohort_fdr import passing_proteins
from iontrace.identity.groups import search_proteins
from iontrace.identity.psm_file import stage_psm_file
from iontrace.settings import RunSettings

TARGET = "sp|P12345|A_HUMAN"
DECOYS = [
    *(mark + TARGET for mark in ("#DECOY#", "DECOY_", "decoy-", "DECOY", "REV__", "rev-", "Reverse:", "##", "XXX_")),
    *(mark + TARGET for mark in ("shuffled_", "Random_", "###REV###")),
    *(TARGET + mark for mark in ("_REVERSED", "-decoy", ".reverse", "_rev", "#DECOY#")),
    "sp|REV_P12345|A_HUMAN",
    "sp|P12345_REVERSED|A_HUMAN-REVERSED",
]


def receipt_of(folder, *proteins):
    rows = (f"A\tAAK\t2\t{protein}\t{scan}\t0\n" for scan, protein in enumerate(proteins, 1))
    (folder / "ids.tsv").write_text("run\tpeptide\tcharge\tprotein\tscan\tq_value\n" + "".join(rows))
    return stage_psm_file(folder / "ids.tsv", folder / "staged.parquet", RunSettings(), 1 << 28)


@pytest.mark.parametrize("decoy", DECOYS)
def test_psms_the_fasta_and_the_protein_fdr_agree_on_a_decoy(tmp_path, decoy):
    receipt = receipt_of(tmp_path, TARGET, decoy, f"{decoy};{TARGET}")
    assert (receipt.left_out, receipt.warnings) == ({"decoy": 1}, [])

    fasta = pl.DataFrame({"protein": [TARGET, decoy], "sequence": "AAK"})
    assert search_proteins(pl.Series(["AAK"]), fasta, None)["protein"].to_list() == [TARGET]

    library = xr.Dataset(
        {
            "protein": ("ion", ["B", "C", "D", decoy, TARGET]),
            "is_decoy": ("ion", [False, False, False, True, False]),
            "evidence": ("ion", [5, 4, 3, 2, 1]),
        }
    )
    assert not passing_proteins(library, 0.5, None)[-1]  # its twin is better


def test_real_proteins_with_like_names_are_targets(tmp_path):
    names = ("sp|P04618|REV_HV1H2", "REV1_HUMAN", "REV3L", "RND3_HUMAN", "HIV1_REV", "Rev-erbA", "Decoy receptor 3")
    receipt = receipt_of(tmp_path, *names, "Reverse transcriptase")
    assert (receipt.left_out, receipt.warnings) == ({}, [])


def test_a_name_that_only_resembles_a_decoys_is_warned_of(tmp_path):
    (warning,) = receipt_of(tmp_path, TARGET, "db_decoy_P1").warnings
    assert "'db_decoy_P1' were taken for targets" in warning
