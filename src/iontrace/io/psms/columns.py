"""The table that every reader of identifications returns."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple
from urllib.parse import unquote

import polars as pl

from iontrace.io.psms.notes import only_best_hits
from iontrace.io.psms.reasons import Reason
from iontrace.notes import Note

PSM_COLUMNS = pl.Schema(
    {
        "run": pl.String(),  # as the file spells it
        "peptide": pl.String(),  # ProForma, with names, accessions or mass shifts
        "charge": pl.Int64(),
        "proteins": pl.List(pl.String()),
        "scan": pl.Int64(),
        "rt_seconds": pl.Float64(),
        "q_value": pl.Float64(),
        "score": pl.Float64(),  # higher is better
        "is_decoy": pl.Boolean(),  # null leaves it to the protein names
        "faims_volts": pl.Float64(),
        "mobility": pl.Float64(),
    }
)

#: What the formats of search tools add; the others may have some, but no ``mass``. ``identity.psms`` uses these up.
STATED_COLUMNS = pl.Schema(
    {
        "mass": pl.Float64(),  # neutral, as the tool calculated it
        "precursor_mass": pl.Float64(),  # neutral, as measured
        "mass_shift": pl.Float64(),  # the precursor's mass less the peptide's
        "label_state": pl.Int64(),  # the channel from 0, where the peptide does not spell out its labels
        "may_hide_fixed": pl.Boolean(),  # fixed modifications may be missing, with no mass to tell
        "unusable": pl.String(),  # the Reason why the row is left out
    }
)
TOOL_COLUMNS = pl.Schema(PSM_COLUMNS | STATED_COLUMNS)
PROTON_MASS = 1.007276466621

#: How ``split-chimeras`` names a spectrum in mzML, and in MGF.
_SPLIT_ID = re.compile(r"(?:run=(\S+) |(\S+)\.\d+\.\d+\.\d+ )?original=(\d{1,18}) (?:scan|part)=\d+")
#: A native id; and the name ``run.first.last.charge``, which is also the usual title in MGF.
SCAN_IN_NAME = r"(?i)\b(?:scan|scanId|scanNumber|spectrum)(?:=|: ?)(\d{1,18})\b"
_DOTTED = r"^(.+?)\.(\d{1,18})\.\d+\.\d*(?:[_ ]|\.dta|$)"
#: Just the scan, or the first and the last.
_NUMBER = r"^(\d{1,18})(?:-\d+)?$"


class PsmFile(NamedTuple):
    psms: pl.DataFrame
    format: str
    score_name: str | None
    #: The tool lists only the PSMs that it accepts.
    is_filtered: bool = False
    warnings: tuple[Note, ...] = ()
    #: What the summary should say of how the file was read.
    notes: tuple[Note, ...] = ()
    #: ``score`` or ``e_value``, where no tool's convention vouches for the direction of the score.
    score_role: str | None = None


def from_rows(rows: Iterable[tuple[Any, ...]]) -> pl.DataFrame:
    """Rows end with ``is_decoy``. Voltage and mobility are left to the run's fragment scans."""
    psms = pl.DataFrame(list(rows), schema=list(PSM_COLUMNS.items())[:-2], orient="row")
    return psms.with_columns(faims_volts=None, mobility=None).cast(PSM_COLUMNS)


def traced_back(native_id: str, run: str, scan: int | None) -> tuple[str, int | None]:
    """The run and scan that a split spectrum came from; for any other spectrum, those given."""
    match = _SPLIT_ID.fullmatch(native_id)
    return (unquote(match[1] or match[2] or "") or run, int(match[3])) if match else (run, scan)


def located(psms: pl.DataFrame) -> pl.DataFrame:
    """Fill in ``run`` and ``scan`` from the name in ``spectrum``. A split spectrum's name overrules both."""
    name = pl.col("spectrum")
    run = pl.col("run")
    split = name.str.extract_groups(f"^{_SPLIT_ID.pattern}$").struct
    # Sciex's titles, such as Locus:1.1.1.320.2, count periods and cycles.
    dotted = pl.when(~name.str.starts_with("Locus:")).then(name).str.extract_groups(_DOTTED).struct
    origins = psms.select(pl.coalesce(split[0], split[1])).to_series()
    origins = origins.replace({text: unquote(text) for text in origins.drop_nulls().unique()})
    # The place in a peak list says nothing of the scan.
    place = pl.when(run.str.contains(r"(?i)\.mzx?ml(\.gz)?$")).then(name.str.extract(r"^index=(\d{1,17})$"))
    numbers = split[2], pl.col("scan"), name.str.extract(SCAN_IN_NAME), dotted[1], name.str.extract(_NUMBER)
    return psms.with_columns(
        run=pl.coalesce(origins, run, dotted[0]),
        scan=pl.coalesce(*(number.cast(pl.Int64) for number in numbers), place.cast(pl.Int64) + 1),
    )


def rank_notes(has_lower_ranks: bool, max_rank: int) -> tuple[Note, ...]:
    """For XML, whose lower ranks are skipped without being read."""
    return (only_best_hits(max_rank),) if has_lower_ranks else ()


def neutral_mass(mz: pl.Expr) -> pl.Expr:
    return (mz.cast(pl.Float64) - PROTON_MASS) * pl.col("charge")


def completed(psms: pl.DataFrame) -> pl.DataFrame:
    """With just the ``TOOL_COLUMNS``. The ``mass`` may be given as ``mz``."""
    psms = psms.with_columns(**{name: None for name in (*TOOL_COLUMNS, "mz") if name not in psms}).cast(TOOL_COLUMNS)
    mass = pl.coalesce("mass", neutral_mass(pl.col("mz")))
    is_unplaced = pl.col("scan").is_null() & pl.col("rt_seconds").is_null()
    return psms.with_columns(
        mass=pl.when((mass > 0) & mass.is_finite()).then(mass),
        charge=pl.col("charge").fill_null(0),
        proteins=pl.col("proteins").fill_null([]),
        unusable=pl.coalesce("unusable", pl.when(is_unplaced).then(pl.lit(Reason.NO_SCAN_OR_TIME))),
    ).select(TOOL_COLUMNS.names())


def optional_float(text: str | None) -> float | None:
    return None if text is None else float(text)
