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

#: The start or end of a word. Peptides are ASCII, for which this is faster.
_EDGE = r"(?-u:\b)"
#: UniMod's entries with heavy isotopes, less the isobaric tags and the 18O that marks a site of glycosylation.
_UNIMOD_LABELS = (
    "9|12|56|59|6[12356]|91|95|97|106|124|171|184|188|193|196|198|199|212|258|259|262|267|268|269|284|286|298|329|330|"
    "364|412|464|477|481|499|510|687|695|696|698|772|775|776|862|866|889|897|944|99[456]|1019|1266|1291|129[6-9]|1300|"
    "1302|1306|1371|1372|1398|1402|1403|1414|1787|1993|2088|2140|2146"
)
#: Those that stand for a label and another modification at once.
_UNIMOD_MIXED = "185|768|799|83[456]|853|864|885|923|98[67]|100[4-7]|1267|1368|1370|212[23]"
_UNIMOD = rf"(?i:UniMod[:_ ]?|{_EDGE}U:)"
_ISOTOPE = "(?:2H|13C|15N|18O)"
_GLYCOSITE = r"(?:Deamidated:|Delta:H\(-?1\)N\(-1\))18O\(1\)"
_SILAC_MASSES = r"(?:4\.0[23]|6\.02|8\.01|10\.0[01])\d*"

#: These are labels wherever they stand. Letter case counts, as HEAVY and ARG may be residues.
_HEAVY_NAME = "|".join(
    [
        rf"(?:(?:[Ll]abel|Dimethyl|mTRAQ|ICPL):)?(?:{_ISOTOPE}\(\d\d?\))+",
        rf"(?:[Ll]abel:|{_EDGE})(?:(?:13C|15N|18O)\d\d?[-_]?)+{_EDGE}",
        rf"{_UNIMOD}(?:{_UNIMOD_LABELS}){_EDGE}",
        r"MOD:0(?:0544|0546|0552|0581|0582|0587|0638|0942|1331|1334)",
        r"(?:(?i:Dimeth(?:yl)?|mTRAQ|ICPL)[-_]?(?:Lys|Nter)?|SILAC[-_])(?:[2468]|10)",
        r"[Ll]ys[-_]?[2468]|[Aa]rg[-_]?(?:6|10)|[Ll]eu[-_]?[367]|[Ii]le7|[Pp]ro6|[Mm]et4",
        r"(?:SILAC[-_ ]?)?(?:[Hh]eavy|[Mm]edium)|SILAC[-_ ][MH]",
        rf"\+{_SILAC_MASSES}|{_EDGE}{_SILAC_MASSES}@",
    ]
)
_LIGHT_NAME = r"(?:(?i:Dimeth(?:yl)?|mTRAQ|ICPL)[-_]?(?:Lys|Nter)?0)|[Ll]ys0|[Aa]rg0|(?:SILAC[-_ ]?)?[Ll]ight"
#: These are labels only if they have their brackets to themselves.
_HEAVY_ALONE = _bracketed(
    rf"\+?(?:{_SILAC_MASSES}|(?:2\.004|3\.01[89]|4\.0(?:1|08)|7\.0[12]|32\.0[56]|34\.0[67]|36\.0[78]|148\.1[01])\d*)"
    r"|\+(?:[4678]|10)(?:\.0)?|heavy|medium|Lys[468]|Arg(?:6|10)|Leu7|13C|15N|18O"
)
_LIGHT_ALONE = _bracketed(r"light|Lys0|Arg0|Dimethyl|mTRAQ|UniMod:(?:36|888)|\+?28\.03\d*")
#: A label may have any name in DIA-NN. A chemical one sits on the N-terminus, and its name ends with the channel.
_NUMBERED_TAG = r"^\([A-Za-z]+[-_]?\d+\)"
_TAGS = f"{SITE_TAG}|{REAGENT_TAG}|{_NUMBERED_TAG}"
_CHANNEL_ENDING = "_[LMH]$"
#: Labels that cannot be cut from a name by themselves, such as the whole mass of a residue in ``K[136]``.
_WITH_RESIDUE = rf"K\[13[246]\]|R\[16[26]\]|n\[3[357]\]|[KR][(\[][MH][)\]]|{_UNIMOD}(?:{_UNIMOD_MIXED}){_EDGE}"
#: What shows that an ion is not of the light channel, or names its channel.
_CHANNEL_LABEL = "|".join([_TAGS, _HEAVY_ALONE, _HEAVY_NAME, _CHANNEL_ENDING, _WITH_RESIDUE])

