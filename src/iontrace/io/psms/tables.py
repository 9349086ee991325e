"""Reading a table of PSMs, in any of the ``formats``."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import polars as pl

from iontrace.io.files import head
from iontrace.io.psms import notes
from iontrace.io.psms.columns import PROTON_MASS, PSM_COLUMNS, SCAN_IN_NAME, PsmFile, completed, located
from iontrace.io.psms.decoy_marks import DecoyMarks
from iontrace.io.psms.evident import columns_of_runs, first_rank
from iontrace.io.psms.formats import GENERIC, Format
from iontrace.io.psms.layout import Layout, find_layout
from iontrace.io.psms.notation import MODIFICATION, PEPTIDE, inline, listed
from iontrace.io.psms.reasons import Reason
from iontrace.io.tables.notes import lines_above_header, trailing_empty_field
from iontrace.io.tables.sheets import open_first_fitting
from iontrace.io.tables.table import Piece, Table
from iontrace.io.tables.text import Chunk
from iontrace.notes import Note, without
from iontrace.threads import Workers

_WHOLE = ("charge", "scan", "rank", "label_state", "n_proteins")
_CALCULATED = ("mass", "mh", "mz", "calculated_mass")
_MEASURED = ("precursor_mass", "precursor_mh", "measured_mass", "mass_shift")
_SCORES = ("q_value", "score", "e_value")
_NUMBERS = (*_WHOLE, *_CALCULATED, *_MEASURED, *_SCORES, "rt_seconds", "rt_minutes", "faims_volts", "mobility")
_TEXTS = ("run", "folder", "spectrum", "protein", "more_proteins", "spare_proteins", "protein_kinds")
#: Numbers that may stand within a text: ``3+``, and ``scan=83`` or ``A1.83.83.2``. The one group that matches has it.
_WORDED = {"charge": r"^(\d+) ?\+$", "scan": rf"^.*{SCAN_IN_NAME}.*$|^.+\.(\d+)\.\d+\.\d+$"}
#: For a contaminant that its tool marks only in another column.
_CONTAMINANT = "CON__"


def read_table(
    path: Path, piece_bytes: int, given: Mapping[str, str], max_rank: int = 1, workers: int | Workers = 1
) -> Iterator[PsmFile]:
    """The table in pieces, of which there is at least one."""
    table = open_first_fitting(path, lambda sheet: find_layout(sheet, given))
    layout = find_layout(table, given)
    pooling = _Pooling(columns_of_runs(table, layout.columns))
    reader = _PieceReader(table, layout, pooling.columns, max_rank)
    pieces = table.map(
        reader.read,
        lambda piece: piece.file.psms.height,
        table.pieces(piece_bytes),
        1 if layout.format.has_tied_ranks else workers,
    )
    return (file._replace(warnings=(*file.warnings, *pooling.warnings(values))) for file, values in pieces)


class _ReadPiece(NamedTuple):
    file: PsmFile
    #: The distinct rows of ``run`` and the columns of ``_Pooling``.
    run_values: pl.DataFrame


class _Pooling:
    """Watches the columns that should have one value for each run."""

    def __init__(self, names: Sequence[str]) -> None:
        #: Each under a role of its own.
        self.columns = {f"of run {at}": name for at, name in enumerate(names)}
        self._run_values: dict[str, pl.DataFrame] = {}
        self._warnings: dict[str, Note] = {}

    def warnings(self, run_values: pl.DataFrame) -> list[Note]:
        """One for each column in which a run's PSMs differ, here or from those of earlier pieces."""
        for role, column in self.columns.items():
            if role in self._warnings:
                continue
            earlier = [self._run_values[role]] if role in self._run_values else []
            pairs = pl.concat([*earlier, run_values.select("run", value=role).drop_nulls()]).unique(maintain_order=True)
            self._run_values[role] = pairs
            if (later := pairs.filter(~pl.col("run").is_first_distinct())).height:
                run = later["run"][0]
                values = [str(value) for value in pairs.filter(run=run)["value"].head(2)]
                self._warnings[role] = notes.psms_pooled_despite_column(column, run, values)
        return list(self._warnings.values())


