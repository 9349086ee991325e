"""A table of PSMs that no known tool wrote: what its columns mean, and how its cells may be spelled."""

import numpy as np
import pytest

import iontrace as it
from iontrace.identity.target_decoy import runs_backwards
from tests.io.psms.test_formats import CAM, mass, maxquant

HEADER = ("run", "peptide", "charge", "protein", "scan")


def table(**more):
    """A row for each value of the further columns."""
    rows = zip(*more.values(), strict=True)
    return [(*HEADER, *more), *(("A", "AAK", 2, "P", scan, *row) for scan, row in enumerate(rows, 1))]


def of_peptides(*peptides):
    return [HEADER, *(("A", peptide, 2, "P", scan) for scan, peptide in enumerate(peptides, 1))]


@pytest.mark.parametrize(
    ("column", "target", "decoy"),
    [
        ("decoy", "False", "True"),
        ("Decoy", "F", "T"),
        ("decoy", "T", "D"),
        ("decoy", "1", "-1"),
        ("is_decoy", "0.0", "1.0"),
        ("isDecoy", "no", "yes"),
        ("Reverse", "", "+"),
        ("Reverse", "NA", "+"),
        ("target_decoy", "target+decoy", "decoy"),
        ("Target/Decoy", "T", "D"),
        ("is_target", "1", "0"),
        ("target", "TRUE", "FALSE"),
        ("target", "1", "0"),
        ("Label", "1", "-1"),
        ("label", "target", "decoy"),
        ("hit_type", "target", "decoy"),
        ("class", "Target", "DECOY"),
        ("remark", "", "decoy"),
    ],
)
@pytest.mark.parametrize("memory_bytes", [1, 1 << 28])
def test_decoys_are_told_in_any_words_even_if_they_come_in_the_last_piece(staged, column, target, decoy, memory_bytes):
    marks = [target] * 150 + [decoy] * 2
    receipt, psms = staged(*table(**{column: marks, "q_value": [0] * 152}), memory_bytes=memory_bytes)
    assert psms.filter("is_decoy")["scan"].to_list() == [151, 152]
    assert (receipt.left_out, receipt.warnings) == ({"decoy": 2}, [])


def test_a_decoy_column_of_any_name_can_be_given_and_a_strange_mark_is_refused(staged):
    rows = table(fake=[0, 1, 0], q_value=[0, 0, 0])
    assert staged(*rows, columns=("decoy=fake",))[1]["is_decoy"].to_list() == [False, True, False]
    assert staged(*rows, columns=("target=fake",))[1]["is_decoy"].to_list() == [True, False, True]
    with pytest.raises(it.InputError, match=r"row 2, column 'decoy', is 'maybe'\. It must tell decoys from targets"):
        staged(*table(decoy=["no", "maybe"]))


@pytest.mark.parametrize("column", ["q-value", "QValue", "qval", "PSM q-value", "spectrum_q"])
def test_a_q_value_under_another_name_filters(staged, column):
    assert staged(*table(**{column: [0.001, 0.4]}))[1]["scan"].to_list() == [1]


@pytest.mark.parametrize(
    ("column", "values", "role"),
    [
        ("label", ["heavy", "light"], "decoy"),
        ("label", ["C", "D"], "decoy"),
        ("label", [0, 1], "target"),
        ("kind", ["T", "D"], "decoy"),
        ("db", ["forward", "reverse"], "decoy"),
        ("class", [1, -1], "decoy"),
        ("hit_type", ["target", "entrapment", "decoy"], "decoy"),
        ("decoy_flag", [0, 1], "decoy"),
        ("FDR", [0, 40], "q_value"),
        ("PEP", [0, 40], "e_value"),
        ("rank", list(range(1, 30)), "rank"),
        ("Delta Mass", [0, 80], "mass_shift"),
    ],
)
def test_a_column_of_doubtful_meaning_is_named_as_unused(staged, column, values, role):
    receipt, psms = staged(*table(**{column: values}))
    (warning,) = receipt.warnings
    assert warning.startswith(f"No use is made of the column {column!r}")
    assert f"'{role}={column}'" in warning
    assert psms.height == len(values)


def test_a_column_of_peps_ranks_psms_that_have_no_score(staged):
    assert staged(*table(PEP=[0.001, 0.2]))[1]["score"].to_list() == [-0.001, -0.2]


def test_needless_columns_are_named_without_a_warning(staged):
    receipt, _ = staged(*table(q_value=[0], protein_q_value=[0], Modifications=[""], comment=["x"]))
    assert receipt.notes == ["no use is made of the column 'protein_q_value', 'Modifications'"]
    assert not receipt.warnings


