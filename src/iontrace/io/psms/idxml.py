"""OpenMS idXML."""

import re
from pathlib import Path
from typing import Any

import polars as pl

from iontrace.errors import InputError
from iontrace.io.psms.columns import PsmFile, from_rows, neutral_mass, optional_float, rank_notes, traced_back
from iontrace.io.xml import elements

#: With Percolator's and the PSI's accessions for a q-value.
_Q_VALUES = ("q-value", "q-value_score", "MS:1001491", "MS:1002054", "MS:1002354")
_MODIFICATION = r"\((?:[^()]|\([^()]*\))*\)|\[[^\]]*\]"
_SEQUENCE = re.compile(rf"[.n]?({_MODIFICATION})?((?:[A-Z](?:{_MODIFICATION})?)+)(?:[.c]({_MODIFICATION})?)?")
_SITE = re.compile(rf"([A-Z])({_MODIFICATION})")


def read_idxml(path: Path, max_rank: int = 1) -> PsmFile:
    rows = []
    precursor_mzs = []
    score_name = None
    has_lower_ranks = False
    accessions: dict[str, str] = {}
    runs = [path.name]
    for name, element in elements(path, "ProteinIdentification", "PeptideIdentification"):
        params = _params(element)
        if name == "ProteinIdentification":
            accessions |= {hit.attrib["id"]: hit.attrib["accession"] for hit in element.iterfind("{*}ProteinHit")}
            listed = params.get("spectra_data", "").removeprefix("[").removesuffix("]")
            runs = [run.strip() for run in listed.split(",")] if listed.strip() else [path.name]
            continue
        sign = 1 if element.get("higher_score_better") in ("true", "1") else -1
        hits = sorted(element.iterfind("{*}PeptideHit"), key=lambda hit: -sign * float(hit.attrib["score"]))
        has_lower_ranks |= len(hits) > max_rank
        if not hits:
            continue
        if len(runs) > 1 and "id_merge_index" not in params and "map_index" not in params:
            raise InputError(
                f"{path}: it merges {len(runs)} runs, but PSMs do not say whose they are. Pass one per run."
            )
        score_name = element.get("score_type")
        native_id = (params | dict(element.attrib)).get("spectrum_reference", "")
        number = re.search(r"\b(?:scan|spectrum)=(\d+)$", native_id)
        run = runs[int(params.get("id_merge_index", params.get("map_index", 0))) if len(runs) > 1 else 0]
        run, scan = traced_back(native_id, run, int(number[1]) if number else None)
        for hit in hits[:max_rank]:
            score = float(hit.attrib["score"])
            values = _params(hit) | {score_name: score}
            precursor_mzs.append(optional_float(element.get("MZ")))
            rows.append(
                (
                    run,
                    _proforma(hit.attrib["sequence"]),
                    int(hit.attrib["charge"]),
                    [accessions[reference] for reference in hit.get("protein_refs", "").split()],
                    scan,
                    optional_float(element.get("RT")),
                    next((float(values[name]) for name in _Q_VALUES if name in values), None),
                    sign * score,
                    values["target_decoy"] == "decoy" if "target_decoy" in values else None,
                )
            )
    psms = from_rows(rows).with_columns(precursor_mass=neutral_mass(pl.lit(pl.Series(precursor_mzs, dtype=pl.Float64))))
    return PsmFile(psms, "idXML", score_name, notes=rank_notes(has_lower_ranks, max_rank))


def _params(element: Any) -> dict[str, Any]:
    return {param.get("name"): param.get("value") for param in element.iterfind("{*}UserParam")}


def _proforma(sequence: str) -> str:
    """``.(Acetyl)PEM(Oxidation)K.(Amidated)`` becomes ``[Acetyl]-PEM[Oxidation]K-[Amidated]``."""
    match = _SEQUENCE.fullmatch(sequence)
    if match is None:
        raise ValueError(f"{sequence!r} is not an OpenMS peptide sequence")
    before, body, after = match.groups()
    body = _SITE.sub(lambda site: site[1] + _bracket(site[2], site[1]), body)
    return "-".join(filter(None, (before and _bracket(before, "H-"), body, after and _bracket(after, "-OH"))))


def _bracket(modification: str, site: str) -> str:
    text = modification[1:-1]
    if modification.startswith("[") and text[:1].isdigit():  # without a sign, it is the site's whole mass
        from pyteomics.mass import calculate_mass, std_aa_mass

        unmodified = std_aa_mass[site] if site.isalpha() else calculate_mass(formula=site.strip("-"))
        text = f"{float(text) - unmodified:+.{len(text.partition('.')[2])}f}"
    return f"[{text}]"
