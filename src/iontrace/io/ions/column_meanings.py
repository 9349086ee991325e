"""What a column of an ion table evidently holds, by its name, whichever tool wrote it."""

import re
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase

import polars as pl

from iontrace.io.tables.table import loose_name

_SAMPLE_WORDS = (
    "file|run|sample|replicate|rep|fraction|experiment|condition|batch|mixture|plex|plate|well|injection|folder|"
    "directory|dir|path|subject|patient|donor|timepoint|treatment|genotype|animal|individual|cohort|day|visit"
)
_SAMPLE_KINDS = "raw|ms|spectrum|spectra|data|source|bio|biological|tech|technical|techrep|sub|sample|run|file"
#: What may stand beside the name of a flag or score, to say what it is of.
_LEVEL = "(eg|fg|pg|pep|f|precursor|peptide|protein|proteingroup|psm|ion|transition|run|global|local|experiment|level)"
_FLAG = "(s|hit|flag|status|indicator)?"
#: Each meaning's pattern is for names in lower case and without punctuation. The first that fits counts.
_MEANINGS = {
    "decoy": rf"{_LEVEL}*(is|has|markedas)?(decoy|reversed?){_LEVEL}?{_FLAG}|.*isdecoy|{_LEVEL}*(is)?rev"
    rf"|{_LEVEL}*(target(or)?decoy|decoy(or|contaminant)?target)(label|type|flag)?",
    "target": rf"{_LEVEL}*(is)?target(hit|flag)?",
    "contaminant": rf".*contaminants?{_LEVEL}?{_FLAG}|{_LEVEL}*(is)?(potential)?(contam|contamination|crap)(flag)?",
    "q_value": rf".*qval([^i].*)?|{_LEVEL}*q{_LEVEL}*|.*fdrs?{_LEVEL}*|.*falsediscoveryrate|mscore({_LEVEL}.*)?",
    "probability": rf"{_LEVEL}*(pep|posteriorerror(prob(ability)?)?|(adj(usted)?)?pval(ue)?s?|padj|prob(ability)?)"
    rf"{_LEVEL}*|(percolator|qvality|best|min)pep|.*prophetprobability",
    "count": r"(n|nr|no|num|number|total)?(of)?(unique)?(psms?|spectra|peptides|proteins|miss(ed)?cleavages?)"
    r"(count)?|(spectral|spectrum|msms|ms2|peptide)counts?|(peptide|sequence)?length|rank|(is)?(proteotypic|unique)",
    "charge": r"(fg|precursor|peptide|(masterquantpeptide)?ion|peak)?(charge(state)?|z)",
    "sample": rf"r?({_SAMPLE_KINDS})?({_SAMPLE_WORDS})(name|id|index|path|number)?|(r|run)label|(sample|run)group",
    "channel": r".*channel(name|id)?|silac"
    r"|(fg|eg)?(isotope|isotopic|silac|tmt|mass)?(label(l?ing)?(type|state|name)?|tag)",
    "channel_intensity": r".*channel\d+quantity|abundance1[123]\d[nc]?|reporterintensity(corrected)?\d+",
    "modifications": r"(assigned|variable)?(modifications?|mods|ptms?)",
    "ion": r"(eg|fg|peptide)?(modified|labell?ed|full|stripped)?(sequence|peptide)|proforma|(eg)?precursor(id)?"
    r"|fragment(ion)?|ffrgion|transition|(product|fragment|f)charge|isotope|adduct|(faims)?compensationvoltage|faims(cv)?",
}
#: The meanings of columns that tell ions or samples apart.
IDENTIFYING = ("channel", "sample", "charge", "modifications", "ion")

_ANNOTATION = re.compile(
    r"^(pg)?(mapped)?gene(s|name|symbol|id|$)|descr|proteinname|accession|organism|species|fasta|uniprot|entryname|annotation|comment|^notes?$"
)
_OBSERVATION = re.compile(
    r"scan|spectr|psm|feature|score|prob|error|ppm|mass|mz|retention|mobility|intens|area|height|abundance|quantit|count"
    r"|rank|match|mbr|engine|evidence|quality|confidence|^(rt.*|pep|id|index|row|type|origin|x?\d*)$"
)
_PROPERTY = re.compile(
    rf"{_LEVEL}?(calc(ulated)?|theo(retical)?|exp|obs(erved)?|apex|best|avg|mean|delta|predicted|mono(isotopic)?)?"
    r"(mass|mz|mw|mh|i?rt|retentiontime|ccs|(ion)?mobility|scan(number|nr)?|ppm|masserror|(start|end)(position)?)"
    r"(da|ppm|min|sec|seconds|apex|start|end|stop)?|.*score|xcorr|evalue|10lgp|(log2?)?(fc|foldchange|ratio)"
)


def meaning_of(column: str) -> str | None:
    name = loose_name(column)
    return next((meaning for meaning, pattern in _MEANINGS.items() if re.fullmatch(pattern, name)), None)


def meaningfully_named(columns: Sequence[str]) -> list[str]:
    """The columns that have a meaning or are annotations. This is quick for any number of columns."""
    names = pl.Series(columns, dtype=pl.String)
    loose = names.str.to_lowercase().str.replace_all(r"^x\.|[\W_]+", "")
    return names.filter(loose.str.contains(f"^({'|'.join(_MEANINGS.values())})$|{_ANNOTATION.pattern}")).to_list()


def is_property(column: str) -> bool:
    """Whether the whole name is that of a number that describes an ion, such as its mass, time or score."""
    return bool(_PROPERTY.fullmatch(loose_name(column)))


def is_annotation(column: str) -> bool:
    """Whether the name is that of a gene, a description or the like."""
    return bool(_ANNOTATION.search(loose_name(column)))


def describes_observation(column: str) -> bool:
    """Whether the name is that of a time, a score or the like, in which two peaks of one ion and sample may differ."""
    return bool(_OBSERVATION.search(loose_name(column)))


def is_among(column: str, names: Iterable[str]) -> bool:
    """In any letter case and with any punctuation. In ``names``, a ``*`` stands for any text."""
    name = loose_name(column)
    return any(fnmatchcase(name, "*".join(map(loose_name, pattern.split("*")))) for pattern in names)