@pytest.mark.parametrize("column", ["Sample", "experiment", "file_path"])
def test_a_column_that_tells_two_runs_of_one_name_apart_is_named(staged, column):
    (warning,) = staged(*table(**{column: ["day 1"] * 100 + ["day 2"] * 100}), memory_bytes=1)[0].warnings
    assert f"differ in the column {column!r}: 'A' has 'day 1', 'day 2'" in warning
    assert not staged(*table(**{column: ["day 1"] * 2}))[0].warnings


@pytest.mark.parametrize("best", [0, 1])
def test_ranks_count_from_the_tables_best(staged, best):
    rows = table(hit_rank=[best + 1] * 100 + [best, best + 2])
    assert staged(*rows, memory_bytes=1)[1]["scan"].to_list() == [101]
    assert staged(*rows, max_rank=2)[1].height == 101


def test_a_tools_table_takes_an_evident_column_that_its_format_lacks(staged):
    header, *rows = maxquant([("_AAK_", mass("AAK"))] * 3)
    _, psms = staged((*header, "q-value", "Reverse"), (*rows[0], 0.4, 0), (*rows[1], 0, 1), (*rows[2], 0, 0))
    assert psms.select("scan", "is_decoy").rows() == [(1, True), (2, False)]
    assert staged("PSMId\tq-value\tpeptide\tz\tproteinIds\nscan=7\t0\tAAK\t4\tP\n")[1]["charge"].to_list() == [4]


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        (("file", "sequence", "charge", "acc", "scan", "q"), ("protein=acc", "q_value=q")),
        (("file", "sequence", "Charge", "Proteins", "scan", "Mass"), ("protein=Proteins",)),
        (("file", "sequence", "charge", "protein", "scan", "Modifications"), ()),
        (("file", "sequence", "charge", "protein", "scan", "calcmass"), ()),
    ],
)
def test_familiar_columns_do_not_bring_a_tools_rules(staged, header, columns):
    receipt, psms = staged(header, ("A", "ACK", 2, "P,1", 1, 0), columns=("run=file", "peptide=sequence", *columns))
    assert receipt.format.startswith("PSM table")
    assert psms.select("peptide", "proteins").rows() == [("ACK", ["P,1"])]


def test_generic_columns_in_a_tools_table_do_not_undo_its_rules(staged):
    header = ("Spectrum", "Peptide", "Charge", "Assigned Modifications", "Protein", "run", "scan")
    receipt, psms = staged(header, ("A.7.7.2", "AMK", 2, "2M(15.9949)", "P", "renamed", 7))
    assert receipt.format.startswith("FragPipe")
    assert psms.select("run", "peptide").rows() == [("renamed", "AM[Oxidation]K")]


@pytest.mark.parametrize(
    "peptide",
    [
        "K.[Acetyl]-AC[Carbamidomethyl]M[Oxidation]K.-",
        "[R].(UniMod:1)AC(UniMod:4)M(UniMod:35)K.[A]",
        "_(ac)AC(cam)M(ox)K_",
        "_[Acetyl (Protein N-term)]AC[Carbamidomethyl (C)]M[Oxidation (M)]K_",
        ".(Acetyl)AC(Carbamidomethyl)M(Oxidation)K.",
        "(+42.01)AC(+57.02)M(+15.99)K",
        "-.+42.011AC+57.021M+15.995K.A",
        "K.n[42.0106]AC[57.0215]M[15.9949]K.A",
        "n[43.0184]AC[160.0307]M[147]K",
        "[UNIMOD:1]-AC[UNIMOD:4]M[UNIMOD:35]K/2",
    ],
)
def test_the_common_spellings_of_a_peptide_are_one_ion(staged, peptide):
    assert staged(*of_peptides(peptide))[1]["peptide"].to_list() == ["[Acetyl]-AC[Carbamidomethyl]M[Oxidation]K"]


def test_a_mass_without_a_sign_is_not_guessed_at(staged):
    with pytest.raises(it.InputError, match=r"'K\[300.1234\]' has no sign"):
        staged(*of_peptides("AK[300.1234]"))


def test_charges_and_scans_may_stand_in_words(staged):
    cells = [("3+", "scan=7"), ("+3", "controllerType=0 controllerNumber=1 scan=8"), ("3.0", "A.9.9.3"), (3, 10)]
    _, psms = staged(HEADER, *(("A", "AAK", charge, "P", scan) for charge, scan in cells))
    assert psms.select("charge", "scan").rows() == [(3, 7), (3, 8), (3, 9), (3, 10)]
    with pytest.raises(it.InputError, match="column 'charge', is '3-'"):
        staged(HEADER, ("A", "AAK", "3-", "P", 1))


