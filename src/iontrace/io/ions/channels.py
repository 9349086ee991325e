"""The channel of each row of a long ion table, from a column of its own or from the labels of its peptide.

What a row without a label is depends on the whole table: light in SILAC, of no channel beside tagged rows, and a plain
row in a label-free table. So a first reading may end in a plan for a second.
"""

from typing import NamedTuple

import polars as pl

from iontrace.errors import InputError
from iontrace.io.ions import notes
from iontrace.io.ions.isotope_labels import (
    REAGENT_TAG,
    SILAC_RESIDUE,
    SILAC_RESIDUES,
    SITE_TAG,
    ions_in_several_channels,
    without_labels,
    without_listed_labels,
)
from iontrace.io.ions.layout import Layout, Match
from iontrace.io.ions.roles import CHANNEL_MARK
from iontrace.io.tables.table import Table
from iontrace.notes import Note

#: From this share of ions with a partner in another channel, a table is multiplexed, rather than spiked with standards.
MULTIPLEXED_SHARE = 0.25

_ANY_LABEL = f"{SITE_TAG}|{REAGENT_TAG}|{SILAC_RESIDUE}"
#: How DIA-NN 1.9 and later mark a peptide that is in some channel.
_BARE_TAG = r"(?i)\((?:SILAC|mTRAQ|Dimethyl)\)"


class ChannelPlan(NamedTuple):
    reads_reagent_tags: bool = True
    #: Rows are light, unless they have a heavier residue.
    reads_silac_residues: bool = False
    #: Runs that have rows both with a channel and without. The latter are left out.
    mixed_runs: frozenset[str] = frozenset()


class Channels:
    """Finds the channel of each row. Several threads may use it at once, each for its piece of the table."""

    def __init__(self, table: Table, match: Match, plan: ChannelPlan) -> None:
        self._table = table
        self._match = match
        self.plan = plan
        self._sequences: list[str] = []
        if match.format.labelled_sequences and "channel" not in match.given:
            found = table.find_all(*match.format.labelled_sequences)
            self._sequences = list(dict.fromkeys([*found, match.roles["ion"]]))
        self._samples = set[str]()
        self._has_named_channels = False
        self._with_silac_residues = set[str]()

    @property
    def columns(self) -> list[str]:
        """The columns that ``roles`` needs, beside those of the format's roles."""
        return self._sequences

    def roles(self, frame: pl.DataFrame, columns: dict[str, pl.Expr]) -> dict[str, pl.Expr]:
        """The format's roles in a piece, with any ``channel``, and an ``ion`` that is the same in all channels."""
        roles = {role: columns[name] for role, name in self._match.roles.items()}
        if "channel" in self._match.given:
            return self._without_labels(roles)
        if "channel" in roles and frame[self._match.roles["channel"]].is_not_null().any():
            self._has_named_channels = True
        labelled = [name for name in self._sequences if _has_labels(frame[name])]
        if not labelled and not self.plan.reads_silac_residues:
            return roles

        self._with_silac_residues.update(name for name in labelled if frame[name].str.contains(SILAC_RESIDUE).any())
        if any(frame[name].str.contains(SITE_TAG).any() for name in labelled):
            self._has_named_channels = True
        sources = [roles["channel"]] if "channel" in roles else []
        sources += [columns[name].str.extract(SITE_TAG, 2) for name in labelled]
        ion = roles["ion"].str.replace_all(SITE_TAG, "(${1})")
        if self.plan.reads_reagent_tags:
            sources += [columns[name].str.extract(REAGENT_TAG, 2) for name in labelled]
            ion = ion.str.replace_all(REAGENT_TAG, "${1}${3}")
        if self.plan.reads_silac_residues:
            for channel, residue in SILAC_RESIDUES.items():
                sources += [pl.when(columns[name].str.contains(residue)).then(pl.lit(channel)) for name in labelled]
            sources.append(pl.lit("L"))
            ion = ion.str.replace_all(SILAC_RESIDUE, "")
        return roles | {"channel": pl.coalesce(sources), "ion": ion}

    def _without_labels(self, roles: dict[str, pl.Expr]) -> dict[str, pl.Expr]:
        bare = {"ion": without_labels(roles["ion"])}
        if "modifications" in roles:
            for role in {"modifications", "sites"} & roles.keys():
                bare[role] = without_listed_labels(roles["modifications"], roles[role])
            if self._match.roles["ion"] == self._table.find("Annotated Sequence"):  # a label shows as lower case
                bare["ion"] = bare["ion"].str.to_uppercase()
        return roles | bare

    def lacks_channel(self, frame: pl.DataFrame, roles: dict[str, pl.Expr]) -> pl.Series:
        """For each row, whether it has no channel though its run has channels, as a peptide without a labelled site."""
        has_none = roles.get("channel", pl.lit(None)).is_null()
        lacks = frame.select(has_none & roles["sample"].is_in(list(self.plan.mixed_runs))).to_series()
        ions = frame[self._match.roles["ion"]]
        self._table.refuse(
            ions,
            lacks & ions.str.contains(_BARE_TAG),
            "That has a label but no channel, though other rows of its run have one. Give all channels a name.",
        )
        return lacks

    def keep_samples(self, samples: pl.Series) -> pl.Series:
        """Take note of a piece's samples, and return those that have a place in the cube."""
        self._samples.update(samples)
        return samples.filter(~samples.is_in(list(self.plan.mixed_runs))) if self.plan.mixed_runs else samples

    def better_plan(self, ions: pl.DataFrame) -> ChannelPlan | None:
        """After a whole reading that gave these ions: the plan for a second one, if that is needed."""
        samples = [name.partition(CHANNEL_MARK) for name in self._samples]
        channels = {channel for _, _, channel in samples if channel}
        if not channels and self._with_silac_residues:
            is_beside_ion_column = self._with_silac_residues != {self._match.roles["ion"]}
            if is_beside_ion_column or ions_in_several_channels(ions).len() >= MULTIPLEXED_SHARE * ions.height:
                return ChannelPlan(reads_silac_residues=True)
        if len(channels) == 1 and self._sequences and not self._has_named_channels:
            return ChannelPlan(reads_reagent_tags=False)  # one reagent on all peptides is just a modification
        runs_with_channel = {run for run, _, channel in samples if channel}
        runs_without_channel = {run for run, _, channel in samples if not channel}
        mixed_runs = runs_with_channel & runs_without_channel
        return ChannelPlan(mixed_runs=frozenset(mixed_runs)) if mixed_runs else None


def _has_labels(sequences: pl.Series) -> bool:
    # Most peptides have no modification, which a search for a bracket shows much faster.
    is_modified = sequences.str.contains_any(["(", "["])
    return sequences.filter(is_modified).str.contains(_ANY_LABEL).any()


def check_labels(table: Table, layout: Layout, ions: pl.DataFrame) -> list[Note]:
    """Refuse a table whose ions still differ in their channel. A few such ions, or a generic table, get a warning."""
    partners = ions_in_several_channels(ions)
    if partners.is_empty():
        return []
    examples = partners.head(2).to_list()
    if layout.match and partners.len() >= MULTIPLEXED_SHARE * ions.height:
        cause = notes.ions_differing_in_label(partners.len(), layout.ion, examples)
        raise InputError(f"{table.path}: {cause} Their channels would be pooled. {notes.ONE_CHANNEL_REMEDY}")
    warning = notes.pooled_isotope_labels(n_ions=partners.len(), column=layout.ion, examples=examples)
    return [warning.about_file(table.path)]
