"""The rows of a design of any format, checked, with a column for each role."""

from collections.abc import Collection, Sequence
from pathlib import Path

import polars as pl

from iontrace.cube import repeats
from iontrace.errors import InputError, listing
from iontrace.io.design_formats import read_roles
from iontrace.io.files import run_name
from iontrace.io.table import Table


def read_rows(
    path: Path, names: Sequence[str], ignoring: Collection[str], has_fractions: bool, channels: Sequence[str] | None
) -> tuple[pl.DataFrame, list[str]]:
    """The rows, and notices. With fractions, there is a ``sample``. ``channels`` are those of the runs."""
    table = Table(path)
    frame, headers, notes, rows = read_roles(table, [*names, *ignoring], channels, has_fractions)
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
    conditions = sorted(set(frame["condition"]))
    if folded := repeats(map(str.casefold, conditions)):
        alike = listing(name for name in conditions if name.casefold() in folded)
        notes = [*notes, f"{path}: the conditions {alike} differ only in case, and were kept apart."]
    if "channel" in frame and "run" in frame:
        frame = _with_channels(path, frame, channels)
    frame = _with_samples(path, frame) if "fraction" in frame else frame
    if {"mixture", "fraction"} <= {*frame.columns}:
        frame = frame.with_columns(pl.col("mixture").min().over("sample"))
    return frame, notes


def _with_channels(path: Path, frame: pl.DataFrame, channels: Sequence[str] | None) -> pl.DataFrame:
    """Each channel of a run becomes a ``run`` of its own, of that ``mixture``."""
    if channels:
        known = {name.casefold(): name for name in channels}
        if unknown := [name for name in frame["channel"].unique(maintain_order=True) if name.casefold() not in known]:
            raise InputError(f"{path}: --labels has no channel {listing(unknown)}. Name them {listing(channels, 9)}.")
        frame = frame.with_columns(
            channel=pl.Series([known[name.casefold()] for name in frame["channel"]], dtype=pl.String)
        )
    frame = frame.with_columns(mixture=pl.Series([run_name(name) for name in frame["run"]], dtype=pl.String))
    return frame.with_columns(run=pl.format("{}_{}", "mixture", "channel"))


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
