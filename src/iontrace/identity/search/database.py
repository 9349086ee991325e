"""What is searched: the FASTA's proteins, their decoys, and the rules that make modified peptides of them."""

from math import comb
from typing import NamedTuple

import polars as pl

from iontrace.errors import InputError
from iontrace.identity.fixed_mods import parse_fixed_mods, parse_variable_mods
from iontrace.io.decoy_names import is_decoy_name
from iontrace.search_settings import CLEAVAGES, DEFAULT_FIXED_MODS, SearchSettings
from iontrace.settings import RunSettings

#: The names of the decoys that the search makes begin with this.
DECOY_PREFIX = "rev_"
#: A FASTA's own decoys serve if there is about one for each target.
_DECOYS_PER_TARGET = (0.9, 1.1)
#: Measured: what Sage's index takes while it is built, for each peptide and for each of its residues.
_PEPTIDE_BYTES = 200
_RESIDUE_BYTES = 16


class Database(NamedTuple):
    fasta_name: str
    #: ``protein``, ``sequence`` and ``is_decoy``. Without any decoy, the engine makes them.
    proteins: pl.DataFrame
    #: The FASTA's decoys that were left out, since they do not match its targets in number.
    n_stray_decoys: int
    settings: SearchSettings
    #: Both are by site. Without labels there is one channel, which has none.
    fixed_mods: dict[str, str]
    labels_of_channels: list[dict[str, str]]
    variable_mods: list[tuple[str, str]]

    @property
    def fixed_mods_of_channels(self) -> list[dict[str, str]]:
        return [self.fixed_mods | labels for labels in self.labels_of_channels]

    @property
    def has_own_decoys(self) -> bool:
        return bool(self.proteins["is_decoy"].any())


def make_database(
    fasta_name: str, fasta: pl.DataFrame, settings: SearchSettings, run_settings: RunSettings
) -> Database:
    proteins = fasta.with_columns(is_decoy=is_decoy_name(pl.col("protein"), run_settings.decoy_prefix))
    # In order, so that the order of the file changes nothing.
    proteins = proteins.filter(pl.col("sequence") != "").sort("protein", "sequence")
    n_decoys = int(proteins["is_decoy"].sum())
    if n_decoys == proteins.height:
        raise InputError(f"{fasta_name}: the FASTA has no target protein with a sequence. Give one that has.")
    if not proteins.select(pl.col("sequence").str.contains("[^ACGTUN]").any()).item():
        raise InputError(f"{fasta_name}: these are sequences of nucleotides. Give a FASTA of proteins.")
    fewest, most = (share * (proteins.height - n_decoys) for share in _DECOYS_PER_TARGET)
    are_matched = fewest <= n_decoys <= most
    fixed = parse_fixed_mods(run_settings.fixed_mods or DEFAULT_FIXED_MODS)
    labels = list(run_settings.channels.values()) or [{}]
    if taken := sorted(fixed.keys() & {site for shifts in labels for site in shifts}):
        raise InputError(f"--labels and --fixed-mods both modify the site {taken[0]}. Drop it from --fixed-mods.")
    return Database(
        fasta_name=fasta_name,
        proteins=proteins if are_matched else proteins.filter(~pl.col("is_decoy")),
        n_stray_decoys=0 if are_matched else n_decoys,
        settings=settings,
        fixed_mods=fixed,
        labels_of_channels=labels,
        variable_mods=parse_variable_mods(settings.variable_mods),
    )


def index_bytes(database: Database) -> int:
    """An estimate, from a digest that ignores the enzyme's exceptions and peptides that recur."""
    settings = database.settings
    modifiable = "".join(site for site, _ in database.variable_mods if site.isupper())
    n_modified_ends = sum(site in "nc" for site, _ in database.variable_mods)
    piece = pl.col("sequence").str.extract_all("[^{0}]*[{0}]|[^{0}]+$".format(CLEAVAGES[settings.enzyme].residues))
    pieces = database.proteins.unique("sequence", maintain_order=True).select(piece=piece).explode("piece")
    pieces = pieces.select(
        length=pl.col("piece").str.len_bytes(), n_sites=pl.col("piece").str.count_matches(f"[-{modifiable}]")
    )
    n_bytes = 0.0
    for n_pieces in range(1, settings.missed_cleavages + 2):
        kinds = pieces.select(pl.all().cast(pl.Int64).rolling_sum(n_pieces)).group_by(pl.all()).len()
        for length, n_sites, count in kinds.drop_nulls().iter_rows():
            n_forms = sum(comb(n_sites + n_modified_ends, n) for n in range(settings.max_variable_mods + 1))
            lengths = [length]
            if settings.semi_specific:
                lengths += range(min(length, settings.max_length + 1))
            kept = [each for each in lengths if settings.min_length <= each <= settings.max_length]
            n_bytes += count * n_forms * (_PEPTIDE_BYTES * len(kept) + _RESIDUE_BYTES * sum(kept))
    return int(n_bytes * len(database.labels_of_channels) * (1 if database.has_own_decoys else 2))
