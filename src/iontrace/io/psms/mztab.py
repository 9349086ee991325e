"""The PSM section of mzTab 1.0."""

import io
import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

import polars as pl

from iontrace.errors import InputError, listing
from iontrace.io.files import opened
from iontrace.io.psms.columns import PsmFile, completed, located, neutral_mass
from iontrace.io.psms.notation import listed, with_declared
from iontrace.io.psms.reasons import Reason
from iontrace.io.psms.vocabulary import best_score, q_value_name
from iontrace.io.tables.table import parse_numbers

_NEEDED = ("sequence", "psm_id", "accession", "modifications", "charge", "spectra_ref")
_DECOY = "opt_global_cv_ms:1002217_decoy_peptide"
_MODIFICATION = r"(?P<site>\d+)-(?P<name>[^,]+)"
_LONGEST_LINE = 1 << 26
#: These number adjacent rows.
_PSM = pl.struct("psm_id", "spectra_ref", "sequence", "modifications").rle_id()
_SPECTRUM = pl.struct("spectra_ref", "rt_seconds").rle_id()


def read_mztab(path: Path, piece_bytes: int, max_rank: int = 1) -> Iterator[PsmFile]:
    metadata: dict[str, str] = {}
    section = None
    held = None
    for lines in _lines(path, piece_bytes):
        kind = pl.col("text").str.head(4)
        for text in lines.filter(kind.is_in(["MTD\t", "PSH\t"]))["text"]:
            fields = [field.strip() for field in text.split("\t")]
            if fields[0] == "PSH":
                section = _Section(path, [field.lower() for field in fields], metadata)
            elif len(fields) > 2:
                metadata[fields[1]] = fields[2]
        rows = lines.filter(kind == "PSM\t")
        if section and rows.height:
            # A PSM has a row for each protein, a spectrum may have several PSMs, and the next piece may hold more.
            cells = section.cells(rows) if held is None else pl.concat([held, section.cells(rows)])
            is_last = _SPECTRUM.max() == _SPECTRUM
            held = cells.filter(is_last)
            yield section.psms(cells.filter(~is_last), max_rank)
    if section is None or held is None:
        raise InputError(f"{path}: the mzTab file has no PSM section, or no row in it. Export it with its PSMs.")
    yield section.psms(held, max_rank)


def _lines(path: Path, piece_bytes: int) -> Iterator[pl.DataFrame]:
    with opened(path) as stream:
        is_utf16 = stream.read(2) in (b"\xff\xfe", b"\xfe\xff")
    # Free text in the metadata comes in any encoding, and none of it is used.
    with opened(path) as stream, io.TextIOWrapper(stream, "utf-16" if is_utf16 else "utf-8-sig", "replace") as text:
        first = 1
        while block := text.read(piece_bytes):
            if len(rest := text.readline(_LONGEST_LINE)) == _LONGEST_LINE:
                raise InputError(f"{path}: a line has over {_LONGEST_LINE:,} characters. Export the file again.")
            lines = (block + rest).removesuffix("\n").split("\n")
            yield pl.DataFrame({"text": lines}).with_row_index("line", first)
            first += len(lines)


def _fixed_site(site: str, position: str) -> str | None:
    """A residue, ``n`` or ``c``. None for a residue that is modified only at a terminus."""
    if len(site) == 1 and "term" not in position:
        return site
    return {"N-term": "n", "C-term": "c"}.get(site)


