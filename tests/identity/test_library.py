import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyteomics import mass

from iontrace.identity.groups import group_proteins
from iontrace.identity.library import build_targets, join_tallies, tally_run
from iontrace.identity.neighbours import close_pairs
from iontrace.identity.peptides import masses_and_envelopes, respell
from iontrace.identity.psms import target_decoy_q_values
from iontrace.io.fasta import read_fasta


def convolved(composition):
    """The isotope distribution, one atom at a time."""
    distribution = np.ones(1)
    for element, count in composition.items():
        isotopes = mass.nist_mass[element]
        atom = [isotopes.get(round(isotopes[0][0]) + k, (0, 0))[1] for k in range(5)]
        for _ in range(count):
            distribution = np.convolve(distribution, atom)[:4]
    return distribution


@given(st.text("ACDEFGHIKLMNPQRSTVWY", min_size=1, max_size=50))
def test_mass_and_envelope_follow_from_the_composition(sequence):
    composition = mass.Composition(sequence=sequence + "MS") + mass.Composition(formula="HPO4")
    masses, envelopes = masses_and_envelopes(pl.Series([sequence + "M[Oxidation]S[Phospho]"]))
    assert masses[0] == pytest.approx(composition.mass(), abs=1e-5)
    np.testing.assert_allclose(envelopes[0], convolved(composition), rtol=1e-9)


def test_labelled_atoms_add_mass_but_do_not_widen_the_envelope():
    masses, envelopes = masses_and_envelopes(pl.Series(["PEPK", "PEPK[Label:13C(6)15N(2)]", "PEPK[+123.4567]"]))
    np.testing.assert_allclose(masses[1:] - masses[0], [8.014199, 123.4567])
    np.testing.assert_allclose(envelopes[1], convolved(mass.Composition(sequence="PEPK") - {"C": 6, "N": 2}))
    assert envelopes[2, 1] > envelopes[0, 1]


@pytest.mark.parametrize(
    "spelling", ["Oxidation", "U:oxidation", "UNIMOD:35", "UniMod:35", "+15.9949", "+15.99", "+16"]
)
def test_a_modification_has_one_name_however_it_is_spelt(spelling):
    assert respell(pl.Series([f"AM[{spelling}]K/2"])).to_list() == ["AM[Oxidation]K"]


def test_formulas_have_their_mass():
    masses, _ = masses_and_envelopes(respell(pl.Series(["AK", "AK[Formula:[13C2]C-2H2O]"])))
    assert masses[1] - masses[0] == pytest.approx(2 * 1.0033548 + 18.0105647, abs=1e-6)


@given(st.lists(st.tuples(st.integers(0, 8), st.booleans()), min_size=1, max_size=30))
def test_a_q_value_is_the_least_error_rate_of_any_cut_that_admits_the_psm(psms):
    score, decoy = map(np.array, zip(*psms, strict=True))
    rates = {cut: min(decoy[score >= cut].sum() / max((~decoy[score >= cut]).sum(), 1), 1) for cut in score}
    expected = [min(rate for cut, rate in rates.items() if cut <= own) for own in score]
    np.testing.assert_allclose(target_decoy_q_values(score.astype(float), decoy), expected)


def groups_of(proteins):
    pairs = [(peptide, protein) for protein, peptides in proteins.items() for peptide in peptides]
    grouped = group_proteins(pl.DataFrame(pairs, schema=["sequence", "protein"], orient="row"))
    return {sequence: (protein, shared) for sequence, protein, shared in grouped.rows()}


def test_equal_proteins_merge_subsets_vanish_and_shared_peptides_go_to_the_larger():
    groups = groups_of({"B": "abc", "A": "abc", "subset": "ab", "C": "cd"})
    assert groups == {"a": ("A;B", False), "b": ("A;B", False), "c": ("A;B", True), "d": ("C", False)}


def test_a_protein_that_others_explain_is_dropped_even_if_it_is_the_largest():
    assert {protein for protein, _ in groups_of({"big": "abcd", "L": "abx", "R": "cdy"}).values()} == {
        "L",
        "R",
    }


@given(st.dictionaries(st.sampled_from("ABCDEFG"), st.sets(st.sampled_from("stuvwxyz"), min_size=1), min_size=1))
def test_groups_explain_every_peptide_and_each_is_needed(proteins):
    groups = groups_of(proteins)
    assert groups == groups_of(dict(reversed(proteins.items())))
    assert set(groups) == set().union(*proteins.values())
    kept = {group: proteins[group[0]] for group, _ in groups.values()}
    for peptide, (group, shared) in groups.items():
        assert peptide in kept[group]
        assert shared == (sum(peptide in own for own in kept.values()) > 1)
    assert {group for group, shared in groups.values() if not shared} == set(kept)


def test_a_fasta_replaces_the_engines_proteins_where_it_has_the_peptide(tmp_path):
    (tmp_path / "p.fasta").write_text(">F1 first\r\nAAPEPTL\r\nDEKAA\n>DECOY_F\nPEPTIDEK\n>F2\npeptidek*\n")
    rows = [
        (0, "PEPTIDEK", 2, ["E1"]),
        (1, "PEPTIDEK", 2, ["E1"]),
        (0, "ELSEK", 3, ["E2"]),
        (0, "NNNK", 2, []),
    ]
    psms = pl.DataFrame(rows, schema=["run", "peptide", "charge", "proteins"], orient="row")
    psms = psms.with_columns(is_decoy=False, score=1.0, q_value=0.0)
    tally = join_tallies([tally_run(own) for own in psms.partition_by("run")])
    ions, warnings = build_targets(tally, read_fasta(tmp_path / "p.fasta"), None)
    assert ions.protein.values.tolist() == ["E2", "F1;F2"]
    assert ions.n_runs_identified.values.tolist() == [1, 2]
    assert ions.mz.sel(ion="PEPTIDEK/2") == pytest.approx(mass.calculate_mass(sequence="PEPTIDEK", charge=2))
    assert "2 of 3 peptides are not in the FASTA" in warnings[0]
    assert "1 ion without a protein" in warnings[1]


@given(st.lists(st.integers(0, 30), max_size=25))
def test_close_pairs_are_all_pairs_within_the_tolerance(steps):
    mz = 500 * (1 + 1e-6 * np.array(steps, float))
    found = sorted(tuple(sorted(pair)) for a, b in close_pairs(mz, 5.5) for pair in zip(a, b, strict=True))
    assert found == [(i, j) for i in range(mz.size) for j in range(i + 1, mz.size) if abs(steps[i] - steps[j]) <= 5]
