"""mzIdentML 1.1 and later. The peptides and proteins are held, and the PSMs that refer to them are streamed."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import polars as pl

from iontrace.io.psms.columns import (
    TOOL_COLUMNS,
    PsmFile,
    completed,
    located,
    neutral_mass,
    optional_float,
    rank_notes,
)
from iontrace.io.psms.notation import decimals_of, with_declared
from iontrace.io.psms.reasons import Reason
from iontrace.io.psms.vocabulary import best_score, q_value_name
from iontrace.io.xml import elements

_ELEMENTS = (
    *("DBSequence", "Peptide", "PeptideEvidence", "SpectrumIdentificationProtocol", "SpectraData"),
    *("SpectrumIdentificationResult", "ProteinAmbiguityGroup"),  # the last only so that it is freed
)
_ROW = {
    name: (TOOL_COLUMNS | {"spectrum": pl.String(), "mz": pl.Float64(), "precursor_mz": pl.Float64()})[name]
    for name in (
        *("run", "spectrum", "peptide", "unusable", "charge", "proteins", "scan", "rt_seconds"),
        *("q_value", "score", "is_decoy", "mz", "precursor_mz"),
    )
}
#: What a PSM would take in a table, by which pieces are sized.
_ROW_BYTES = 200
_TITLE = "MS:1000796"
_SCANS = "MS:1001115"
_NO_THRESHOLD = "MS:1001494"
_MINUTE = "UO:0000031"
_TIMES = ("MS:1000016", "MS:1000894", "MS:1001114")
_CROSS_LINKS = {"MS:1002509", "MS:1002510"}
_PEPTIDE_TERMINI = {"MS:1001189": "n", "MS:1001190": "c"}


def read_mzid(path: Path, piece_bytes: int, max_rank: int = 1) -> Iterator[PsmFile]:
    search = _Search(max_rank)
    rows: list[tuple[Any, ...]] = []
    for name, element in elements(path, *_ELEMENTS):
        if name != "SpectrumIdentificationResult":
            search.remember(name, element)
        else:
            rows += search.best_hits(element, path.name)
            if len(rows) * _ROW_BYTES >= piece_bytes:
                yield search.piece(rows)
                rows = []
    yield search.piece(rows)


class _Search:
    """All that precedes the PSMs, by id."""

    def __init__(self, max_rank: int) -> None:
        self._max_rank = max_rank
        self._has_lower_ranks = False
        self._accessions: dict[str, str] = {}
        self._peptides: dict[str, tuple[str, Reason | None]] = {}
        self._evidence: dict[str, tuple[str, bool, str]] = {}
        self._runs: dict[str, str] = {}
        self._fixed: dict[str, str] = {}
        #: Without one, writers differ on whether every hit passes or none.
        self._has_threshold = False
        #: The first hit chooses it.
        self._score: tuple[str | None, int] | None = None

    def remember(self, name: str, element: Any) -> None:
        key = element.get("id")
        if name == "DBSequence":
            self._accessions[key] = element.attrib["accession"].strip().partition(" ")[0]
        elif name == "Peptide":
            self._peptides[key] = _peptide(element)
        elif name == "PeptideEvidence":
            protein = element.get("DBSequence_Ref") or element.attrib["dBSequence_ref"]  # the first is Comet 2020's
            accession = self._accessions[protein]
            is_decoy = element.get("isDecoy")
            self._evidence[key] = accession, is_decoy in ("true", "1"), element.get("peptide_ref")
        elif name == "SpectraData":
            location = element.get("location") or element.get("name", "")
            self._runs[key] = unquote(location) if location.startswith("file:") else location
        elif name == "SpectrumIdentificationProtocol":
            thresholds = element.iterfind("{*}Threshold/*")
            self._has_threshold |= any(param.get("accession") != _NO_THRESHOLD for param in thresholds)
            for modification in element.iter("{*}SearchModification"):
                self._fixed |= _fixed_sites(modification)

    def best_hits(self, result: Any, file_name: str) -> list[tuple[Any, ...]]:
        hits = sorted(result.iterfind("{*}SpectrumIdentificationItem"), key=lambda hit: int(hit.get("rank", 1)))
        self._has_lower_ranks |= len(hits) > self._max_rank
        return [self._row(result, hit, file_name) for hit in hits[: self._max_rank]]

    def _row(self, result: Any, hit: Any, file_name: str) -> tuple[Any, ...]:
        values = {param.get("name", ""): param.get("value") or None for param in hit.iterchildren("{*}cvParam")}
        values |= {param.get("name", ""): param.get("value") or None for param in hit.iterchildren("{*}userParam")}
        if self._score is None:
            self._score = best_score(values)
        score_name, sign = self._score
        score, q_value = (optional_float(values.get(name)) for name in (score_name, q_value_name(values)))
        references = hit.iterfind("{*}PeptideEvidenceRef")
        evidence = [self._evidence[reference.attrib["peptideEvidence_ref"]] for reference in references]
        targets = [accession for accession, is_decoy, _ in evidence if not is_decoy]
        peptide, unusable = self._peptides[hit.get("peptide_ref") or evidence[0][2]]
        if self._has_threshold and q_value is None and hit.get("passThreshold") in ("false", "0"):
            unusable = Reason.BELOW_THRESHOLD
        return (
            self._run(result) or file_name,
            _spectrum_name(result),
            peptide,
            unusable,
            int(hit.attrib["chargeState"]),
            list(dict.fromkeys(targets or (accession for accession, _, _ in evidence))),
            *_scan_and_seconds(result, hit),
            q_value,
            None if score is None else sign * score,
            True if evidence and not targets else None,
            optional_float(hit.get("calculatedMassToCharge")),
            optional_float(hit.get("experimentalMassToCharge") or None),
        )

    def _run(self, result: Any) -> str:
        """Comet and Crux refer to their only file wrongly, or not at all."""
        if len(self._runs) > 1:
            return self._runs[result.attrib["spectraData_ref"]]
        return next(iter(self._runs.values()), "")

    def piece(self, rows: list[tuple[Any, ...]]) -> PsmFile:
        psms = pl.DataFrame(rows, schema=_ROW, orient="row")
        psms = psms.with_columns(precursor_mass=neutral_mass(pl.col("precursor_mz")))
        return PsmFile(
            with_declared(completed(located(psms)), self._fixed),
            format="mzIdentML",
            score_name=self._score[0] if self._score else None,
            is_filtered=self._has_threshold,
            notes=rank_notes(self._has_lower_ranks, self._max_rank),
        )


def _accessions(element: Any, path: str = "{*}cvParam") -> list[str]:
    return [param.get("accession", "") for param in element.iterfind(path)]


def _name(modification: Any, mass: str | None) -> str:
    accessions = _accessions(modification)
    if unimod := next((accession for accession in accessions if accession.upper().startswith("UNIMOD:")), None):
        return unimod
    return f"{float(mass):+.{decimals_of(mass)}f}" if mass else next(iter(accessions), "unnamed")


def _peptide(element: Any) -> tuple[str, Reason | None]:
    """In ProForma, and why it cannot be used."""
    residues = list(element.findtext("{*}PeptideSequence", "").strip())
    unusable = None
    for change in element.iterfind("{*}SubstitutionModification"):
        residues[int(change.attrib["location"]) - 1] = change.attrib["replacementResidue"]
    carried = defaultdict[int, str](str)
    for modification in element.iterfind("{*}Modification"):
        at = int(modification.get("location", -1))
        if _CROSS_LINKS.intersection(_accessions(modification)):
            unusable = Reason.CROSS_LINKED
        elif at < 0:
            unusable = Reason.AMBIGUOUS
        carried[min(at, len(residues) + 1)] += f"[{_name(modification, modification.get('monoisotopicMassDelta'))}]"
    body = "".join(residue + carried.get(at, "") for at, residue in enumerate(residues, start=1))
    return "-".join(filter(None, (carried.get(0), body, carried.get(len(residues) + 1)))), unusable


def _fixed_sites(modification: Any) -> dict[str, str]:
    """Those that are modified wherever they occur."""
    if modification.get("fixedMod") not in ("true", "1"):
        return {}
    sites = [residue for residue in modification.get("residues", "") if residue.isupper()]
    if rules := _accessions(modification, "{*}SpecificityRules/{*}cvParam"):
        sites = [] if sites else [_PEPTIDE_TERMINI[rule] for rule in rules if rule in _PEPTIDE_TERMINI]
    return dict.fromkeys(sites, _name(modification, modification.get("massDelta")))


def _spectrum_name(result: Any) -> str:
    """The id; but in a peak list that is only a place, and the title says more."""
    native_id = result.get("spectrumID", "").removeprefix("mzMLid=")
    titles = (param.get("value") for param in result.iterfind("{*}cvParam") if param.get("accession") == _TITLE)
    return native_id if "scan=" in native_id else next(titles, None) or native_id


def _scan_and_seconds(result: Any, hit: Any) -> tuple[int | None, float | None]:
    scan = seconds = None
    for param in (*hit.iterchildren("{*}cvParam"), *result.iterchildren("{*}cvParam")):
        accession = param.get("accession")
        value = param.get("value", "")
        if accession == _SCANS and value.isdecimal():
            scan = int(value)
        elif accession in _TIMES and value:
            is_minutes = param.get("unitAccession") == _MINUTE or param.get("unitName", "").startswith("min")
            seconds = float(value) * (60 if is_minutes else 1)
    return scan, seconds
