"""Ion tables, wide or long, read into a cube in memory or into a scratch file of any size."""

import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from iontrace.columns import Columns, spell_columns
from iontrace.errors import InputError, listing
from iontrace.io.frames import Frame, as_files, table_path
from iontrace.io.ions import notes
from iontrace.io.ions.channels import check_labels
from iontrace.io.ions.foreign_rows import ForeignRows, row_reader
from iontrace.io.ions.layout import open_ion_table
from iontrace.io.ions.long import read_long
from iontrace.io.ions.repeated_rows import RepeatedCells, check_repeats, pick_cells
from iontrace.io.ions.sample_columns import refuse_numbers_in
from iontrace.io.ions.size import TableSize, estimate_ion_table
from iontrace.io.ions.spill import Spill, read_spill, write_spill
from iontrace.io.ions.strips import Budget, Strip
from iontrace.io.ions.wide import read_wide
from iontrace.io.scratch import Scratch, writing_in
from iontrace.io.tables.sheets import require_sheet
from iontrace.jit import kernel
from iontrace.notes import Note
from iontrace.schema import CUBE
from iontrace.settings import PathLike, Quantity, TableSettings, local_path
from iontrace.threads import map_in_order

__all__ = ["IonTable", "Spill", "TableSize", "estimate_ion_table", "read_ions", "read_spill", "spill_ion_table"]

#: No raw intensity scale tops out this low.
LARGEST_LOGARITHM = 64
_SMALLEST_INTENSITY = np.finfo(np.float32).tiny
#: The room to work in, for a table that is read into memory.
_WORKING_BYTES = 1 << 29
#: The one thread that reads the text cannot keep more workers busy.
_MOST_WORKERS = 8


class IonTable(NamedTuple):
    sample: list[str]
    #: For each ion. Ions are sorted by protein, then name.
    protein: list[str]
    ion: list[str]
    description: Note
    warnings: list[Note]
    #: For ``read_spill``.
    spill: Spill
    left_out: list[Note]


class IonCube(NamedTuple):
    cube: xr.Dataset
    n_rows: int
    warnings: list[Note]


def read_ions(
    path: PathLike | Frame,
    *,
    columns: Columns | None = None,
    quantity: Quantity | None = None,
    max_q: float = TableSettings.max_q,
    keep_contaminants: bool = False,
    protein_groups: PathLike | None = None,
    max_channel_q: float | None = None,
    sheet: str | None = None,
) -> xr.Dataset:
    """Read an ion table into a cube in memory.

    The table may be as DIA-NN, MaxQuant or another tool wrote it. A generic wide table has ``protein``, ``ion`` and a
    column per sample. A long one has ``protein``, ``ion``, ``sample`` or ``run``, and ``intensity``; its samples are
    put in order of name.

    Empty cells, ``NA`` and 0 are missing. Rows that repeat a protein and ion are merged, keeping the largest
    value in each sample, unless another column tells them apart; then the table is refused. Rows without a protein
    are left out. Both are counted in a warning.

    Parameters
    ----------
    path
        A file of text, gzipped text, xlsx or parquet; or a data frame of pandas or polars.
    columns
        The table's column for each role, as in ``{"protein": "Accession"}``, where its names are not known ones.
    quantity
        Which of a tool's intensities to read.
    max_q, max_channel_q
        Rows are accepted up to these q-values. The second is for the channels of plexDIA.
    keep_contaminants
        Keep the rows that the tool marks as contaminants.
    protein_groups
        MaxQuant's ``proteinGroups.txt``, to name the proteins by.
    sheet
        The sheet of a workbook.

    Returns
    -------
    xarray.Dataset
        Raw ``intensity`` for each sample and ion. For a tool's table, the attribute ``source`` says what was read.

    Examples
    --------
    >>> import iontrace as it, polars as pl
    >>> table = pl.DataFrame({"protein": ["P1", "P1"], "ion": ["AK/2", "GR/2"], "a": [100, 300], "b": [200, 0]})
    >>> it.read_ions(table).intensity.values.tolist()
    [[100.0, 300.0], [200.0, nan]]
    """
    settings = table_settings(
        columns=columns,
        quantity=quantity,
        max_q=max_q,
        max_channel_q=max_channel_q,
        keep_contaminants=keep_contaminants,
        protein_groups=protein_groups,
        sheet=sheet,
    )
    with as_files(path, "ion table") as file:
        require_sheet(table_path(file), sheet)
        table = read_ion_table(table_path(file), settings)
    for warning in table.warnings:
        logging.getLogger("iontrace").warning(warning)
    return table.cube


def table_settings(*, columns: Columns | None, protein_groups: PathLike | None, **others: Any) -> TableSettings:
    """From the arguments of ``read_ions``."""
    groups = None if protein_groups is None else str(local_path(protein_groups).absolute())
    return TableSettings(columns=spell_columns(columns), protein_groups=groups, **others)


def read_ion_table(path: Path, settings: TableSettings | None = None) -> IonCube:
    """Read a table without touching the disk."""
    with Scratch(None) as scratch:
        budget = Budget.of(_WORKING_BYTES, min(os.cpu_count() or 1, _MOST_WORKERS))
        reading = _Reading(path, settings or TableSettings(), scratch, budget)
        intensity = np.empty(reading.shape, np.float32)
        for samples, strip in reading.strips():
            intensity[samples] = strip
    ions = reading.contents.ions
    cube = CUBE.build(intensity=intensity, sample=reading.contents.samples, ion=ions["ion"], protein=ions["protein"])
    if reading.layout.match:
        cube.attrs["source"] = str(reading.description)
    return IonCube(cube, n_rows=reading.contents.n_rows, warnings=reading.left_out(path) + reading.warnings())


