"""Isotope labels in the names of peptides, as search tools write them."""

import polars as pl

#: DIA-NN's tag since 1.8.1, such as (SILAC-K-H) and (mTRAQ-n-4). Its groups are the label and the channel.
SITE_TAG = r"\(([^()]+)-[AC-IK-NP-TVWYn]-(\w+)\)"
#: DIA-NN's older (mTRAQ4) and Spectronaut's [DimethNter4]. Its second group is the channel.
REAGENT_TAG = (
    r"(?i:([(\[](?:(?:mTRAQ|Dimeth(?:yl)?|Diethyl|ICPL)(?:[-_]?(?:Lys|Nter))?|SILAC))[-_]?"
    r"(\d+|[LMH]|light|medium|heavy)((?: \([^()]*\))?[)\]]))"
)


def _bracketed(content: str) -> str:
    """A modification in either kind of bracket, maybe with its site as in ``[Lys8 (K)]``."""
    return rf"(?i:[(\[](?:{content})(?: \([^()]*\))?[)\]])"


#: SILAC's residues by channel. 13C(6) on lysine is not here, as it is heavy in some experiments and medium in others.
SILAC_RESIDUES = {
    "H": _bracketed(r"Lys8|Arg10|UniMod:(?:259|267)|Label:13C\(6\)15N\([24]\)"),
    "M": _bracketed(r"Lys4|Arg6|UniMod:481|Label:2H\(4\)"),
}
SILAC_RESIDUE = "|".join(SILAC_RESIDUES.values())

_HEAVY_NAMES = r"Lys6|Leu7|UniMod:(?:188|199|330|510|889|1302)|(?:Label|Dimethyl|mTRAQ):(?:\d+[A-Z]\(\d+\))+"
_HEAVY_MASSES = r"\+?(?:4\.0[23]|6\.02|8\.01|10\.0[01]|32\.0[56]|34\.06|36\.0[78])\d*|\+(?:[468]|10)(?:\.0)?"
#: A label may have any name in DIA-NN. A chemical one sits on the N-terminus, and its name ends with the channel.
_NUMBERED_TAG = r"^\([A-Za-z]+[-_]?\d+\)"
_CHANNEL_LABEL = "|".join(
    [SITE_TAG, REAGENT_TAG, SILAC_RESIDUE, _bracketed(f"{_HEAVY_NAMES}|{_HEAVY_MASSES}"), _NUMBERED_TAG]
)
#: By itself, such a modification shows no channel.
_LIGHT_LABEL = _bracketed(r"Lys0|Arg0|Dimethyl|mTRAQ|UniMod:(?:36|888)|\+?28\.03\d*")


def without_labels(sequence: pl.Expr) -> pl.Expr:
    return sequence.str.replace_all(f"{_CHANNEL_LABEL}|{_LIGHT_LABEL}", "")


def ions_in_several_channels(ions: pl.DataFrame) -> pl.Series:
    """Those that differ from another of their ``protein`` in nothing but isotope labels. Such ions are neighbours."""
    is_labelled = ions["ion"].str.contains(_CHANNEL_LABEL)
    if not is_labelled.any():
        return ions["ion"].clear()
    forms = ions.with_columns(bare=without_labels(pl.col("ion")), is_labelled=is_labelled)
    has_partner = ((pl.len() > 1) & pl.col("is_labelled").any()).over("protein", "bare")
    return forms.filter(has_partner).sort("protein", "bare", "ion")["ion"]