class _PieceReader:
    """Holds what is true of a whole table. If its format has tied ranks, pieces must come in order."""

    def __init__(self, table: Table, layout: Layout, of_runs: dict[str, str], max_rank: int) -> None:
        self._table = table
        self._roles_of_runs = list(of_runs)
        self._layout = layout._replace(columns=layout.columns | of_runs)
        self._max_rank = max_rank
        format = layout.format
        columns = layout.columns
        # Each further protein has a field of its own. A spreadsheet pads the header and all rows to the longest.
        self._further = table.name_fields_after(columns["protein"]) if format.is_ragged else None
        self._title = re.match(format.title, head(table.path).decode(errors="replace")) if format.title else None
        self._decoy_marks = {
            role: DecoyMarks(table, columns[role], role) for role in ("decoy", "target") if role in columns
        }
        self._first_rank = first_rank(table, columns["rank"]) if "rank" in columns.keys() - layout.native else 1
        #: The rows at the end of the last piece that share a spectrum and a rank.
        self._tied: list[pl.DataFrame] = []

    def read(self, piece: Piece) -> _ReadPiece:
        table = self._table
        layout = self._layout
        format = layout.format
        columns = layout.columns
        cells = _cells(table, layout, piece, self._further)
        cells = cells.with_columns(is_decoy=self._is_decoy(cells), rank=self._ranks(cells))
        psms = _psms(cells, layout, self._title[1] if self._title else table.path.name, self._max_rank)

        warnings = [*layout.warnings, *(note.without_file() for note in table.notes)]
        if self._title:
            # Comet's table has a title above its header, and a tab at the end of each row.
            warnings = without(warnings, lines_above_header, trailing_empty_field)
        if "charge" not in columns and psms["charge"].has_nulls():
            basic = pl.col("peptide").str.replace_all(MODIFICATION, "").str.count_matches("[KRH]")
            psms = psms.with_columns(pl.col("charge").fill_null((basic + 1).clip(2, 4)))
            warnings.append(notes.guessed_psm_charges())
        run_values = psms.select("run", *self._roles_of_runs).unique(maintain_order=True)
        psms = completed(psms)
        if format is GENERIC:
            psms = psms.select(*PSM_COLUMNS, "mass_shift", "unusable")

        score_role = next((role for role in ("e_value", "score") if role in columns), None)
        is_tools_score = format is not GENERIC and score_role in layout.native
        file = PsmFile(
            psms,
            format=format.name,
            score_name=columns[score_role] if score_role else None,
            is_filtered=format.is_filtered,
            warnings=tuple(warnings),
            notes=layout.notes,
            score_role=None if is_tools_score else score_role,
        )
        return _ReadPiece(file, run_values)

    def _is_decoy(self, cells: pl.DataFrame) -> pl.Expr:
        """True or null: the table's word that a PSM is a target leaves room for --decoy-prefix."""
        signs = [
            pl.lit(marks.is_decoy(cells[role].alias(self._layout.columns[role])))
            for role, marks in self._decoy_marks.items()
        ]
        if letter := self._layout.format.decoy_letter:
            signs.append(pl.col("protein_kinds").str.contains(letter))
        return pl.when(pl.any_horizontal(False, *signs)).then(True)

    def _ranks(self, cells: pl.DataFrame) -> pl.Series:
        """From 1. Of hits that are tied, the one that is listed first ranks first, as in pepXML."""
        ranks = cells["rank"] + (1 - self._first_rank)
        if not self._layout.format.has_tied_ranks or cells.is_empty():
            return ranks
        hits = pl.concat([*self._tied, cells.select("run", "scan", "charge", "precursor_mass", "rank")])
        ties = hits.select(tie=pl.struct(pl.all()).rle_id())
        self._tied = [hits.filter(ties["tie"] == ties["tie"][-1])]
        return ranks + ties.select(pl.int_range(pl.len()).over("tie")).to_series().tail(cells.height)


