import polars as pl
import pytest
import xarray as xr

import iontrace as it
from iontrace.schema import Origin
from tests.made_up import read_tsv

TISSUES = {"A1": "liver", "A2": "lung", "B1": "liver", "B2": "lung"}


def design_with(cohort, folder, tissues=TISSUES):
    design = read_tsv(cohort / "design.tsv").with_columns(Tissue=pl.col("run").replace_strict(tissues))
    design.write_csv(folder / "design.csv")
    return folder / "design.csv"


def assert_kept_within(evidence, groups):
    origin = evidence.origin.compute().assign_coords(group=("run", [groups[run] for run in evidence.run.values]))
    has_donor = (origin == Origin.IDENTIFIED).groupby("group").any().sel(group=origin.group)
    assert (origin == Origin.TRANSFERRED).sum() > 10
    assert not ((origin == Origin.TRANSFERRED) & ~has_donor).any()
    assert (origin == Origin.OTHER_GROUP).sum() > 5
    # A frame has a value even where there is no peak to donate.
    assert evidence.attrs["transfer"] == "frames" or not ((origin == Origin.OTHER_GROUP) & has_donor).any()


@pytest.mark.parametrize("method", ["learned", "demixq", "frames"])
@pytest.mark.slow("demixq", "frames")
def test_ions_are_transferred_only_where_their_group_identified_them(method, small_cohort, tmp_path, cli):
    given = "run", small_cohort / "runs", "--ids", small_cohort / "psms.tsv", "--out", tmp_path / "out"
    options = "--transfer", method, "--transfer-fdr", 0.05, "--transfer-within", "tissue"
    # The second design must not be given the first one's donors.
    for tissues in (TISSUES, dict(zip(TISSUES, [1, 1, 2, 2], strict=True))):
        printed = cli(*given, "--design", design_with(small_cohort, tmp_path, tissues), *options)
        assert "identified only in other groups" in printed
        assert "no use is made" not in printed
        assert_kept_within(it.open_evidence(tmp_path / "out"), tissues)


def test_added_runs_and_the_steps_keep_to_the_groups_too(small_cohort, tmp_path):
    inputs = {"ids": small_cohort / "psms.tsv", "design": design_with(small_cohort, tmp_path)}
    it.run(
        small_cohort / "runs/[AB]1*",
        out=(out := tmp_path / "out"),
        transfer_within="Tissue",
        transfer_fdr=0.05,
        **inputs,
    )
    it.add(out, small_cohort / "runs", **inputs)
    # No run of a lung had been there to donate.
    assert not (it.open_evidence(out).origin.sel(run=["A2", "B2"]) == Origin.TRANSFERRED).any()
    it.add(out, refit=True)
    assert_kept_within(stored := it.open_evidence(out), TISSUES)

    maps, psms = it.open_maps(small_cohort / "runs"), it.read_psms(inputs["ids"])
    peaks = it.measure_ions(maps, psms, library := it.build_library(psms))
    runs = it.align_runs(peaks, maps).assign_coords(tissue=("run", list(TISSUES.values())))
    evidence = it.match_between_runs(maps, peaks, runs, library, fdr=0.05, within="tissue")
    xr.testing.assert_equal(evidence.origin.variable, stored.origin.variable)
    with pytest.raises(it.InputError, match="no 'organ' to transfer within"):
        it.match_between_runs(maps, peaks, runs, library, within="organ")


def test_a_column_that_is_absent_or_has_gaps_is_refused(small_cohort, tmp_path, refused):
    given = (
        "run",
        small_cohort / "runs",
        "--ids",
        small_cohort / "psms.tsv",
        "--out",
        tmp_path / "out",
        "--transfer-within",
    )
    assert "needs a design with the column 'tissue'" in refused(*given, "tissue")
    design = design_with(small_cohort, tmp_path, TISSUES | {"B1": None})
    assert "names the column 'organ', but the design has" in refused(*given, "organ", "--design", design)
    assert "'tissue' is empty for 'B1'" in refused(*given, "tissue", "--design", design)
    assert "transfer must be on" in refused(*given, "condition", "--design", design, "--transfer", "off")
