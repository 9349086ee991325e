"""The formats of a design, each a map from its columns to ours."""

import re
from collections.abc import Callable, Collection, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

import polars as pl

from iontrace.cube import repeats
from iontrace.errors import InputError, listing
from iontrace.io.design import other_columns
from iontrace.io.design.channels import our_channels
from iontrace.io.design.notes import design_format, no_condition_column, runs_from_file_column, unused_design_columns
from iontrace.io.files import run_name
from iontrace.io.tables.delimited import rows_of
from iontrace.io.tables.notes import ragged_rows
from iontrace.io.tables.table import LARGE_PIECE, Piece, Table, loose_name
from iontrace.notes import Note, without

Names = tuple[str, ...]

ROLES = ("run", "sample", "fraction", "condition", "replicate", "batch", "channel")
#: Beside the roles: each channel as the file has it.
WRITTEN_CHANNEL = "written channel"

_ONE_CONDITION = "all"
_ROW = "row of the file"
_SDRF_UNKNOWN = ["not available", "not applicable"]
_SDRF_TERM = re.compile(r"(?:^|;)\s*([A-Za-z]{2})\s*=([^;]*)")
#: The columns that SDRF repeats: for each spiked compound, each labelled residue, and a file's companion.
_SDRF_REPEATS = ("factor value*", "comment[label]", "comment[data file]")
_SILAC_RESIDUE = r"(?i)^(SILAC (?:light|medium|heavy))\s.*"
_ARCHIVE = r"(?i)\.(zip|tar|tar\.gz|scan)$"


class Roles(NamedTuple):
    #: A column for each role that the design fills.
    frame: pl.DataFrame
    #: What the file calls each.
    headers: dict[str, str]
    notes: list[Note]
    #: The place of each row in the file, if repeated ones were dropped.
    rows: pl.Series | None = None
    #: The columns of the file that conditions and samples' names were put together from.
    parts: Sequence[pl.Series] = ()


def _distinct_cells(table: Table, columns: list[str]) -> pl.DataFrame:
    """The distinct rows of these columns. The table may be long, as a report with each run's labels on every row."""

    def distinct(piece: Piece) -> tuple[int, pl.DataFrame]:
        frame = table.read_piece(piece, {}, columns)
        return frame.height, frame.with_row_index(_ROW).unique(columns, keep="first", maintain_order=True)

    parts = []
    n_rows = 0
    for height, part in table.map(distinct, lambda pair: pair[0], table.pieces(LARGE_PIECE, len(columns))):
        parts.append(part.with_columns(pl.col(_ROW) + n_rows))
        n_rows += height
    return pl.concat(parts).unique(columns, keep="first", maintain_order=True)


class DesignFormat(NamedTuple):
    """For each role, the columns that may play it, in order of preference."""

    kind: str
    #: A design of this format has one column of each group.
    marks: tuple[Names, ...]
    #: Of several, the one that fits the data's names best is taken.
    run: Names
    #: A closing ``*`` stands for any ending; all such columns together make the condition.
    condition: Names
    replicate: Names
    fraction: Names = ()
    channel: Names = ()
    batch: Names = ("Batch",)
    #: What a set of fractions is named after, if not its condition and replicate.
    specimen: Names = ()
    #: What tells apart several sets of fractions of one specimen.
    repeat: Names = ()
    #: A specimen is a biological replicate, unless the design numbers them.
    has_sources: bool = False
    #: With any of these columns, a table that has the marks is still ours, if it names the data as ours does.
    unless: Names = ()
    #: Gives the cells that are read.
    cells: Callable[[Table, list[str]], pl.DataFrame] = _distinct_cells


