from pyteomics.mass import nist_mass, std_aa_comp

from iontrace.elements import ISOTOPES, RESIDUES, mass_of


def test_residues_and_isotopes_are_those_of_pyteomics():
    assert {residue: dict(std_aa_comp[residue.replace("J", "L")]) for residue in RESIDUES} == RESIDUES
    assert {name for name in std_aa_comp if len(name) == 1} <= RESIDUES.keys()
    assert all(mass_of(RESIDUES[residue]) == mass_of(std_aa_comp[residue]) for residue in RESIDUES.keys() - {"J"})
    assert nist_mass == ISOTOPES
