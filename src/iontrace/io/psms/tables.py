"""Reading a table of PSMs, in any of the ``formats``."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path

import polars as pl

from iontrace.io.psms.columns import NOT_BEST, PROTON_MASS, PSM_COLUMNS, PsmFile, completed, located, shifted
from iontrace.io.psms.formats import GENERIC, Format
from iontrace.io.psms.layout import Layout, find_layout
from iontrace.io.psms.notation import MODIFICATION, PEPTIDE, inline, listed
from iontrace.io.table import Piece, Table
from iontrace.io.text import Chunk

_WHOLE = ("charge", "scan", "rank", "label_state")
_MASSES = ("mass", "mh", "mz")
_SCORES = ("q_value", "score", "error")
_NUMBERS = (*_WHOLE, *_MASSES, *_SCORES, "shift", "rt_seconds", "rt_minutes", "faims_volts", "mobility")
_TEXTS = ("run", "spectrum", "protein", "more_proteins", "spare_proteins", "decoy")
#: For a contaminant that its tool marks only in another column.
_CONTAMINANT = "CON__"
_NO_CHARGE = "Some PSMs state no charge. Each was sought at its likeliest: one more than its K, R and H, from 2 to 4."


def read_table(path: Path, piece_bytes: int, given: Mapping[str, str]) -> Iterator[PsmFile]:
    """The table in pieces, of which there is at least one."""
    table = Table(path)
    layout, warnings = find_layout(table, given)
    format, columns = layout.format, layout.columns
    score_name = columns.get("error", columns.get("score"))
    # Each further protein has a field of its own. A spreadsheet pads the header and all rows to the longest.
    further = table.name_fields_after(columns["protein"]) if format.is_ragged else None

    def read(piece: Piece) -> PsmFile:
        cells = _cells(table, layout, piece, further)
        psms = _psms(cells, layout, path.name)
        if is_guessed := "charge" not in columns and psms["charge"].has_nulls():
            basic = pl.col("peptide").str.replace_all(MODIFICATION, "").str.count_matches("[KRH]")
            psms = psms.with_columns(pl.col("charge").fill_null((basic + 1).clip(2, 4)))
        psms = completed(psms).select(PSM_COLUMNS.names()) if format is GENERIC else completed(psms)
        notes = tuple(note.removeprefix(f"{path}: ") for note in table.notes)
        return PsmFile(psms, format.name, score_name, format.is_filtered, warnings + notes + (_NO_CHARGE,) * is_guessed)

    return table.map(read, lambda file: file.psms.height, table.pieces(piece_bytes))


def _cells(table: Table, layout: Layout, piece: Piece, further: list[str] | None) -> pl.DataFrame:
    """A checked column for each role. With ``further``, those columns and any fields beyond hold proteins too."""
    format, columns = layout.format, layout.columns
    if further is not None and isinstance(piece, Chunk):
        piece = _with_proteins_joined(piece, table.places[table.columns[-1]] + 1)
    numbers = {role for role in _NUMBERS if role in columns} - ({"mass"} if format.has_alternatives else set())
    types = dict.fromkeys((columns[role] for role in numbers), pl.Float64)
    frame = table.read_piece(piece, types, only=[*columns.values(), *(further or ())]).fill_nan(None)
    cells = {role: frame[column] for role, column in columns.items()}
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
    for rule in format.rules:
        if rule.is_fatal and rule.role in cells and rule.unless not in cells:
            table.refuse(cells[rule.role], cells[rule.role].str.contains(rule.pattern), rule.reason)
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
        rest = cells["modifications"].str.replace_all(rf"{format.modification}|[\s,;]|^NA$", "")
        table.refuse(cells["modifications"], rest != "", f"That is no list of modifications of {format.name}.")
    absent = dict.fromkeys(_NUMBERS, pl.Float64) | dict.fromkeys(_TEXTS, pl.String)
    cells |= {role: cells[role].cast(pl.String) for role in _TEXTS if role in cells}  # one may be a number too
    return pl.DataFrame(cells).with_columns(
        pl.lit(None, dtype).alias(role) for role, dtype in absent.items() if role not in cells
    )


def _psms(cells: pl.DataFrame, layout: Layout, file_name: str) -> pl.DataFrame:
    format, columns = layout.format, layout.columns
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
    reasons.append(shifted(pl.col("shift")))
    is_decoy = pl.col("decoy").str.contains(format.decoy)
    return cells.with_columns(
        run=pl.col("run").fill_null(file_name),
        peptide=_peptides(cells, format),
        proteins=_proteins(format),
        rt_seconds=pl.coalesce("rt_seconds", pl.col("rt_minutes") * 60),
        q_value=pl.col("q_value").clip(upper_bound=1),
        score=-pl.col("error").fill_null(float("inf")) if "error" in columns else "score",
        # The tool's word that a PSM is a target leaves room for --decoy-prefix.
        is_decoy=pl.when(is_decoy).then(True),
        mass=pl.coalesce("mass", pl.col("mh") - PROTON_MASS),
        label_state=pl.col("label_state").fill_null(0).clip(lower_bound=0) if "label_state" in columns else None,
        may_hide_fixed=format.may_hide_fixed,
        unusable=pl.coalesce(*reasons, pl.when(pl.col("rank") > 1).then(pl.lit(NOT_BEST))),
    )


def _peptides(cells: pl.DataFrame, format: Format) -> pl.Series:
    if format is GENERIC:
        return cells["peptide"]
    if format.modification:
        return listed(cells["peptide"], cells["modifications"], format.modification)
    peptides = inline(cells["peptide"])
    if "sequence" not in cells:
        return peptides
    # Any text may name the modified peptide. What cannot be read counts as one modification, of the missing mass.
    is_read = peptides.str.contains(PEPTIDE) & (peptides.str.replace_all(f"{MODIFICATION}|-", "") == cells["sequence"])
    return peptides.zip_with(is_read.fill_null(True), "[unreadable]-" + cells["sequence"])


def _proteins(format: Format) -> pl.Expr:
    separator = format.protein_separator
    own = pl.coalesce("protein", "spare_proteins")
    text = pl.concat_str(own, "more_proteins", separator=separator[0], ignore_nulls=True)
    names = text.str.extract_all(rf"[^{separator}\s](?:[^{separator}]*[^{separator}\s])?")
    if not format.contaminant:
        return names
    # One mark stands for all proteins, or each has its own.
    marks, n_names = pl.col("decoy").fill_null("").str.split(separator), names.list.len().cast(pl.Int64)
    flags, places = marks.list.eval((pl.element() == format.contaminant).cast(pl.Int64)), pl.int_ranges(n_names)
    is_marked = pl.when(marks.list.len() == n_names).then(flags).otherwise(places * 0 + flags.list.min())
    both = pl.concat_list(names, names.list.eval(_CONTAMINANT + pl.element()))
    return both.list.gather(places + is_marked * n_names).list.unique(maintain_order=True)


def _with_proteins_joined(chunk: Chunk, n_columns: int) -> Chunk:
    longer = re.compile(rb"^((?:[^\t\n]*\t){%d})([^\t\n]*\t.*)" % (n_columns - 1), re.MULTILINE)
    return chunk._replace(text=longer.sub(lambda row: row[1] + row[2].replace(b"\t", b";"), chunk.text))