def search(n_right, n_wrong, seed=0):
    """Scores of which higher is better, and which are of decoys."""
    rng = np.random.default_rng(seed)
    scores = np.r_[rng.normal(4, 1, n_right), rng.normal(0, 1, 2 * n_wrong)]
    return scores, np.arange(scores.size) >= n_right + n_wrong


@pytest.mark.parametrize(("n_right", "n_wrong"), [(12, 3), (100, 10), (50, 2000), (5000, 20)])
def test_a_scores_direction_shows_whether_few_or_most_targets_are_right(n_right, n_wrong):
    for seed in range(10):
        scores, is_decoy = search(n_right, n_wrong, seed)
        assert runs_backwards(-scores, is_decoy, 0.01)
        assert not runs_backwards(scores, is_decoy, 0.01)


def test_a_score_that_runs_the_other_way_is_refused_with_the_role_that_mends_it(staged):
    scores, is_decoy = search(100, 30)
    _, expected = staged(*table(score=scores, decoy=is_decoy))
    e_values = table(score=10.0**-scores, decoy=is_decoy)
    with pytest.raises(it.InputError, match=r"the score runs the other way.*--columns e_value=score\."):
        staged(*e_values, memory_bytes=1)
    with pytest.raises(it.InputError, match=r"the score runs the other way.*--columns 'score=my score'\."):
        staged(*table(**{"my score": scores, "decoy": is_decoy}), columns=("e_value=my score",))
    assert expected.height >= 90
    assert staged(*e_values, columns=("e_value=score",))[1]["scan"].equals(expected["scan"])
    assert staged(*table(evalue=10.0**-scores, decoy=is_decoy))[1]["scan"].equals(expected["scan"])


def test_a_score_that_rises_with_the_q_values_gets_a_warning(staged):
    receipt, _ = staged(*table(score=[1, 2, 3], q_value=[0, 0.001, 0.002]))
    assert "runs the other way" in receipt.warnings[0]
    assert not staged(*table(score=[3, 2, 1], q_value=[0, 0.001, 0.002]))[0].warnings


def test_fixed_modifications_go_on_the_sites_that_are_free(staged):
    fixed = ("57.0215@C", "TMT6plex@K,N-term")
    receipt, psms = staged(*of_peptides("ACK", "[Acetyl]-C[Propionamide]CR"), fixed_mods=fixed)
    assert psms["peptide"].to_list() == [
        "[TMT6plex]-AC[Carbamidomethyl]K[TMT6plex]",
        "[Acetyl]-C[Propionamide]C[Carbamidomethyl]R",
    ]
    assert receipt.notes[0].endswith("Carbamidomethyl on C, TMT6plex on K, TMT6plex on the N terminus")


def test_fixed_modifications_replace_an_assumption_but_not_a_stated_mass(staged):
    receipt, psms = staged(
        "PSMId\tq-value\tpeptide\tproteinIds\nA_1_2_1\t0\tK.ACK.A\tP\n", fixed_mods=("Methylthio@C",)
    )
    assert (psms["peptide"].item(), receipt.warnings) == ("AC[Methylthio]K", [])
    for shift, peptide in ((CAM, "AC[Carbamidomethyl]K"), (0, "ACK")):
        receipt, psms = staged(*maxquant([("_ACK_", mass("ACK", shift))]), fixed_mods=("Methylthio@C",))
        assert psms["peptide"].item() == peptide
        assert "--fixed-mods" in receipt.warnings[0]
    assert not staged(*maxquant([("_ACK_", mass("ACK", CAM))]), fixed_mods=("Carbamidomethyl@C",))[0].warnings


@pytest.mark.parametrize(
    ("texts", "cause"),
    [
        (("Carbamidomethyl",), "both a modification and its site"),
        (("Rust@C",), "no Unimod name"),
        (("+12@C",), "too rough"),
        (("Oxidation@Met",), "'Met' is neither"),
        (("Oxidation@M", "Dioxidation@M"), "M has Oxidation already"),
    ],
)
def test_a_bad_fixed_modification_is_refused(staged, texts, cause):
    with pytest.raises(it.InputError, match=f"--fixed-mods.*{cause}"):
        staged(*of_peptides("ACK"), fixed_mods=texts)
