"""How databases mark the name of a decoy protein. PSMs, ion tables, the FASTA and the protein FDR go by this."""

import re

import polars as pl

from iontrace.io.fasta import DECOY_PREFIXES

_WORD = "(?:decoy|reversed?|shuffled?|scrambled?|random(?:ized)?)"
#: Patterns of a mark. Their groups hold the parts of the target's name that they cover.
_MARKS = (
    # At the start of the name or of its accession: #DECOY#P1, Reverse:P1, sp|REV_P1|A. Not so sp|P04618|REV_HV1H2.
    rf"^(\w\w\|)?[#_]*(?:{_WORD}[-_#:.|]+|(?:rev|xxx|rnd)[_#:|]+|(?-i:rev|REV)[-.]+)",
    r"^decoy(\S)",
    rf"^{_WORD}(\d)",
    # At the end of the name or of its accession: P1_REVERSED, sp|P1_REVERSED|A.
    rf"[-_#:.]+{_WORD}[#_]*(\||$)",
    # After a short name, as in HIV1_REV, this is the viral protein.
    r"(\S{6})[-_#:.](?-i:rev|REV)(\||$)",
)
_N_GROUPS = re.compile("|".join(_MARKS)).groups
_RESEMBLES = r"(?i)^\S*(?:decoy|reversed|shuffled|scrambled)\S*$"


def is_decoy_name(names: pl.Expr, prefix: str | None) -> pl.Expr:
    """``prefix`` is the user's, which counts beside the usual marks."""
    return names.str.contains(_pattern(prefix))


def target_twin(names: pl.Expr, prefix: str | None) -> pl.Expr:
    """The name of the target that a decoy was made from. A target keeps its own."""
    return names.str.replace_all(_pattern(prefix), "".join(f"${{{group + 1}}}" for group in range(_N_GROUPS)))


def resembles_decoy_name(names: pl.Expr) -> pl.Expr:
    """A telling word stands anywhere in a name. In a description, as of a decoy receptor, it says nothing."""
    return names.str.contains(_RESEMBLES)


def _pattern(prefix: str | None) -> str:
    given = [f"^{pl.escape_regex(prefix)}"] if prefix else []
    return "(?i)" + "|".join([*given, *_MARKS, *(f"^{pl.escape_regex(each)}" for each in DECOY_PREFIXES)])