def spill_ion_table(
    path: Path, folder: Path, settings: TableSettings | None = None, *, memory_bytes: int, workers: int
) -> IonTable:
    """Read a table once, and leave its intensities in an empty folder, for ``read_spill``.

    Beyond ``memory_bytes``, it takes room for the names, and for one row of the table or one sample.
    """
    with writing_in(folder), Scratch(folder / "rows.partial") as scratch:
        reading = _Reading(path, settings or TableSettings(), scratch, Budget.of(memory_bytes, workers))
        spill = write_spill(folder, reading.shape, reading.strips())
    contents = reading.contents
    return IonTable(
        sample=contents.samples,
        protein=contents.ions["protein"].to_list(),
        ion=contents.ions["ion"].to_list(),
        description=reading.description,
        warnings=reading.warnings(),
        spill=spill,
        left_out=reading.left_out(),
    )


class _Reading:
    """One reading of a table. The constructor passes over it; the warnings are complete after the last strip."""

    def __init__(self, path: Path, settings: TableSettings, scratch: Scratch, budget: Budget) -> None:
        table, layout = open_ion_table(path, settings)
        refuse_numbers_in(table, layout.text_columns, budget.piece_bytes)
        reader = row_reader(table, layout)
        read = read_long if layout.sample else read_wide
        contents = read(table, layout, reader, scratch, budget)
        if isinstance(reader, ForeignRows) and (plan := reader.channels.better_plan(contents.ions)):
            reader = ForeignRows(table, layout, plan)
            scratch.clear()
            contents = read_long(table, layout, reader, scratch, budget)
        self.layout = layout
        self.contents = contents
        self.shape = len(contents.samples), contents.ions.height
        self._table = table
        self._reader = reader
        self._budget = budget
        self._foreign = reader if isinstance(reader, ForeignRows) else None
        self.description = layout.described((self._foreign or contents).n_rows)
        self._label_warnings = check_labels(table, layout, contents.ions)
        self._n_merged = contents.n_merged
        self._n_without_protein = contents.n_without_protein
        self._largest = 0.0
        self._differing_columns: list[str] = []

    def strips(self) -> Iterator[tuple[NDArray[np.int64], NDArray[np.float32]]]:
        """After the last strip, this raises if the table's values cannot be used."""
        n_samples, n_ions = self.shape
        is_long = self.layout.sample is not None
        # A strip of a wide table is made from all its rows, also those that are merged or left out.
        width = max(1, n_ions if is_long else self.contents.n_rows)
        step = max(1, self._budget.strip_bytes // (4 * width))

        def read(start: int) -> tuple[Strip, float]:
            strip = self.contents.read_strip(start, min(start + step, n_samples))
            _mark_missing(strip.intensity.reshape(-1))
            return strip, float(np.fmax.reduce(strip.intensity, axis=None, initial=0))

        repeated: list[RepeatedCells] = []
        of_wide_rows = np.zeros((1, n_ions), np.uint8)
        for strip, largest in map_in_order(read, range(0, n_samples if n_ions else 0, step), self._budget.workers):
            self._largest = max(self._largest, largest)
            self._n_merged += strip.n_merged
            self._n_without_protein += strip.n_without_protein
            if strip.agreement is not None and is_long:
                repeated.append(pick_cells(strip.samples, strip.agreement, n_samples))
            elif strip.agreement is not None:
                of_wide_rows = np.maximum(of_wide_rows, strip.agreement)
            yield strip.samples, strip.intensity
        if self._largest == 0:
            raise self._without_values()
        if of_wide_rows.any():
            repeated = [pick_cells(np.zeros(1, np.int64), of_wide_rows, n_samples=1)]
        if repeated:
            self._differing_columns = check_repeats(
                self._table, self.layout, self._reader, self.contents, repeated, self._budget
            )

    def left_out(self, file: Path | None = None) -> list[Note]:
        """Lines for a summary. With a ``file``, they are worded as warnings about it."""
        lines = self._foreign.left_out(file) if self._foreign else []
        if self._n_merged and self.layout.repeats != "largest":
            are_summed = self.layout.repeats == "sum"
            lines.append(notes.repeated_intensities(n_repeats=self._n_merged, are_summed=are_summed, file=file))
        return lines

    def warnings(self) -> list[Note]:
        path = self._table.path
        warnings = list(self._table.notes)
        if self._n_without_protein:
            warnings.append(notes.ion_rows_without_protein(n_rows=self._n_without_protein).about_file(path))
        if self._n_merged and self.layout.repeats == "largest":
            merged = notes.merged_ion_rows(
                n_rows=self._n_merged, is_long_table=bool(self.layout.sample), differing_columns=self._differing_columns
            )
            warnings.append(merged.about_file(path))
        warnings += self.layout.warnings + self._label_warnings
        if self._foreign:
            warnings += self._foreign.warnings()
        if self._largest < LARGEST_LOGARITHM:
            warnings.append(notes.suspected_logarithms(largest=self._largest).about_file(path))
        return warnings

    def _without_values(self) -> InputError:
        message = f"{self._table.path}: no row has both a protein and an intensity above 0."
        remedy = "Check the export."
        if self.contents.ions.height:
            message += f" In all rows that count, {listing(self.layout.quantities, 3)} is 0 or empty."
            remedy = "Check the export, or name another column of the ions' intensities with --columns intensity=…"
        if lines := self.left_out():
            message += f" Left out were {'; '.join(lines)}."
        return InputError(f"{message} {remedy}")


@kernel
def _mark_missing(values: NDArray[np.float32]) -> None:
    for at in range(values.size):
        values[at] = values[at] if values[at] >= _SMALLEST_INTENSITY else np.float32(np.nan)
