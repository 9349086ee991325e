"""The ways in which tools write modified peptides, turned into ProForma. What a name weighs is not decided here."""

import re
from collections.abc import Mapping

import polars as pl

MODIFICATION = r"\[(?:[^\[\]]|\[[^\[\]]*\])+\]"
PEPTIDE = rf"^(?:(?:{MODIFICATION})+-)?(?:[A-Za-z](?:{MODIFICATION})*)+(?:-(?:{MODIFICATION})+)?$"
UNSIGNED_MASS = r"\d+\.?\d*"
#: The position of the C terminus, whatever the length.
C_TERMINUS = 1 << 30

_ROUND = r"\((?:[^()]|\((?:[^()]|\([^()]*\))*\))+\)"
_FLANK = r"(?:[A-Z_*-]+|\[[A-Z-]+\])"
_FLANKED = rf"^{_FLANK}\.(.+)\.{_FLANK}$"
#: A mass with a sign and without brackets, as MS-GF+ writes it.
_BARE_SHIFT = r"[+-]\d+\.\d+"
#: Unimod's names for those of MaxQuant, MetaMorpheus and UniProt. Any other gets its mass from the peptide's.
_SYNONYMS = {
    synonym: name
    for name, synonyms in {
        "Acetyl": "ac|acetylation|n6-acetyllysine|n-acetylalanine|n-acetylmethionine|n-acetylserine|n-acetylthreonine",
        "Ammonia-loss": "ammonia loss",
        "Carbamidomethyl": "cam|carbamidomethylation",
        "Deamidated": "de|deamidation|citrullination",
        "Dehydrated": "water loss",
        "Dimethyl": "dimethylation",
        "GG": "glygly",
        "Methyl": "methylation",
        "Oxidation": "ox|hydroxylation|hydroxyproline",
        "Phospho": "ph|phosphorylation|phosphoserine|phosphothreonine|phosphotyrosine",
        "Propionyl": "propionylation",
        "Trimethyl": "trimethylation",
    }.items()
    for synonym in synonyms.split("|")
}
#: Most peptides are written like this, and need no work.
_PLAIN = rf"^(?:[A-Z](?:\[(?:{_BARE_SHIFT}|UNIMOD:\d+|{'|'.join(dict.fromkeys(_SYNONYMS.values()))})\])?)+$"


def inline(peptides: pl.Series, *, are_masses_shifts: bool = True) -> pl.Series:
    """From ``_(ac)PEM(Oxidation (M))pSK_``, ``K.n[42.0106]PEMK2.R`` or ``PEM[Common Variable:Oxidation on M]K``.

    Unless ``are_masses_shifts``, a mass without a sign gets none, since it may include its residue.
    """
    distinct = peptides.filter(~peptides.str.contains(_PLAIN)).unique()
    if distinct.is_empty():
        return peptides
    text = distinct.str.replace(_FLANKED, "${1}").str.replace(r"([A-Z\])])/?\d+$", "${1}").str.replace(r"^[_.]", "")
    tokens = text.str.extract_all(rf"{MODIFICATION}|{_ROUND}|{_BARE_SHIFT}|p[STY]|[^\[(p+-]+|.")
    marked = tokens.explode().drop_nulls().unique()
    marked = marked.filter(marked.str.contains(rf"^(?:[\[(].+|p[STY]|{_BARE_SHIFT})$"))
    names = [_in_proforma(token, are_masses_shifts) for token in marked]
    text = tokens.list.eval(pl.element().replace(marked, pl.Series(names, dtype=pl.String))).list.join("")
    text = text.str.replace(rf"^n?((?:{MODIFICATION})+)([A-Z])", "${1}-${2}")
    text = text.str.replace(rf"[c_.]((?:{MODIFICATION})+)_?$", "-${1}").str.replace(r"[_.]$", "")
    return peptides.replace(distinct, text)


def _in_proforma(token: str, are_masses_shifts: bool) -> str:
    if token[0] == "p":
        return f"{token[1]}[Phospho]"
    name = token if token[0] in "+-" else token[1:-1]
    if not are_masses_shifts and re.fullmatch(UNSIGNED_MASS, name):
        return f"[{name}]"
    return _bracketed(name)


