"""Modifications by site, from ``--fixed-mods`` and ``--variable-mods``, and the signs that a fixed one is missing."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import polars as pl

from iontrace.errors import InputError
from iontrace.identity.unimod import find_modification
from iontrace.io.psms.notation import MODIFICATION, UNSIGNED_MASS

_RESIDUES = "ACDEFGHIKLMNOPQRSTUVWY"
_TERMINI = {"nterm": "n", "cterm": "c"}
_PROTEIN_TERMINI = {"proteinnterm": "[", "proteincterm": "]"}
#: A site is suspect if its peptides have signal at most this share as often as the others.
_MOST_FOUND = 0.6
#: And if chance explains that with at most this probability. Cysteine is the usual cause, and needs less proof.
_CHANCE = 1e-5
_CYSTEINE_CHANCE = 1e-3


class LostSite(NamedTuple):
    """Counts are of distinct peptides."""

    residue: str
    n_lost: int
    n_peptides: int
    n_others_lost: int
    n_others: int


def parse_fixed_mods(texts: Iterable[str]) -> dict[str, str]:
    """From texts like ``Carbamidomethyl@C``: each modification by its site, a residue or ``n`` or ``c``."""
    fixed: dict[str, str] = {}
    for text, site, name in _modified_sites(texts, "fixed_mods", _TERMINI):
        if fixed.setdefault(site, name) != name:
            raise _refusal("fixed_mods", text, f"{_site_name(site)} has {fixed[site]} already")
    return fixed


def parse_variable_mods(texts: Iterable[str]) -> list[tuple[str, str]]:
    """Each site with a modification. The termini of a protein are ``[`` and ``]``."""
    found = _modified_sites(texts, "variable_mods", _TERMINI | _PROTEIN_TERMINI)
    return list(dict.fromkeys((site, name) for _, site, name in found))


def _modified_sites(texts: Iterable[str], keyword: str, termini: Mapping[str, str]) -> Iterator[tuple[str, str, str]]:
    """The text, the site and the modification's name."""
    for text in texts:
        if text.lower() == "none":
            continue
        name, _, where = (part.strip() for part in text.rpartition("@"))
        name = re.sub(r"^\[(.+)\]$", r"\1", name)
        if not name or not where:
            raise _refusal(keyword, text, "it does not name both a modification and its site")
        try:
            modification = find_modification(f"+{name}" if re.fullmatch(UNSIGNED_MASS, name) else name)
            sites = _sites(where, termini)
        except ValueError as error:
            raise _refusal(keyword, text, str(error)) from None
        yield from ((text, site, modification.name) for site in sites)


def describe_mods(mods: Iterable[Sequence[str]]) -> str:
    """Of pairs of a site and a name."""
    return ", ".join(f"{name} on {_site_name(site)}" for site, name in mods)


def find_lost_sites(peptides: pl.Series, is_lost: pl.Series) -> list[LostSite]:
    """The unmodified residues whose peptides lack MS1 signal far more often than the other peptides do.

    The worst site is found first, and its peptides are set aside, since they have other residues too.
    """
    unmodified = peptides.str.replace_all(rf"[A-Z]?(?:{MODIFICATION})+", "")
    rest = pl.DataFrame({"unmodified": unmodified, "is_lost": is_lost})
    found = []
    while chances := _suspect_sites(rest):
        found.append(min(chances, key=lambda site: chances[site]))
        rest = rest.filter(~pl.col("unmodified").str.contains(found[-1].residue))
    return found


def _suspect_sites(peptides: pl.DataFrame) -> dict[LostSite, float]:
    """With the probability of so uneven a loss, by Fisher's exact test."""
    chances = {}
    n_lost = int(peptides["is_lost"].sum())
    for residue in _RESIDUES:
        having = peptides["is_lost"].filter(peptides["unmodified"].str.contains(residue, literal=True))
        site = LostSite(
            residue,
            n_lost=int(having.sum()),
            n_peptides=having.len(),
            n_others_lost=n_lost - int(having.sum()),
            n_others=peptides.height - having.len(),
        )
        if not site.n_lost or not site.n_others:
            continue
        if 1 - site.n_lost / site.n_peptides > _MOST_FOUND * (1 - site.n_others_lost / site.n_others):
            continue
        from scipy.stats import hypergeom

        chance = float(hypergeom.sf(site.n_lost - 1, peptides.height, n_lost, site.n_peptides))
        if chance <= (_CYSTEINE_CHANCE if residue == "C" else _CHANCE):
            chances[site] = chance
    return chances


def _sites(where: str, termini: Mapping[str, str]) -> list[str]:
    sites = []
    for part in map(str.strip, where.split(",")):
        if terminus := termini.get(re.sub(r"[ _-]|inus$", "", part.lower())):
            sites.append(terminus)
        elif part and set(part) <= set(_RESIDUES):
            sites += part
        else:
            raise ValueError(f"{part!r} is neither a residue's capital letter, nor N-term or C-term")
    return sites


def _site_name(site: str) -> str:
    of_protein = {"[": "a protein's N terminus", "]": "a protein's C terminus"}
    return site if site.isupper() else of_protein.get(site, f"the {site.upper()} terminus")


def _refusal(keyword: str, text: str, cause: str) -> InputError:
    return InputError(
        f"{keyword} (--{keyword.replace('_', '-')}) has {text!r}: {cause}. "
        "Write each like Carbamidomethyl@C, +57.0215@C or TMT6plex@N-term."
    )
