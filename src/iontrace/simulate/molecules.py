"""Random tryptic peptides, held as rows of residue codes."""

import numpy as np
import polars as pl
from numpy.typing import NDArray
from pyteomics.mass import Composition, calculate_mass, nist_mass, std_aa_comp

from iontrace.backends.protocol import Flags, Floats, Ints

Codes = NDArray[np.uint8]
PROTON = 1.00727647
WATER = calculate_mass(formula="H2O")
N_ISOTOPES = 5
#: Between the centroids of a peptide's isotope peaks, where nitrogen and sulphur pull below carbon's step.
ISOTOPE_STEP = 1.00287
_MAX_LENGTH = 26

#: Each residue's ProForma, its frequency inside a tryptic peptide in percent, and its rough hydrophobicity.
_RESIDUES = {
    "": (0, 0),
    **{"A": (8, 1), "D": (6, 0), "E": (8, 0), "F": (4, 10), "G": (7, 0), "H": (2.5, -2), "I": (5, 8)},
    **{"L": (11, 9), "M": (1.8, 6), "N": (4, -1), "P": (6, 2), "Q": (5, 0), "S": (8, 0), "T": (6, 1)},
    **{"V": (7, 5), "W": (1, 11), "Y": (3, 4), "K": (1, -2), "R": (0.7, -1)},
    **{"C[Carbamidomethyl]": (1.8, 0), "M[Oxidation]": (0.4, 2)},
    # Only ``modified`` makes these.
    **{"N[Deamidated]": (0, 0), "S[Phospho]": (0, 1), "T[Phospho]": (0, 2)},
}
_NAMES = list(_RESIDUES)
_CODES = {name: code for code, name in enumerate(_NAMES)}
_FREQUENCY, _HYDROPHOBICITY = np.array(list(_RESIDUES.values())).T
_ADDED = {"[Carbamidomethyl]": "C2H3NO", "[Oxidation]": "O", "[Deamidated]": "H-1N-1O", "[Phospho]": "HO3P", "": ""}
_ELEMENTS = "CHNOSP"
_COMPOSITIONS: list[dict[str, int]] = [
    std_aa_comp[name[0]] + Composition(formula=_ADDED[name[1:]]) if name else {} for name in _NAMES
]
_ATOMS = np.array([[atoms.get(element, 0) for element in _ELEMENTS] for atoms in _COMPOSITIONS])
RESIDUE_MASS = _ATOMS @ np.array([nist_mass[element][0][0] for element in _ELEMENTS])


def random_peptides(count: int, rng: np.random.Generator) -> Codes:
    length = np.minimum(7 + rng.gamma(2.5, 2.7, count).astype(int), _MAX_LENGTH)
    codes = rng.choice(len(_NAMES), (count, _MAX_LENGTH), p=_FREQUENCY / _FREQUENCY.sum()).astype(np.uint8)
    codes[np.arange(count), length - 1] = rng.choice([_NAMES.index("K"), _NAMES.index("R")], count)
    return codes * (np.arange(_MAX_LENGTH) < length[:, None])


def rotated(codes: Codes, steps: Ints) -> Codes:
    """Isomers: all residues but the last move round by some steps."""
    body = lengths(codes)[:, None] - 1
    place = np.arange(_MAX_LENGTH)
    return np.take_along_axis(codes, np.where(place < body, (place + steps[:, None]) % body, place), axis=1)


def sites_of(codes: Codes, modification: str) -> Flags:
    """The residues that can take a modification."""
    return np.array([f"{name}[{modification}]" in _NAMES for name in _NAMES])[codes]


def modified(codes: Codes, site: Ints, modification: str) -> Codes:
    """With the modification on one residue of each peptide."""
    with_modification = np.array(
        [_CODES.get(f"{name}[{modification}]", code) for name, code in _CODES.items()], np.uint8
    )
    return np.where(np.arange(_MAX_LENGTH) == site[:, None], with_modification[codes], codes)


def lengths(codes: Codes) -> Ints:
    return np.count_nonzero(codes, axis=1)


def proforma(codes: Codes, shifts: dict[str, str] | None = None) -> pl.Series:
    """``shifts`` are labels, by residue or terminus."""
    tags = {site: f"[{shift}]" for site, shift in (shifts or {}).items()}
    names = pl.Series([name + tags.get(name[:1], "") for name in _NAMES])
    body = pl.select(peptide=pl.concat_str([names.gather(column) for column in codes.T])).to_series()
    return (f"{tags['n']}-" if "n" in tags else "") + body + (f"-{tags['c']}" if "c" in tags else "")


def count_sites(codes: Codes, site: str) -> Ints:
    """Of a residue, or of a terminus."""
    return np.array([name[:1] == site for name in _NAMES])[codes].sum(axis=1) + (site in "nc")


def residue_masses(codes: Codes, shifts: dict[str, str]) -> Floats:
    """The labels of the termini count towards the residues there."""
    masses = (RESIDUE_MASS + [float(shifts.get(name[:1], 0)) for name in _NAMES])[codes]
    masses[:, 0] += float(shifts.get("n", 0))
    masses[np.arange(len(codes)), lengths(codes) - 1] += float(shifts.get("c", 0))
    return masses


def masses(codes: Codes) -> Floats:
    return RESIDUE_MASS[codes].sum(axis=1) + WATER


def hydrophobicity(codes: Codes) -> Floats:
    return _HYDROPHOBICITY[codes].sum(axis=1)


def basic_sites(codes: Codes) -> Ints:
    return 1 + np.isin(codes, [_NAMES.index(name) for name in "KRH"]).sum(axis=1)


def envelopes(codes: Codes, more_atoms: Floats | int = 0, n_isotopes: int = N_ISOTOPES) -> Floats:
    """The isotope distribution, as a product of the atoms' Fourier transforms."""
    atoms = _ATOMS[codes].sum(axis=1) + [{"H": 2, "O": 1}.get(element, 0) for element in _ELEMENTS] + more_atoms
    shares = [
        [nist_mass[element].get(round(nist_mass[element][0][0]) + k, (0, 0))[1] for k in range(32)]
        for element in _ELEMENTS
    ]
    return np.fft.irfft(np.exp(atoms @ np.log(np.fft.rfft(shares))))[:, :n_isotopes].clip(0)
