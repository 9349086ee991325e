"""Masses of isotopes and formulas of residues. Importing ``pyteomics.mass`` for them would take 0.4 s."""

from pyteomics.auxiliary import _nist_mass

#: By element and mass number, an isotope's mass and abundance. Under 0 is the most abundant one.
ISOTOPES: dict[str, dict[int, tuple[float, float]]] = _nist_mass

_ELEMENTS = ("C", "H", "N", "O", "S", "Se")
_COUNTS = {
    "A": (3, 5, 1, 1),
    "C": (3, 5, 1, 1, 1),
    "D": (4, 5, 1, 3),
    "E": (5, 7, 1, 3),
    "F": (9, 9, 1, 1),
    "G": (2, 3, 1, 1),
    "H": (6, 7, 3, 1),
    "I": (6, 11, 1, 1),
    "J": (6, 11, 1, 1),
    "K": (6, 12, 2, 1),
    "L": (6, 11, 1, 1),
    "M": (5, 9, 1, 1, 1),
    "N": (4, 6, 2, 2),
    "P": (5, 7, 1, 1),
    "Q": (5, 8, 2, 2),
    "R": (6, 12, 4, 1),
    "S": (3, 5, 1, 2),
    "T": (4, 7, 1, 2),
    "V": (5, 9, 1, 1),
    "W": (11, 10, 2, 1),
    "Y": (9, 9, 1, 2),
    "U": (3, 5, 1, 1, 0, 1),
    "O": (12, 19, 3, 2),
}
#: The atoms of each amino acid within a chain.
RESIDUES = {
    residue: {element: count for element, count in zip(_ELEMENTS, counts, strict=False) if count}
    for residue, counts in _COUNTS.items()
}


def mass_of(atoms: dict[str, int]) -> float:
    """Monoisotopic."""
    return sum(ISOTOPES[element][0][0] * count for element, count in atoms.items())