def _sdrf_cells(table: Table, columns: list[str]) -> pl.DataFrame:
    copies = {name: table.number_repeats(name) for name in _found(columns, _SDRF_REPEATS)}
    frame = table.read({}, [copy for name in columns for copy in copies.get(name, [name])])
    for column in frame.get_columns():
        if loose_name(column.name) == loose_name("comment[data file]"):
            cells = column.str.replace(_ARCHIVE, "")
        else:
            cells = _sdrf_names(column)
        if not loose_name(column.name).startswith("factorvalue"):
            cells = cells.set(cells.str.to_lowercase().is_in(_SDRF_UNKNOWN).fill_null(False), None)
        frame = frame.with_columns(cells)
    for name in _found(columns, ("comment[label]",)):
        labels = pl.concat_list(pl.col(copy).str.replace(_SILAC_RESIDUE, "${1}") for copy in copies[name])
        distinct = labels.list.drop_nulls().list.unique(maintain_order=True)
        frame = frame.with_columns(distinct.list.join(" and ").replace("", None).alias(name))
    return frame


def _sdrf_names(column: pl.Series) -> pl.Series:
    """``NT=liver;AC=…`` is its name. Terms without a name, as of a spiked compound, are the values that vary."""
    terms = {
        cell: {key.upper(): value.strip() for key, value in _SDRF_TERM.findall(cell)}
        for cell in column.drop_nulls().unique()
        if _SDRF_TERM.match(cell)
    }
    keys = sorted({key for values in terms.values() for key in values} - {"AC"})
    telling = [key for key in keys if key == "NT" or len({values.get(key) for values in terms.values()}) > 1] or keys
    names = {cell: " ".join(values[key] for key in telling if key in values) or cell for cell, values in terms.items()}
    return pl.Series(column.name, [names.get(cell, cell) for cell in column], pl.String)


def _openms_cells(table: Table, _columns: list[str]) -> pl.DataFrame:
    """All columns, with those of a second table, which describes the samples of the first, joined to them."""
    text = table.text
    key = table.find("Sample")
    rows = [row for chunk in text.chunks(LARGE_PIECE) for row in rows_of(text, chunk)] if text else []
    rows = [(line, cells) for line, cells in rows if "".join(cells).strip() and not cells[0].startswith("#")]
    second = next((at for at, (_, cells) in enumerate(rows) if "sample" in map(loose_name, cells)), None)
    if text is None or key is None or second is None:
        return table.read({}, [name for name in table.columns if name])
    # The rows of the second table are not short ones of the first.
    table.notes[:] = without(table.notes, ragged_rows)
    files = _as_frame(table, text.shape.names, rows[:second])
    header = [key if loose_name(name) == "sample" else name.strip() for name in rows[second][1]]
    samples = _as_frame(table, header, rows[second + 1 :]).unique(maintain_order=True)
    if repeated := repeats(samples[key]):
        raise InputError(f"{table.path}: the second table has sample {listing(repeated)} twice. Keep one row.")
    if lacking := set(files[key]) - set(samples[key]):
        raise InputError(f"{table.path}: the second table lacks sample {listing(sorted(map(str, lacking)))}. Add it.")
    return files.join(samples, on=key, how="left", maintain_order="left")


def _as_frame(table: Table, header: Sequence[str | None], rows: list[tuple[int, Sequence[str]]]) -> pl.DataFrame:
    places = {name: at for at, name in enumerate(header) if name}
    if repeated := repeats(filter(None, header)):
        raise InputError(f"{table.path}: more than one column is named {listing(repeated)}. Rename them.")
    width = max(places.values()) + 1
    for line, cells in rows:
        if len(cells) < width or "".join(cells[width:]).strip():
            raise InputError(
                f"{table.path}: line {line:,} has {len(cells)} fields, but its header has {width}. Correct the line."
            )
    columns = (pl.Series(name, [cells[at] for _, cells in rows], pl.String) for name, at in places.items())
    return pl.DataFrame(map(table.as_names, columns))


_MSSTATS_RUNS = ("Raw.file", "Run", "R.FileName", "Spectrum.File", "File.Name", "Experiment", "Reference")
#: What may stand for `run` in a design of our own.
_FILE_COLUMNS = ("File", "File name", "Raw file", "Data file")

