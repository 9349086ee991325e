"""pepXML, as Comet, MSFragger, X!Tandem and the Trans-Proteomic Pipeline write it."""

import re
from pathlib import Path
from typing import Any

import polars as pl
from pyteomics.mass import calculate_mass, std_aa_mass

from iontrace.io.psms.columns import PsmFile, from_rows, optional_float, traced_back
from iontrace.io.xml import elements

#: Scores in order of preference, each with the sign that makes higher better.
_SCORES = {
    "interprophet": 1,
    "peptideprophet": 1,
    "percolator_score": 1,
    "SpecEValue": -1,
    "expect": -1,
    "EValue": -1,
    "hyperscore": 1,
    "ionscore": 1,
    "xcorr": 1,
    "xcorr_score": 1,
    "mvh": 1,
}
_Q_VALUES = ("percolator_qvalue", "q-value", "qvalue", "QValue", "Qvalue")
#: The mass of a modified terminus includes these.
_N_TERMINUS, _C_TERMINUS = calculate_mass(formula="H"), calculate_mass(formula="OH")
_SPECTRUM_NAME = re.compile(r"(.+)\.\d+\.\d+\.\d+(?:_\w+)?")


def read_pepxml(path: Path) -> PsmFile:
    rows, scores = [], []
    fixed: dict[str, float] = {}
    for name, element in elements(path, "search_summary", "spectrum_query"):
        if name == "search_summary":
            modifications = element.iterfind("{*}aminoacid_modification")
            fixed = {m.attrib["aminoacid"]: float(m.attrib["mass"]) for m in modifications if _is_fixed(m)}
            for m in filter(_is_fixed, element.iterfind("{*}terminal_modification")):
                if m.get("protein_terminus", "").upper() != "Y":
                    fixed[m.attrib["terminus"].lower()] = float(m.attrib["mass"])
            continue
        hit = min(element.iter("{*}search_hit"), key=lambda hit: int(hit.get("hit_rank", 1)), default=None)
        if hit is None:
            continue
        scores.append(_scores(hit))
        native_id = element.get("spectrumNativeID") or element.get("native_id", "")
        run, scan = traced_back(native_id, _run(element, path), int(element.attrib["start_scan"]))
        rows.append(
            (
                run,
                _peptide(hit, fixed),
                int(element.attrib["assumed_charge"]),
                [p.attrib["protein"].partition(" ")[0] for p in (hit, *hit.iterfind("{*}alternative_protein"))],
                scan,
                optional_float(element.get("retention_time_sec")),
                next((float(scores[-1][name]) for name in _Q_VALUES if name in scores[-1]), None),
                None,
                None,
            )
        )
    psms = from_rows(rows)
    score_name = next((name for name in _SCORES if all(name in found for found in scores)), None)
    if score_name:
        values = pl.Series([float(found[score_name]) for found in scores], dtype=pl.Float64)
        psms = psms.with_columns(score=values * _SCORES[score_name])
    return PsmFile(psms, "pepXML", score_name)


def _is_fixed(modification: Any) -> bool:
    return modification.get("variable") == "N" and not modification.get("peptide_terminus")


def _run(query: Any, path: Path) -> str:
    """The run summary names the run; a merged file may name it only in each spectrum."""
    summary = query.getparent().get("base_name", "")
    match = _SPECTRUM_NAME.fullmatch(query.get("spectrum", ""))
    return match[1] if match and not summary.endswith(match[1]) and " " not in match[1] else summary or path.name


def _scores(hit: Any) -> dict[str, str]:
    scores = {score.get("name"): score.get("value") for score in hit.iterfind("{*}search_score")}
    for result in hit.iter("{*}peptideprophet_result", "{*}interprophet_result"):
        scores[result.tag.rpartition("}")[2].removesuffix("_result")] = result.attrib["probability"]
    return scores


def _peptide(hit: Any, fixed: dict[str, float]) -> str:
    """pepXML gives a modified residue's whole mass, and may leave out fixed modifications."""
    sequence = hit.attrib["peptide"]
    masses = {at: fixed[residue] for at, residue in enumerate(sequence) if residue in fixed}
    termini = {end: fixed.get(end) for end in "nc"}
    if (info := hit.find("{*}modification_info")) is not None:
        for site in info.iterfind("{*}mod_aminoacid_mass"):
            masses[int(site.attrib["position"]) - 1] = float(site.attrib["mass"])
        termini |= {end: float(mass) for end in "nc" if (mass := info.get(f"mod_{end}term_mass"))}
    before, after = _shift(termini["n"], _N_TERMINUS), _shift(termini["c"], _C_TERMINUS)
    residues = list(sequence)
    for at, mass in masses.items():
        residues[at] += _shift(mass, std_aa_mass.get(sequence[at], mass))
    return "-".join(filter(None, (before, "".join(residues), after)))


def _shift(mass: float | None, unmodified: float) -> str:
    shift = mass - unmodified if mass else 0.0
    return f"[{shift:+.4f}]" if abs(shift) > 1e-3 else ""