def _cells(table: Table, layout: Layout, piece: Piece, further: list[str] | None) -> pl.DataFrame:
    """A checked column for each role. With ``further``, those columns and any fields beyond hold proteins too."""
    format = layout.format
    columns = layout.columns
    if further is not None and isinstance(piece, Chunk):
        piece = _with_proteins_joined(piece, table.places[table.columns[-1]] + 1)
    numbers = {role for role in _NUMBERS if role in columns}
    if format.has_alternatives:
        numbers.discard("mass")
    types = dict.fromkeys((columns[role] for role in numbers - _WORDED.keys()), pl.Float64)
    frame = table.read_piece(piece, types, only=[*columns.values(), *(further or ())]).fill_nan(None)
    cells = {role: frame[column] for role, column in columns.items()}
    for role in _WORDED:
        if role in cells:
            cells[role] = _worded_numbers(table, cells[role], _WORDED[role], [columns[each] for each in numbers])
    if further:
        joined = pl.concat_str(columns["protein"], *further, separator=";", ignore_nulls=True)
        cells["protein"] = frame.select(joined).to_series()

    if format.has_alternatives:
        masses, bad = table.as_numbers(cells["mass"].str.replace(r"\|.*", ""), pl.Float64, [*types, columns["mass"]])
        table.refuse_text(cells["mass"], bad & ~cells["peptide"].str.contains("|", literal=True))
        cells["mass"] = masses
    for role in ("run", "peptide", "charge"):
        if role in cells:
            table.refuse(cells[role], cells[role].is_null(), "Every PSM needs one.")
    for refusal in format.refusals:
        if refusal.role in cells and refusal.unless not in cells:
            table.refuse(cells[refusal.role], cells[refusal.role].str.contains(refusal.pattern), refusal.explanation)
    for whole in (cells[role] for role in _WHOLE if role in cells):
        table.refuse(whole, (whole % 1 != 0) | (whole.abs() > 1e15), "It must be whole.")
    if format is GENERIC:
        places = [cells[role] for role in ("scan", "rt_seconds", "rt_minutes") if role in cells]
        unplaced = pl.select(pl.all_horizontal(place.is_null() for place in places)).to_series()
        table.refuse(places[0], unplaced, "Every PSM needs a scan or a time.")
    if (q_values := cells.get("q_value")) is not None:
        # Where decoys outnumber targets, some tools' ratio of the two passes 1.
        most = 1 if format is GENERIC else float("inf")
        table.refuse(q_values, ~q_values.is_between(0, most), "A q-value lies from 0 to 1.")
    if format.modification:
        rest = cells["modifications"].str.replace_all(rf"{format.modification}|[\s,;]|^(?:NA|-)$", "")
        table.refuse(cells["modifications"], rest != "", f"That is no list of modifications of {format.name}.")
    absent = dict.fromkeys(_NUMBERS, pl.Float64) | dict.fromkeys(_TEXTS, pl.String)
    cells |= {role: cells[role].cast(pl.String) for role in _TEXTS if role in cells}  # one may be a number too
    return pl.DataFrame(cells).with_columns(
        pl.lit(None, dtype).alias(role) for role, dtype in absent.items() if role not in cells
    )


def _worded_numbers(table: Table, cells: pl.Series, pattern: str, number_columns: list[str]) -> pl.Series:
    numbers = cells.cast(pl.Float64, strict=False)
    if numbers.null_count() > cells.null_count():
        numbers, bad = table.as_numbers(cells.str.replace(pattern, "${1}${2}"), pl.Float64, number_columns)
        table.refuse_text(cells, bad)
    return numbers.fill_nan(None)