class _Section:
    def __init__(self, path: Path, header: list[str], metadata: dict[str, str]) -> None:
        self._path = path
        self._header = header[: max(at for at, name in enumerate(header) if name) + 1]
        if lacking := [name for name in _NEEDED if name not in header]:
            raise InputError(f"{path}: the PSM section lacks the columns {listing(lacking)}. Export it again.")
        self._runs = {}
        self._fixed = {}
        scores = {name: name for name in header if name.startswith("opt_")}
        for key, value in metadata.items():
            _, accession, name, *_ = [*(part.strip(' "') for part in value.strip("[]").split(",")), "", ""]
            if key.startswith("ms_run[") and key.endswith("]-location") and value != "null":
                self._runs[key.removesuffix("-location")] = unquote(value)
            elif key.startswith("psm_search_engine_score[") and key.removeprefix("psm_") in header:
                scores = {name: key.removeprefix("psm_")} | scores
            elif re.fullmatch(r"fixed_mod\[\d+\]", key) and "Protein" not in metadata.get(f"{key}-position", ""):
                site = _fixed_site(metadata.get(f"{key}-site", ""), metadata.get(f"{key}-position", ""))
                if site:
                    self._fixed[site] = accession.removeprefix("CHEMMOD:")
        self._score_name, self._sign = best_score(scores)
        self._numbers = {
            "charge": "charge",
            "rt_seconds": "retention_time",
            "mz": "calc_mass_to_charge",
            "precursor_mz": "exp_mass_to_charge",
            "q_value": scores.get(q_value_name(scores) or "", ""),
            "score": scores.get(self._score_name or "", ""),
        }

    def cells(self, rows: pl.DataFrame) -> pl.DataFrame:
        fields = rows["text"].str.split("\t")
        width = len(self._header)
        misfit = (fields.list.len() < width) | (fields.list.slice(width).list.join("").str.strip_chars() != "")
        self._refuse(rows, misfit, f"does not have the header's {width} fields")

        def column(name: str) -> pl.Series:
            if name not in self._header:
                return pl.repeat(None, rows.height, dtype=pl.String, eager=True)
            return fields.list.get(self._header.index(name)).str.strip_chars().replace(["null", ""], [None, None])

        cells = {name: column(name) for name in (*_NEEDED, _DECOY)}
        for role, name in self._numbers.items():
            cells[role], bad = parse_numbers(column(name).str.replace(r"\|.*", ""), pl.Float64)
            self._refuse(rows, bad, f"has no number in column {name!r}")
        self._refuse(rows, (cells["charge"] % 1 != 0) | (cells["charge"].abs() > 1e15), "has no whole charge")
        return pl.DataFrame(cells).fill_nan(None)

    def psms(self, cells: pl.DataFrame, max_rank: int) -> PsmFile:
        accessions = pl.col("accession").str.split(",").explode().drop_nulls().unique(maintain_order=True)
        psms = cells.group_by(psm=_PSM, maintain_order=True).agg(
            pl.exclude("accession", _DECOY).first(),
            proteins=accessions,
            is_decoy=pl.col(_DECOY).is_in(["1", "true"]).fill_null(False).all(),
        )
        # Parameters in brackets give a site's probability, or a neutral loss.
        modifications = psms["modifications"].str.replace_all(r"\[[^\]]*\]", "")
        rest = modifications.str.replace_all(rf"(?:^|,)\s*(?:{_MODIFICATION}|\d+-|0$)", "").str.strip_chars(", ")
        reference = pl.col("spectra_ref").str.extract_groups(r"^(ms_run\[\d+\]):([^|]*)").struct
        rank = (-self._sign * pl.col("score")).fill_null(float("inf")).rank("ordinal").over("group")
        psms = psms.with_columns(group=_SPECTRUM).with_columns(
            run=reference[0].replace(self._runs).fill_null(self._path.name),
            spectrum=reference[1],
            scan=None,
            precursor_mass=neutral_mass(pl.col("precursor_mz")),
            peptide=listed(psms["sequence"], modifications, _MODIFICATION),
            score=pl.col("score") * self._sign,
            is_decoy=pl.when("is_decoy").then(True),
            unusable=pl.coalesce(
                pl.when(pl.col("sequence").is_null()).then(pl.lit(Reason.NO_SEQUENCE)),
                pl.when(rank > max_rank).then(pl.lit(Reason.LOWER_RANK)),
                pl.when(rest != "").then(pl.lit(Reason.AMBIGUOUS)),
            ),
        )
        return PsmFile(with_declared(completed(located(psms)), self._fixed), "mzTab", self._score_name)

    def _refuse(self, rows: pl.DataFrame, bad: pl.Series, cause: str) -> None:
        if bad.any():
            line = rows["line"].filter(bad)[0]
            raise InputError(f"{self._path}: line {line:,} {cause}. Correct it, or export the file again.")
