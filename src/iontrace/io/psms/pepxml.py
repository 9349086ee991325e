"""pepXML, as Comet, MSFragger, X!Tandem and the Trans-Proteomic Pipeline write it."""

import re
from collections import defaultdict
from functools import cache
from pathlib import Path
from typing import Any

import polars as pl

from iontrace.elements import RESIDUES, mass_of
from iontrace.io.psms.columns import PsmFile, from_rows, optional_float, rank_notes, traced_back
from iontrace.io.psms.notation import decimals_of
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
#: The mass of a modified residue or terminus includes these.
_UNMODIFIED = {site: mass_of(atoms) for site, atoms in (RESIDUES | {"n": {"H": 1}, "c": {"O": 1, "H": 1}}).items()}
_SPECTRUM_NAME = re.compile(r"(.+)\.\d+\.\d+\.\d+(?:_\w+)?")


def read_pepxml(path: Path, max_rank: int = 1) -> PsmFile:
    rows = []
    scores = []
    shifts = []
    search = _Search()
    has_lower_ranks = False
    for name, element in elements(path, "search_summary", "spectrum_query"):
        if name == "search_summary":
            search = _Search(element)
            continue
        hits = sorted(element.iter("{*}search_hit"), key=lambda hit: int(hit.get("hit_rank", 1)))
        has_lower_ranks |= len(hits) > max_rank
        for hit in hits[:max_rank]:
            scores.append(_scores(hit))
            shifts.append(hit.get("massdiff"))
            native_id = element.get("spectrumNativeID") or element.get("native_id", "")
            run, scan = traced_back(native_id, _run(element, path), int(element.attrib["start_scan"]))
            rows.append(
                (
                    run,
                    search.peptide(hit),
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
    psms = psms.with_columns(mass_shift=pl.Series(shifts, dtype=pl.String).cast(pl.Float64, strict=False))
    return PsmFile(psms, "pepXML", score_name, notes=rank_notes(has_lower_ranks, max_rank))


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


class _Search:
    """pepXML gives a modified site's whole mass, perhaps rounded, and may leave out fixed modifications."""

    def __init__(self, summary: Any = None) -> None:
        #: Both are by residue, or by ``n`` and ``c``.
        self._fixed: dict[str, str] = {}
        self._declared = defaultdict[str, list[str]](list)
        self._shift = cache(self._find_shift)
        if summary is None:
            return
        for modification in summary.iter("{*}aminoacid_modification", "{*}terminal_modification"):
            site = modification.get("aminoacid") or modification.attrib["terminus"].lower()
            if mass := modification.get("mass"):
                self._declared[site].append(mass)
            is_of_protein_terminus = site.islower() and modification.get("protein_terminus") in ("Y", "y")
            is_local = modification.get("peptide_terminus") or is_of_protein_terminus
            if modification.get("variable") == "N" and not is_local:
                self._fixed[site] = modification.attrib["mass"]

    def peptide(self, hit: Any) -> str:
        sequence = hit.attrib["peptide"]
        masses = {at: self._fixed[residue] for at, residue in enumerate(sequence) if residue in self._fixed}
        termini = {end: self._fixed.get(end) for end in "nc"}
        if (info := hit.find("{*}modification_info")) is not None:
            for site in info.iterfind("{*}mod_aminoacid_mass"):
                masses[int(site.attrib["position"]) - 1] = site.attrib["mass"]
            termini |= {end: mass for end in "nc" if (mass := info.get(f"mod_{end}term_mass"))}
        before, after = (self._shift(end, mass) if mass else "" for end, mass in termini.items())
        residues = list(sequence)
        for at, mass in masses.items():
            residues[at] += self._shift(sequence[at], mass)
        return "-".join(filter(None, (before, "".join(residues), after)))

    def _find_shift(self, site: str, written: str) -> str:
        mass, decimals = float(written), decimals_of(written)
        if decimals < 4:
            nearest = min(self._declared[site], key=lambda declared: abs(float(declared) - mass), default=written)
            if abs(float(nearest) - mass) <= 10**-decimals and decimals_of(nearest) > decimals:
                mass, decimals = float(nearest), decimals_of(nearest)
        shift = mass - _UNMODIFIED.get(site, mass) if mass else 0.0
        return f"[{shift:+.{decimals if decimals < 3 else 4}f}]" if abs(shift) > max(1e-3, 10**-decimals / 2) else ""
