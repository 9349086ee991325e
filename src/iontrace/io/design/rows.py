"""The rows of a design of any format, checked, with a column for each role."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path

import polars as pl

from iontrace.cube import repeats
from iontrace.errors import InputError, listing
from iontrace.io.design.channels import data_channels
from iontrace.io.design.formats import WRITTEN_CHANNEL, read_roles, require_design_columns
from iontrace.io.design.notes import cells_differing_in_case, labels_differing_in_case
from iontrace.io.files import run_name
from iontrace.io.tables.sheets import open_first_fitting
from iontrace.notes import Note

#: The roles whose names are checked for differences in case, in the order of the warnings.
_CASE_CHECKED = ("condition", "replicate", "batch", "fraction", "channel", "sample", "run")


def read_rows(
    path: Path,
    names: Sequence[str],
    ignoring: Collection[str],
    has_fractions: bool,
    channels: Sequence[str] | None,
    keep_others: bool = False,
) -> tuple[pl.DataFrame, list[Note]]:
    """The rows, and notices. With fractions, there is a ``sample``. ``channels`` are those of the runs."""
    table = open_first_fitting(path, require_design_columns)
    frame, headers, notes, rows, parts = read_roles(table, [*names, *ignoring], channels, has_fractions, keep_others)
    # A no-break space, as pasted text has, would make a second condition that looks like the first.
    labels = [role for role in ("condition", "replicate", "batch", "fraction") if role in frame]
    frame = frame.with_columns(pl.col(labels).str.replace_all("\xa0", " "))
    key = "run" if "run" in frame else "sample"
    wanted = pl.Series([run_name(name or "") not in ignoring for name in frame[key]], dtype=pl.Boolean)
    if channels:
        if not {"run", "channel"} <= {*frame.columns}:
            table.require("a design of labelled runs", "run", "channel")
    elif "channel" not in frame or frame["channel"].n_unique() < 2:
        frame = frame.drop("channel", strict=False)
    elif channels is not None:
        found = listing(frame["channel"].unique(maintain_order=True).fill_null(""))
        raise InputError(f"{path}: the design has more than one channel: {found}. Give --labels, or remove the column.")
    if "fraction" in frame and not has_fractions and frame.filter(wanted)["fraction"].n_unique() < 2:
        frame = frame.drop("fraction")
    for role in (key, "sample", "condition", "fraction", "channel"):
        if role in frame:
            cells = frame[role].alias(headers.get(role, role))
            table.refuse(cells, cells.is_null() & wanted, "Fill it in.", rows)
    frame = frame.filter(wanted)
    # With --labels, a channel's name counts in any case.
    checked = [role for role in _CASE_CHECKED if role in frame and not (role == "channel" and channels)]
    columns = {role: frame[role].drop_nulls() for role in checked} | {part.name: part.drop_nulls() for part in parts}
    notes = notes + case_warnings(path, columns)
    if "channel" in frame and "run" in frame:
        frame = _with_channels(path, frame, channels, [*names, *ignoring])
    if "fraction" in frame:
        frame = _with_samples(path, frame)
    if {"mixture", "fraction"} <= {*frame.columns}:
        frame = frame.with_columns(pl.col("mixture").min().over("sample"))
    return frame, notes


def case_warnings(path: Path, columns: Mapping[str, Iterable[str]]) -> list[Note]:
    """A warning for each role or column with names that differ only in case. The same names are given once."""
    warnings: dict[tuple[str, ...], Note] = {}
    for column, cells in columns.items():
        names = sorted(set(cells))
        folded = set(repeats(map(str.casefold, names)))
        if alike := tuple(name for name in names if name.casefold() in folded):
            if column in _CASE_CHECKED:
                warning = labels_differing_in_case(role=column, names=alike)
            else:
                warning = cells_differing_in_case(column=column, names=alike)
            warnings.setdefault(alike, warning.about_file(path))
    return list(warnings.values())


def _with_channels(
    path: Path, frame: pl.DataFrame, channels: Sequence[str] | None, names: Sequence[str]
) -> pl.DataFrame:
    """Each channel of a run becomes a ``run`` of its own, of that ``mixture``. ``names`` are those of the data."""
    if channels:
        known = {name.casefold(): name for name in channels}
        if unknown := [name for name in frame["channel"].unique(maintain_order=True) if name.casefold() not in known]:
            raise InputError(f"{path}: --labels has no channel {listing(unknown)}. Name them {listing(channels, 9)}.")
        frame = frame.with_columns(
            channel=pl.Series([known[name.casefold()] for name in frame["channel"]], dtype=pl.String)
        )
    frame = frame.with_columns(mixture=pl.Series([run_name(name) for name in frame["run"]], dtype=pl.String))
    ending = frame["channel"]
    if not channels:
        written = frame[WRITTEN_CHANNEL if WRITTEN_CHANNEL in frame else "channel"]
        ending = data_channels(frame["mixture"], frame["channel"], written, names)
    return frame.with_columns(run=frame["mixture"] + "_" + ending)


def _with_samples(path: Path, frame: pl.DataFrame) -> pl.DataFrame:
    if "run" not in frame:
        raise InputError(f"{path}: a design with fractions needs a column 'run'. Add one.")
    if "sample" not in frame:
        parts = [role for role in ("condition", "replicate") if role in frame]
        frame = frame.with_columns(sample=pl.concat_str(parts, separator="_", ignore_nulls=True))
    if repeated := repeats(frame.select("sample", "fraction").rows()):
        raise InputError(
            f"{path}: sample {repeated[0][0]!r} has fraction {repeated[0][1]!r} more than once. "
            "Give each set of fractions its own name in a column 'sample', or its own technical replicate."
        )
    for role in ("condition", "replicate"):
        if role in frame and (mixed := repeats(frame.unique(["sample", role])["sample"].sort())):
            raise InputError(f"{path}: the fractions of sample {listing(mixed)} differ in {role}. Correct one.")
    return frame
