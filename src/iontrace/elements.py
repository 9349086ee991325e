"""Masses of isotopes and formulas of residues. Importing ``pyteomics.mass`` for them would take 0.4 s."""

import re

from pyteomics.auxiliary import _nist_mass

#: By element and mass number, an isotope's mass and abundance. Under 0 is the most abundant one.
ISOTOPES: dict[str, dict[int, tuple[float, float]]] = _nist_mass

#: Of each amino acid within a chain. Masses are added up in the order of the elements, which decides their last digit.
_FORMULAS = {
    "A": "H5C3ON",
    "C": "H5C3SON",
    "D": "H5C4O3N",
    "E": "H7C5O3N",
    "F": "H9C9ON",
    "G": "H3C2ON",
    "H": "H7C6N3O",
    "I": "H11C6ON",
    "J": "H11C6ON",
    "K": "H12C6ON2",
    "L": "H11C6ON",
    "M": "H9C5SON",
    "N": "H6C4O2N2",
    "P": "H7C5ON",
    "Q": "H8C5O2N2",
    "R": "H12C6ON4",
    "S": "H5C3O2N",
    "T": "H7C4O2N",
    "V": "H9C5ON",
    "W": "H10C11ON2",
    "Y": "H9C9O2N",
    "U": "H5C3ONSe",
    "O": "H19C12O2N3",
}
RESIDUES = {
    residue: {element: int(count or 1) for element, count in re.findall(r"([A-Z][a-z]?)(\d*)", formula)}
    for residue, formula in _FORMULAS.items()
}


def mass_of(atoms: dict[str, int]) -> float:
    """Monoisotopic."""
    return sum(ISOTOPES[element][0][0] * count for element, count in atoms.items())
