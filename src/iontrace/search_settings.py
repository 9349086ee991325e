"""The choices of a search of a FASTA. Imports nothing numerical."""
# ruff: noqa: RUF009 - setting() returns a dataclass field

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from iontrace.declared import check_declared, declarations, setting
from iontrace.errors import InputError

Enzyme = Literal["trypsin/p", "trypsin", "lys-c", "arg-c", "glu-c", "asp-n", "chymotrypsin"]


class Cleavage(NamedTuple):
    residues: str
    #: It does not cut before this residue.
    blocked_by: str | None = None
    cuts_after: bool = True


CLEAVAGES: dict[Enzyme, Cleavage] = {
    "trypsin/p": Cleavage("KR"),
    "trypsin": Cleavage("KR", blocked_by="P"),
    "lys-c": Cleavage("K"),
    "arg-c": Cleavage("R", blocked_by="P"),
    "glu-c": Cleavage("DE", blocked_by="P"),
    "asp-n": Cleavage("D", cuts_after=False),
    "chymotrypsin": Cleavage("FWYL", blocked_by="P"),
}
#: A search has these unless ``--fixed-mods`` names others.
DEFAULT_FIXED_MODS = ("Carbamidomethyl@C",)


def _of_search(default: Any, meaning: str, **more: Any) -> Any:
    return setting(default, meaning, step="search", group="searching the FASTA, without --ids", **more)


@dataclass(frozen=True, kw_only=True)
class SearchSettings:
    """From fragment scans and a FASTA to PSMs. Fixed modifications and labels are those of ``RunSettings``."""

    enzyme: Enzyme = _of_search("trypsin/p", "what cut the proteins; trypsin/p also cuts before proline")
    semi_specific: bool = _of_search(False, "the enzyme need have made only one end of a peptide")
    missed_cleavages: int = _of_search(2, "the most in a peptide", metavar="N", within=(0, 10))
    min_length: int = _of_search(7, "of a peptide", metavar="N", within=(5, 60))
    max_length: int = _of_search(35, "of a peptide", metavar="N", within=(5, 60))
    variable_mods: Sequence[str] = _of_search(
        ("Oxidation@M",), "such as Phospho@STY or 'Acetyl@Protein N-term'; or none", metavar="MOD@SITE"
    )
    max_variable_mods: int = _of_search(2, "the most in a peptide", metavar="N", within=(1, 5))
    precursor_ppm: float | None = _of_search(
        None, "the precursor's tolerance", default_means="by the analyser", metavar="PPM", within=(1, 500)
    )
    fragment_ppm: float | None = _of_search(
        None, "the fragments' tolerance", default_means="by the analyser", metavar="PPM", within=(1, 500)
    )
    fragment_da: float | None = _of_search(None, "the same in Da, as for an ion trap", metavar="DA", within=(1e-3, 2))
    no_split: bool = _of_search(False, "do not seek co-isolated peptides in high-resolution spectra")

    def __post_init__(self) -> None:
        check_declared(self)
        if self.min_length > self.max_length:
            raise InputError("--min-length is above --max-length, so no peptide is left. Correct one of them.")
        if self.fragment_ppm is not None and self.fragment_da is not None:
            raise InputError("--fragment-ppm and --fragment-da are one tolerance in two units. Drop one of them.")

    @property
    def changed_flags(self) -> list[str]:
        """Of the settings that do not have their defaults."""
        return [declared.flag for declared in declarations(self) if getattr(self, declared.name) != declared.default]
