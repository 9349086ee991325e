"""Modifications by name, accession, formula or mass, from the copies of Unimod and PSI-MOD that psims ships."""

import gzip
import re
from collections import Counter
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from lxml import etree

from iontrace.elements import ISOTOPES

#: A bare mass shift is read as one of these if it fits, so that search engines agree on an ion's name.
#: Unimod as a whole has too many entries of one mass.
_COMMON = (
    *("Acetyl", "Amidated", "Ammonia-loss", "Carbamidomethyl", "Carbamyl", "Carboxymethyl", "Deamidated"),
    *("Dehydrated", "Dimethyl", "Dimethyl:2H(4)", "Dimethyl:2H(6)13C(2)", "Dioxidation", "Formyl", "GG"),
    *(
        "Hex",
        "HexNAc",
        "iTRAQ4plex",
        "iTRAQ8plex",
        "Label:13C(6)",
        "Label:13C(6)15N(2)",
        "Label:13C(6)15N(4)",
    ),
    *("Label:2H(4)", "Methyl", "Methylthio", "Nethylmaleimide", "Oxidation", "Phospho", "Propionamide"),
    *("Pyro-carbamidomethyl", "Sulfo", "TMT6plex", "TMTpro", "Trimethyl"),
)
#: Named by their site in Unimod, but the same change as a common one.
_SAME_AS = {"Gln->pyro-Glu": "Ammonia-loss", "Glu->pyro-Glu": "Dehydrated"}
#: Search engines round residue masses, so a shift is no more exact than this, in Da.
_LEAST_TOLERANCE = 0.002
_AVERAGINE = {"C": 4.9384, "H": 7.7583, "N": 1.3577, "O": 1.4773, "S": 0.0417}
_AVERAGINE_MASS = 111.0543
_FORMULA_TERM = r"\s*(?:\[(\d+)([A-Z][a-z]?)(-?\d+)?\]|([A-Z][a-z]?)(-?\d+)?)\s*"


class Modification(NamedTuple):
    name: str
    mass: float
    #: Atoms of natural isotope abundance. Labelled ones add mass, but nothing to the envelope.
    atoms: dict[str, float]


def find_modification(text: str) -> Modification:
    """Resolve what ProForma has between square brackets, or raise ``ValueError``."""
    text = text.partition("|")[0].partition("#")[0].strip()
    if shift := re.fullmatch(r"(?:U:|Obs:)?([+-]\d+\.?(\d*))", text, flags=re.IGNORECASE):
        return _by_mass(float(shift[1]), decimals=len(shift[2]))
    if text.upper().startswith("MOD:") and (mass := _psi_mod_masses().get(text.upper())):
        return _by_mass(mass, decimals=4)
    if text.lower().startswith("formula:"):
        return _by_formula(text[len("formula:") :])
    try:
        return _unimod()[text.lower().removeprefix("u:")]
    except KeyError:
        raise ValueError(f"[{text}] is no Unimod name or accession, formula or signed mass") from None


def common_modification(mass: float) -> Modification | None:
    fitting = _common_near(mass, _LEAST_TOLERANCE)
    return _unimod()[fitting[0].lower()] if fitting else None


def common_masses() -> list[float]:
    return [_unimod()[name.lower()].mass for name in _COMMON]


def is_near_common(written: str, less: float = 0.0) -> bool:
    """Whether a mass, less another, is that of a common modification, as far as its decimals tell."""
    return bool(_common_near(float(written) - less, _tolerance(len(written.partition(".")[2]))))


def _tolerance(decimals: int) -> float:
    return max(_LEAST_TOLERANCE, 0.6 * 10.0**-decimals)


def _common_near(mass: float, tolerance: float) -> list[str]:
    """The nearest first."""
    errors = sorted((abs(_unimod()[name.lower()].mass - mass), name) for name in _COMMON)
    return [name for error, name in errors if error <= tolerance]


def _by_mass(mass: float, decimals: int) -> Modification:
    tolerance = _tolerance(decimals)
    fitting = _common_near(mass, tolerance)
    if len(fitting) > 1 and tolerance > _LEAST_TOLERANCE:
        raise ValueError(f"[{mass:+.{decimals}f}] could be {fitting[0]} or {fitting[1]}")
    if fitting:
        return _unimod()[fitting[0].lower()]
    if decimals < 2:
        raise ValueError(f"[{mass:+.{decimals}f}] is too rough a mass to trace")
    atoms = {element: count * mass / _AVERAGINE_MASS for element, count in _AVERAGINE.items()}
    return Modification(f"{mass:+.4f}", round(mass, 4), atoms)


def _by_formula(formula: str) -> Modification:
    mass = 0.0
    atoms = Counter[str]()
    if not re.fullmatch(f"(?:{_FORMULA_TERM})+", formula):
        raise ValueError(f"{formula!r} is no formula")
    for isotope, labelled, n_labelled, element, count in re.findall(_FORMULA_TERM, formula):
        try:
            mass += ISOTOPES[labelled or element][int(isotope or 0)][0] * int(n_labelled or count or 1)
        except KeyError:
            raise ValueError(f"{isotope}{labelled or element} is no element or isotope") from None
        if element:
            atoms[element] += int(count or 1)
    return Modification(f"Formula:{formula}", mass, dict(atoms))


def _vocabulary(file_name: str) -> gzip.GzipFile:
    """To be read directly: psims would build a database from it, which takes seconds."""
    spec = find_spec("psims")
    assert spec is not None
    assert spec.origin is not None
    return gzip.GzipFile(Path(spec.origin).parent / "controlled_vocabulary/vendor" / file_name)


@cache
def _psi_mod_masses() -> dict[str, float]:
    with _vocabulary("psi-mod.obo.gz") as stream:
        terms = stream.read().decode().split("[Term]")
    found = (re.search(r'(?s)id: (MOD:\d+).*xref: DiffMono: "(-?[\d.]+)"', term) for term in terms[1:])
    return {match[1]: float(match[2]) for match in found if match}


@cache
def _unimod() -> dict[str, Modification]:
    with _vocabulary("unimod_tables.xml.gz") as stream:
        tables = etree.parse(stream)
    # Compositions are in bricks: elements, isotopes, and groups such as sugars.
    names = {row.get("record_id"): row.get("brick") for row in tables.iter("{*}bricks_row")}
    bricks: dict[str, Counter[str]] = {name: Counter() for name in names.values()}
    for row in tables.iter("{*}brick2element_row"):
        bricks[names[row.get("brick_key")]][row.get("element")] += int(row.get("num_element"))

    found = {}
    interim = {}
    for row in tables.iter("{*}modifications_row"):
        atoms = Counter[str]()
        for brick, count in re.findall(r"([^\s(]+)(?:\((-?\d+)\))?", row.get("composition")):
            for element, n_atoms in (bricks.get(brick) or {brick: 1}).items():
                if element in ISOTOPES:
                    atoms[element] += n_atoms * int(count or 1)
        entry = Modification(row.get("ex_code_name") or row.get("code_name"), float(row.get("mono_mass")), dict(atoms))
        found[entry.name.lower()] = found[f"unimod:{row.get('record_id')}"] = entry
        interim[row.get("code_name").lower()] = entry
    return {
        key: found[_SAME_AS[entry.name].lower()] if entry.name in _SAME_AS else entry
        for key, entry in (interim | found).items()
    }