#: The first whose marks a table has is taken. A table that fits none is a design of our own.
FORMATS = (
    DesignFormat(
        "an SDRF-Proteomics design",
        marks=(("source name",), ("comment[data file]", "assay name")),
        run=("comment[data file]", "assay name", "source name"),
        condition=("factor value*",),
        replicate=("characteristics[biological replicate]", "comment[biological replicate]"),
        fraction=("comment[fraction identifier]",),
        channel=("comment[label]",),
        batch=("comment[sample preparation batch]", "comment[batch]", "characteristics[batch]"),
        specimen=("source name",),
        repeat=("comment[technical replicate]",),
        has_sources=True,
        cells=_sdrf_cells,
    ),
    DesignFormat(
        "an OpenMS design",
        marks=(("Spectra_Filepath",),),
        run=("Spectra_Filepath",),
        condition=("MSstats_Condition", "Condition"),
        replicate=("MSstats_BioReplicate", "Biological_Replicate", "BioReplicate", "Replicate", "Sample"),
        fraction=("Fraction",),
        channel=("Label", "Channel"),
        repeat=("Fraction_Group",),
        cells=_openms_cells,
    ),
    DesignFormat(
        "a quantms design",
        marks=(("Filename",), ("FractionGroup",), ("Sample",)),
        run=("Filename",),
        condition=("Condition", "MSstats_Condition"),
        replicate=("BioReplicate", "MSstats_BioReplicate", "Sample"),
        fraction=("Fraction",),
        channel=("Label", "Channel"),
        repeat=("FractionGroup",),
        unless=("run", "sample"),
    ),
    DesignFormat(
        "an MSstats annotation",
        marks=(_MSSTATS_RUNS, ("Condition",), ("BioReplicate",)),
        run=_MSSTATS_RUNS,
        condition=("Condition",),
        replicate=("BioReplicate",),
        fraction=("Fraction",),
        channel=("Channel", "IsotopeLabelType"),
        specimen=("Experiment",),
        repeat=("Mixture", "TechRepMixture", "TechReplicate"),
        unless=("replicate", "sample"),
    ),
    DesignFormat(
        "Spectronaut's conditions",
        marks=(("Run Label", "R.FileName"), ("Condition", "R.Condition")),
        run=("File Name", "Run Label", "R.FileName"),
        condition=("Condition", "R.Condition"),
        replicate=("Replicate", "R.Replicate"),
        fraction=("Fraction", "R.Fraction"),
        unless=("run", "sample"),
    ),
    DesignFormat(
        "a design of MetaMorpheus or FlashLFQ",
        marks=(("FileName",), ("Condition",), ("Biorep",)),
        run=("FileName",),
        condition=("Condition",),
        replicate=("Biorep",),
        fraction=("Fraction",),
        repeat=("Techrep",),
        unless=("run", "sample"),
    ),
    DesignFormat(
        "a FragPipe annotation",
        marks=(("file",), ("sample",), ("sample_name",), ("condition",)),
        run=("sample", "file"),
        condition=("condition",),
        replicate=("replicate",),
        unless=("run", "fraction", "channel"),
    ),
)


def require_design_columns(table: Table) -> None:
    if not any(_has_marks(table, known) for known in FORMATS):
        _require_our_columns(table)


def read_roles(
    table: Table, names: Collection[str], channels: Sequence[str] | None, has_fractions: bool, keep_others: bool
) -> Roles:
    """``names`` are those of the data, and ``channels`` those of its runs, if they are known.

    With ``keep_others``, the frame also has the columns that play no role.
    """
    for known in FORMATS:
        if _has_marks(table, known) and not (table.first(*known.unless) and _names_data_as_ours(table, names)):
            return _translated(table, known, names, channels, has_fractions, keep_others)
    _require_our_columns(table)
    headers = {role: column for role in ROLES if (column := table.find(role))}
    if "replicate" not in headers and (column := table.find("BioReplicate")):
        headers["replicate"] = column
    notes = []
    if (column := table.first(*_FILE_COLUMNS)) and not _names_data_as_ours(table, names):
        headers["run"] = column
        notes.append(runs_from_file_column(column=column).about_file(table.path))
    others = [column for column in table.plain_columns if keep_others and column not in headers.values()]
    frame = table.read({}, [*headers.values(), *others])
    if keep_others:
        notes += other_columns.unreadable(table)
    elif unused := [column for column in table.columns if column not in headers.values()]:
        notes.append(unused_design_columns(columns=unused, roles=ROLES).about_file(table.path))
    roles = pl.DataFrame({role: frame[column] for role, column in headers.items()})
    roles = roles.with_columns(other_columns.marked(table, frame, others))
    return Roles(roles, headers, table.notes + notes)