def _psms(cells: pl.DataFrame, layout: Layout, file_name: str, max_rank: int) -> pl.DataFrame:
    format = layout.format
    columns = layout.columns
    for pattern in format.spectrum_names:
        parts = pl.col("spectrum").str.extract_groups(pattern).struct
        cells = cells.with_columns(
            pl.col(role).fill_null(parts[role].cast(cells.schema[role])) for role in ("run", "scan", "charge")
        ).with_columns(run=pl.coalesce("run", pl.when(parts["scan"].is_not_null()).then(pl.lit(file_name))))
    if "spectrum" in columns:
        cells = located(cells)
    reasons: list[pl.Expr] = [
        pl.when(pl.col(rule.role).str.contains(rule.pattern)).then(pl.lit(rule.reason))
        for rule in format.rules
        if rule.role in columns and rule.unless not in columns
    ]
    reasons.append(pl.when(pl.col("rank") > max_rank).then(pl.lit(Reason.LOWER_RANK)))
    return cells.with_columns(
        run=pl.coalesce(pl.col("folder") + "/" + pl.col("run"), "run", pl.lit(file_name)),
        peptide=_peptides(cells, format),
        proteins=_proteins(layout),
        rt_seconds=pl.coalesce("rt_seconds", pl.col("rt_minutes") * 60),
        q_value=pl.col("q_value").clip(upper_bound=1),
        score=-pl.col("e_value").fill_null(float("inf")) if "e_value" in columns else "score",
        mass=pl.coalesce("mass", pl.col("mh") - PROTON_MASS),
        precursor_mass=pl.coalesce("precursor_mass", pl.col("precursor_mh") - PROTON_MASS),
        mass_shift=pl.coalesce("mass_shift", pl.col("measured_mass") - pl.col("calculated_mass")),
        label_state=pl.col("label_state").fill_null(0).clip(lower_bound=0) if "label_state" in columns else None,
        may_hide_fixed=format.may_hide_fixed,
        unusable=pl.coalesce(reasons),
    )


def _peptides(cells: pl.DataFrame, format: Format) -> pl.Series:
    if format is GENERIC:
        return inline(cells["peptide"], are_masses_shifts=False)
    if format.modification:
        return listed(cells["peptide"], cells["modifications"], format.modification)
    peptides = inline(cells["peptide"])
    if "sequence" not in cells:
        return peptides
    # Any text may name the modified peptide. What cannot be read counts as one modification, of the missing mass.
    is_read = peptides.str.contains(PEPTIDE) & (peptides.str.replace_all(f"{MODIFICATION}|-", "") == cells["sequence"])
    return peptides.zip_with(is_read.fill_null(True), "[unreadable]-" + cells["sequence"])


def _proteins(layout: Layout) -> pl.Expr:
    format = layout.format
    separator = format.protein_separator
    leading = pl.coalesce("protein", "spare_proteins")
    text = pl.concat_str(leading, "more_proteins", separator=separator[0], ignore_nulls=True)
    if format.has_descriptions:
        # A semicolon within a description is followed by a space.
        text = text.str.replace_all("@@", ";", literal=True).str.replace_all(r"\s(?:[^;]|;\s)*", "")
    names = text.str.extract_all(rf"[^{separator}\s](?:[^{separator}]*[^{separator}\s])?")
    if "n_proteins" in layout.columns:
        # A name may hold the separator, as "sp|Q04446|1,4-alpha-glucan" does. Then only one with a bar starts anew.
        whole = text.str.replace_all(rf"{separator}([^{separator}|]+\|)", "\t${1}").str.split("\t")
        has_too_many = text.str.count_matches(separator, literal=True) >= pl.col("n_proteins")
        names = pl.when(has_too_many & (whole.list.len() == pl.col("n_proteins"))).then(whole).otherwise(names)
    if not format.contaminant_letter:
        return names
    # One mark stands for all proteins, or each has its own.
    marks = pl.col("protein_kinds").fill_null("").str.split(separator)
    n_names = names.list.len().cast(pl.Int64)
    flags = marks.list.eval((pl.element() == format.contaminant_letter).cast(pl.Int64))
    places = pl.int_ranges(n_names)
    is_marked = pl.when(marks.list.len() == n_names).then(flags).otherwise(places * 0 + flags.list.min())
    both = pl.concat_list(names, names.list.eval(_CONTAMINANT + pl.element()))
    return both.list.gather(places + is_marked * n_names).list.unique(maintain_order=True)


def _with_proteins_joined(chunk: Chunk, n_columns: int) -> Chunk:
    longer = re.compile(rb"^((?:[^\t\n]*\t){%d})([^\t\n]*\t.*)" % (n_columns - 1), re.MULTILINE)
    return chunk._replace(text=longer.sub(lambda row: row[1] + row[2].replace(b"\t", b";"), chunk.text))