def listed(sequences: pl.Series, modifications: pl.Series, pattern: str) -> pl.Series:
    """From plain sequences and lists of modifications. The pattern's groups are a ``site`` and a ``name``.

    A site is a position from 1, or else starts with ``n`` or ``c`` for a terminus. A further group
    ``terminus``, where it matches, overrules the site.
    """
    rows = pl.DataFrame({"sequence": sequences.str.replace(_FLANKED, "${1}").str.to_uppercase(), "all": modifications})
    site = pl.coalesce("terminus", "site") if "<terminus>" in pattern else pl.col("site")
    length = pl.col("sequence").str.len_chars().cast(pl.Int64)
    terminus = pl.when(site.str.contains("^[cC]")).then(C_TERMINUS).otherwise(0)
    sites = (
        rows.unique()
        .with_row_index("peptide")
        .with_columns(one=pl.col("all").str.extract_all(pattern))
        .explode("one")
        .drop_nulls()
        .with_columns(pl.col("one").str.extract_groups(pattern))
        .unnest("one")
        .with_columns(at=pl.min_horizontal(site.cast(pl.Int64, strict=False).fill_null(terminus), length + 1))
    )
    names = {name: _bracketed(name) for name in sites["name"].unique()}
    at = pl.col("at")
    text = pl.col("name")
    before = at.shift(fill_value=0).over("peptide")
    spelled = (
        sites.with_columns(text.replace(names))
        .sort("peptide", "at", "name")
        .group_by("peptide", "sequence", "all", "at", maintain_order=True)
        .agg(text.str.join(""))
        .with_columns(name=pl.when(at == 0).then(text + "-").when(at > length).then("-" + text).otherwise(text))
        .with_columns(name=pl.col("sequence").str.slice(before, at - before) + text)
        .group_by("sequence", "all")
        .agg(text.str.join(""), at.max())
        .select("sequence", "all", spelled=text + pl.col("sequence").str.slice(at))
    )
    rows = rows.join(spelled, on=["sequence", "all"], how="left", maintain_order="left")
    peptides = rows["spelled"].fill_null(rows["sequence"])
    # Proteome Discoverer keeps a lost methionine in the sequence.
    return peptides.str.replace(r"^\[Met-loss\]-M", "").str.replace(r"^\[Met-loss\+Acetyl\]-M", "[Acetyl]-")


def with_modifications(peptides: pl.Series, names: Mapping[str, str], *, only_free: bool) -> pl.Series:
    """Modify each residue of some letters, or the terminus ``n`` or ``c``; perhaps only where nothing else is."""
    if residues := {site: f"{site}[{name}]" for site, name in names.items() if site.isupper()}:
        token = pl.element()
        changed = token.replace(residues) if only_free else token.str.head(1).replace(residues) + token.str.slice(1)
        tokens = peptides.str.extract_all(rf"[A-Z](?:{MODIFICATION})*|{MODIFICATION}|.")
        peptides = tokens.list.eval(changed).list.join("")
    text = pl.col("text")
    if "n" in names:
        taken = text.str.starts_with("[")
        name = f"[{names['n']}]"
        text = pl.when(taken).then(text if only_free else name + text).otherwise(f"{name}-" + text)
    if "c" in names:
        taken = text.str.contains(rf"-(?:{MODIFICATION})+$")
        name = f"[{names['c']}]"
        text = pl.when(taken).then(text if only_free else text + name).otherwise(text + f"-{name}")
    return peptides.to_frame("text").select(text).to_series()


def with_declared(psms: pl.DataFrame, fixed: Mapping[str, str]) -> pl.DataFrame:
    """Add the fixed modifications that a file declares. A stated mass is the better witness, so it is left to that."""
    if not fixed:
        return psms
    modified = with_modifications(psms["peptide"], fixed, only_free=True)
    return psms.with_columns(peptide=pl.when(pl.col("mass").is_null()).then(modified).otherwise("peptide"))


def decimals_of(mass: str) -> int:
    """Those that count. A mass that a tool has rounded must not pass for an exact one."""
    return min(len(mass.strip().partition(".")[2]), 4)


def _bracketed(name: str) -> str:
    name = name.strip().removeprefix("CHEMMOD:")
    if re.fullmatch(UNSIGNED_MASS, name):
        return f"[+{name}]"
    # MetaMorpheus writes `Category:Name on Motif`, and MaxQuant `Name (Sites)`.
    if match := re.fullmatch(r"[^:]+: ?(.+) on \w+|(.+) \([^()]+\)", name):
        name = match[1] or match[2]
    return f"[{_SYNONYMS.get(name.lower(), name)}]"