def _has_marks(table: Table, known: DesignFormat) -> bool:
    return all(table.first(*group) for group in known.marks)


def _require_our_columns(table: Table) -> None:
    table.require("a design", "run" if table.find("run") else "sample", "condition")


def _names_data_as_ours(table: Table, names: Collection[str]) -> bool:
    """Whether there is a column ``run``, or a column ``sample`` with a name of the data."""
    if table.find("run"):
        return True
    column = table.find("sample")
    if column is None:
        return False
    samples = _distinct_cells(table, [column])[column].drop_nulls()
    return not set(map(run_name, samples)).isdisjoint(map(run_name, names))


def _translated(
    table: Table,
    known: DesignFormat,
    names: Collection[str],
    channels: Sequence[str] | None,
    has_fractions: bool,
    keep_others: bool,
) -> Roles:
    wanted = [getattr(known, role) for role in (*ROLES, "specimen", "repeat") if role != "sample"]
    used = list(dict.fromkeys(name for candidates in wanted for name in _found(table.columns, candidates)))
    unused = [name for name in table.plain_columns if keep_others and name not in used]
    cells = known.cells(table, used + unused)
    headers = {
        role: found[0] for role in ROLES if role != "sample" and (found := _found(cells.columns, getattr(known, role)))
    }
    data = set(map(run_name, names))
    headers["run"] = max(
        _found(cells.columns, known.run), key=lambda key: len(data & set(map(run_name, cells[key].drop_nulls())))
    )
    frame = pl.DataFrame({role: cells[column] for role, column in headers.items()})
    notes = []

    factors = _found(cells.columns, known.condition)
    if not known.condition[0].endswith("*"):
        factors = factors[:1]
    if factors:
        factors = [name for name in factors if cells[name].n_unique() > 1] or factors[:1]
        frame = frame.with_columns(condition=_joined([cells[name] for name in factors]))
        headers["condition"] = " and ".join(factors)
    else:
        frame = frame.with_columns(condition=pl.lit(_ONE_CONDITION))
        lacking = known.condition[0].replace("*", "[...]")
        notes.append(no_condition_column(column=lacking, condition=_ONE_CONDITION).about_file(table.path))
    if "channel" in frame and channels is None and _ROW in cells:
        # As where a table's heavy standards were left out.
        are_whole_runs = data <= set(map(run_name, frame["run"].drop_nulls()))
        if are_whole_runs:
            frame = frame.drop("channel")
    specimen = next((cells[name] for name in _found(cells.columns, known.specimen)), None)
    repeat = [cells[name] for name in _found(cells.columns, known.repeat)]
    is_kept = pl.repeat(True, frame.height, eager=True)
    if known.has_sources and specimen is not None:
        if _numbers_specimens(frame, specimen, repeat):
            frame = frame.with_columns(pl.col("replicate").fill_null(specimen))
        else:
            frame = frame.with_columns(replicate=specimen)
            headers["replicate"] = specimen.name
        frame, is_kept = _for_the_data(frame, data, bool(channels), has_fractions)
        is_kept &= cells.drop(unused).to_struct().is_first_distinct()  # a .wiff and its .wiff.scan are one run
    if "channel" in frame:
        frame = frame.with_columns(our_channels(frame["channel"], channels), frame["channel"].alias(WRITTEN_CHANNEL))
    if "fraction" in frame and (has_fractions or frame["fraction"].n_unique() > 1):
        frame = frame.with_columns(sample=_sample_names(frame, specimen, repeat))

    headers = {role: column for role, column in headers.items() if role in frame}
    shown = [role for role in ROLES if role in headers and (role == "condition" or frame[role].n_unique() > 1)]
    sources = {role: factors if role == "condition" else [headers[role]] for role in shown}
    notes = [design_format(kind=known.kind, columns=sources).about_file(table.path), *notes, *table.notes]
    parts = [cells[name] for name in _found(cells.columns, known.condition + known.specimen + known.repeat)]
    roles = [role for role in frame.columns if role != WRITTEN_CHANNEL]
    if keep_others:
        others = [name for name in cells.columns if name not in (_ROW, *headers.values())]
        frame = frame.with_columns(other_columns.marked(table, cells, others))
        frame, varying = other_columns.without_varying(table.path, frame, roles)
        notes += other_columns.unreadable(table) + varying
    if _ROW not in cells:
        return Roles(frame.filter(is_kept), headers, notes, rows=is_kept.arg_true(), parts=parts)
    is_first = frame.select(roles).to_struct().is_first_distinct()
    return Roles(frame.filter(is_first), headers, notes, rows=cells[_ROW].filter(is_first), parts=parts)


