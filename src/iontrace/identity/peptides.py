"""ProForma peptides: one spelling for each, and their masses and isotope envelopes."""

import re

import numpy as np
import polars as pl

from iontrace.backends.protocol import Floats
from iontrace.elements import ISOTOPES, RESIDUES, mass_of
from iontrace.identity.unimod import find_modification, is_near_common
from iontrace.io.psms.columns import PROTON_MASS as PROTON_MASS
from iontrace.io.psms.notation import MODIFICATION as MODIFICATION
from iontrace.io.psms.notation import PEPTIDE, UNSIGNED_MASS

ENVELOPE_ISOTOPES = 4

_WATER = {"H": 2, "O": 1}
#: By what precedes a terminal modification.
_TERMINI = {"": {"H": 1}, "-": {"H": 1, "O": 1}}


def respell(peptides: pl.Series) -> pl.Series:
    """Name every modification as Unimod does. Raises ``ValueError`` for what is not ProForma."""
    peptides = peptides.str.replace(r"/\d+$", "")
    valid = is_proforma(peptides)
    if not valid.all():
        raise ValueError(f"{peptides.filter(~valid)[0]!r} is not a ProForma peptide with localised modifications")
    spellings = peptides.str.extract_all(MODIFICATION).explode().drop_nulls().unique().sort().to_list()
    names = [f"[{find_modification(spelling[1:-1]).name}]" for spelling in spellings]
    return peptides.str.replace_many(spellings, names) if spellings else peptides


def sign_masses(peptides: pl.Series) -> pl.Series:
    """Make a shift of each mass without a sign. Some tools write ``M[15.9949]``, and others ``M[147.0354]``.

    Raises ``ValueError`` unless just one of the two readings is a common modification.
    """
    unsigned = peptides.filter(peptides.str.contains(r"\[\d")).str.extract_all(rf"(?:^|[A-Z-])\[{UNSIGNED_MASS}\]")
    for spelling in unsigned.explode().drop_nulls().unique().sort():
        site, _, written = spelling.removesuffix("]").partition("[")
        site_mass = mass_of(RESIDUES.get(site) or _TERMINI.get(site, {}))
        readings = [less for less in (0.0, site_mass) if is_near_common(written, less)]
        if len(readings) != 1:
            raise ValueError(f"the mass in {spelling!r} has no sign, and may be a shift or include its site")
        signed = f"{site}[{float(written) - readings[0]:+.{len(written.partition('.')[2])}f}]"
        peptides = peptides.str.replace_all(rf"{site or '^'}\[{re.escape(written)}\]", signed)
    return peptides


def is_proforma(peptides: pl.Series) -> pl.Series:
    return peptides.str.contains(PEPTIDE) & ~bare_sequence(peptides).str.contains("[a-z]")


def bare_sequence(peptides: pl.Series) -> pl.Series:
    return peptides.str.replace_all(f"{MODIFICATION}|-", "")


def has_known_mass(peptides: pl.Series) -> pl.Series:
    """False with a residue such as X, B or Z."""
    residue = f"[{''.join(RESIDUES)}]"
    return peptides.str.contains(f"^(?:{MODIFICATION}|-)*{residue}(?:{residue}|{MODIFICATION}|-)*$")


def masses_and_envelopes(peptides: pl.Series, n_isotopes: int = ENVELOPE_ISOTOPES) -> tuple[Floats, Floats]:
    """Each peptide's monoisotopic mass, and the shares of its molecules in the first isotope peaks."""
    sequences = bare_sequence(peptides)
    spellings = peptides.str.extract_all(MODIFICATION)
    mass = np.full(peptides.len(), mass_of(_WATER))
    series = np.tile(_log_series(_WATER, n_isotopes), (peptides.len(), 1))
    for residue, atoms in RESIDUES.items():
        count = sequences.str.count_matches(residue, literal=True).to_numpy()
        mass += count * mass_of(atoms)
        series += count[:, None] * _log_series(atoms, n_isotopes)

    sites = pl.DataFrame({"spelling": spellings}).with_row_index("peptide").explode("spelling").drop_nulls()
    for (spelling,), having in sites.sort("spelling").group_by("spelling", maintain_order=True):
        modification = find_modification(spelling[1:-1])
        np.add.at(mass, having["peptide"].to_numpy(), modification.mass)
        np.add.at(series, having["peptide"].to_numpy(), _log_series(modification.atoms, n_isotopes))

    envelope = np.zeros(series.shape)
    envelope[:, 0] = np.exp(series[:, 0])
    for k in range(1, n_isotopes):
        envelope[:, k] = sum(j * series[:, j] * envelope[:, k - j] for j in range(1, k + 1)) / k
    return mass, np.maximum(envelope, 0)


def _log_series(atoms: dict[str, int] | dict[str, float], n_isotopes: int) -> Floats:
    """The power series of the logarithm of the isotope polynomial.

    A molecule's polynomial is the product of its atoms', so these series add up, for all peptides at once.
    """
    total = np.zeros(n_isotopes)
    for element, count in atoms.items():
        isotopes = ISOTOPES[element]
        lightest = round(isotopes[0][0])
        shares = np.array([isotopes.get(lightest + k, (0, 0))[1] for k in range(n_isotopes)])
        series = np.zeros(n_isotopes)
        series[0] = np.log(shares[0])
        for k in range(1, n_isotopes):
            series[k] = (shares[k] - sum(j * series[j] * shares[k - j] for j in range(1, k)) / k) / shares[0]
        total += count * series
    return total
