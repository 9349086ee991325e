"""The experimental design: ``run`` or ``sample``, ``condition``, and optional columns."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from iontrace.cube import repeats
from iontrace.errors import InputError, counted, listing
from iontrace.io.files import run_name
from iontrace.io.table import Table
from iontrace.schema import DESIGN_VARIABLES


class Design(NamedTuple):
    #: ``sample`` and the design's variables, each in the order of the data.
    labels: dict[str, list[str]]
    warnings: list[str]


def refuse_key_names(place: object, samples: Sequence[str]) -> None:
    if taken := [name for name in samples if name in ("protein", "ion")]:
        raise InputError(f"{place}: a sample cannot be named {listing(taken)}, as an output column is. Rename it.")


def read_design(path: Path | None, names: Sequence[str]) -> Design:
    """Match a design to the data's runs or samples. With both ``run`` and ``sample``, it renames them."""
    if path is None:
        refuse_key_names("runs", names)
        return Design({"sample": list(names)}, [])
    table = Table(path)
    keys = [column for role in ("run", "sample") if (column := table.find(role))]
    condition = table.require("a design", "run" if table.find("run") else "sample", "condition")[1]
    frame = table.read({})
    for column in (*keys, condition):
        table.refuse(frame[column], frame[column].is_null(), "Fill it in.")
    for role in ("fraction", "channel"):
        if (column := table.find(role)) and frame[column].n_unique() > 1:
            raise InputError(
                f"{path}: the design has more than one {role}, and {role}s cannot be combined into samples. "
                f"Remove the column to treat each run as a sample of its own."
            )
    for column in keys:
        if repeated := repeats(frame[column]):
            raise InputError(f"{path}: {column} {listing(repeated)} has more than one row. Give each just one.")

    row_of: dict[str, int] = {}
    for spellings in ([run_name(name) for name in frame[keys[0]]], frame[keys[-1]], frame[keys[0]]):
        ambiguous = set(repeats(spellings))
        row_of |= {name: row for row, name in enumerate(spellings) if name not in ambiguous}
    rows = [row_of.get(name, row_of.get(run_name(name), -1)) for name in names]
    if unknown := [name for name, row in zip(names, rows, strict=True) if row < 0]:
        raise InputError(
            f"{path}: the design has no row for {listing(unknown)}. "
            f"It names {listing(frame[keys[0]])}. Add a row for each, or correct the names."
        )
    if shared := repeats(rows):
        raise InputError(f"{path}: {frame[keys[0]][shared[0]]!r} matches several samples. Give each its own row.")

    columns = {variable.name: table.find(variable.name) for variable in DESIGN_VARIABLES}
    labels = {role: frame[column].fill_null("").gather(rows).to_list() for role, column in columns.items() if column}
    labels["sample"] = frame[keys[1]].gather(rows).to_list() if len(keys) == 2 else list(names)
    refuse_key_names(path, labels["sample"])
    unused = frame[keys[0]].gather(sorted(set(range(frame.height)) - set(rows)))
    warnings = [f"{path}: no data for {counted(len(unused), 'row')}: {listing(unused)}."] if len(unused) else []
    return Design(labels, warnings)