_NAME = f"{_HEAVY_NAME}|{_LIGHT_NAME}"
#: With its brackets, and what tools put in them, as in ``[Unimod:Label:13C(6) on K]``.
_WHOLE_LABEL = "|".join(
    [
        _TAGS,
        _HEAVY_ALONE,
        _LIGHT_ALONE,
        rf"[(\[](?:[\w ]+:)?(?:{_NAME})(?: on \w+| \([^()]*\)|@\w+)?[)\]]",
        r"(?:lys[0468]|arg(?:0|6|10))|[-_ ](?:[Hh]eavy|[Mm]edium|[Ll]ight)",
        _CHANNEL_ENDING,
    ]
)
#: One of a list of modifications. A ``+`` would join another modification to the label.
_LISTED_LABEL = rf"^[^+]*(?:{_NAME}|{_HEAVY_ALONE}|{_LIGHT_ALONE}|Dimethyl|mTRAQ)[^+]*$"
_INNERMOST_BRACKETS = r"\([^()]*\)|\[[^\[\]]*\]|\{[^{}]*\}"
_DEEPEST_BRACKETS = 3


def without_labels(sequence: pl.Expr) -> pl.Expr:
    return sequence.str.replace_all(_WHOLE_LABEL, "")


def without_listed_labels(modifications: pl.Expr, parallel: pl.Expr) -> pl.Expr:
    """A list that has an entry for each of the modifications, such as their sites, less the entries of labels."""
    entry = r"(?:\[[^\]]*\]|[^;])+"
    places = modifications.str.extract_all(entry).list.eval((~pl.element().str.contains(_LISTED_LABEL)).arg_true())
    kept = parallel.str.extract_all(entry).list.gather(places, null_on_oob=True)
    return kept.list.join(";").str.strip_chars().replace("", None)


def ions_in_several_channels(ions: pl.DataFrame) -> pl.Series:
    """The ions whose peptide has other isotope labels in another ion of their ``protein``. The first two are a pair.

    Tools spell the counts and sites of modifications in many ways, so only the residues and the labels are compared.
    """
    is_labelled = ions["ion"].str.contains(_CHANNEL_LABEL)
    if not is_labelled.any():
        return ions["ion"].clear()
    ion = pl.col("ion")
    labels = ion.str.replace_all(_GLYCOSITE, "").str.extract_all(_CHANNEL_LABEL).list.unique().list.sort()
    forms = ions.filter(pl.lit(is_labelled).any().over("protein"))
    forms = forms.with_columns(peptide=_residues(ion), labels=labels.list.join(" "))
    forms = forms.filter(pl.col("labels").n_unique().over("protein", "peptide") > 1)
    place = ion.rank("ordinal").over("protein", "peptide", "labels")
    return forms.sort("protein", "peptide", place, "ion")["ion"]


def _residues(ion: pl.Expr) -> pl.Expr:
    """The first word of an ion's name, without modifications. Some tools put a modified residue in lower case."""
    ion = ion.str.replace(r"^(_?)n\[", "${1}[")
    for _ in range(_DEEPEST_BRACKETS):
        ion = ion.str.replace_all(_INNERMOST_BRACKETS, "")
    ion = ion.str.replace_all(rf"{_NAME}|{_CHANNEL_ENDING}|[-+]\d+\.\d+", "").str.strip_chars()
    return ion.str.replace_all(r"[ /].*|[\W_]", "").str.to_uppercase()