def _found(columns: Sequence[str], wanted: Names) -> list[str]:
    loose = {column: loose_name(column) for column in columns}
    patterns = [f"{loose_name(name)}*" if name.endswith("*") else loose_name(name) for name in wanted]
    return [column for pattern in patterns for column in columns if fnmatchcase(loose[column], pattern)]


def _joined(columns: Sequence[pl.Series]) -> pl.Series:
    frame = pl.DataFrame({str(at): column for at, column in enumerate(columns)})
    return frame.select(pl.concat_str(pl.all(), separator="_", ignore_nulls=True).replace("", None)).to_series()


def _settles(keys: Sequence[pl.Series], *others: pl.Series) -> bool:
    """Whether rows that agree in the keys agree in the others too."""
    return len(set(zip(*keys, strict=True))) == len(set(zip(*keys, *others, strict=True)))


def _numbers_specimens(frame: pl.DataFrame, specimen: pl.Series, repeat: list[pl.Series]) -> bool:
    """Whether the replicates tell the specimens apart.

    Many files give the biological replicate 1 to every source, which would average different donors.
    """
    if "replicate" not in frame or not (is_numbered := frame["replicate"].is_not_null()).any():
        return False
    keys = [*(frame[role] for role in ("condition", "replicate", "fraction") if role in frame), *repeat]
    return _settles([key.filter(is_numbered) for key in keys], specimen.filter(is_numbered))


def _for_the_data(
    frame: pl.DataFrame, data: set[str], has_channels: bool, has_fractions: bool
) -> tuple[pl.DataFrame, pl.Series]:
    """Without the channels or fractions that only another part of the project has; and the rows that stay."""
    has_data = pl.Series([run_name(name or "") in data for name in frame["run"]], dtype=pl.Boolean)
    is_kept = pl.repeat(True, frame.height, eager=True)
    if "channel" in frame and not has_channels and frame["channel"].filter(has_data).n_unique() == 1:
        frame = frame.drop("channel")
        is_kept = has_data | frame["run"].is_first_distinct()
    alike = frame.with_columns(has_data=has_data).filter(pl.col("has_data").any().over("condition", "replicate"))
    if "fraction" in frame and not has_fractions and alike["fraction"].n_unique() == 1:
        frame = frame.drop("fraction")
    return frame, is_kept


def _sample_names(frame: pl.DataFrame, specimen: pl.Series | None, repeat: list[pl.Series]) -> pl.Series:
    """For each set of fractions, the shortest name that tells it from the others."""
    parts = [frame[role] for role in ("condition", "replicate") if role in frame]
    # A specimen that changes with the fraction names no set of them.
    if specimen is not None and not specimen.has_nulls() and _settles([specimen], *parts):
        is_per_fraction = frame["fraction"].n_unique() > 1 and _settles([specimen], frame["fraction"])
        if not is_per_fraction:
            parts = [specimen]
    further = list(repeat)
    if "channel" in frame:
        further.append(frame["channel"])
    for column in further:
        if not _settles(parts, column):
            parts.append(column)
    return _joined(parts)
