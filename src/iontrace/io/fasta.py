"""Protein sequences."""

from pathlib import Path

import polars as pl

from iontrace.errors import InputError
from iontrace.io.files import read_utf8

MAX_FASTA_BYTES = 1 << 31

#: How databases name their decoy proteins, in lower case.
DECOY_PREFIXES = ("decoy_", "rev__", "rev_", "reverse_", "reversed_", "xxx_", "##")


def read_fasta(path: Path) -> pl.DataFrame:
    """Read ``protein``, which is the header's first word as search engines report it, and ``sequence``."""
    text = "\n" + read_utf8(path, MAX_FASTA_BYTES).decode().replace("\r", "\n")
    entries = pl.Series(text.split("\n>")[1:], dtype=pl.String)
    proteins = pl.DataFrame(
        {
            "protein": entries.str.extract(r"\A[ \t]*(\S+)"),
            "sequence": entries.str.replace(r"\A.*", "").str.replace_all(r"[\s*]", "").str.to_uppercase(),
        }
    )
    if proteins.is_empty() or proteins["protein"].has_nulls():
        raise InputError(f"{path}: not a FASTA file. Each protein needs a line that starts with > and its name.")
    return proteins
