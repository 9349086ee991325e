"""Which column of an ion table holds what."""

from typing import NamedTuple

from iontrace.errors import InputError, listing
from iontrace.io.design import refuse_key_names
from iontrace.io.table import Table

_UNLIKELY_SAMPLES = {
    *("charge", "id", "index", "intensity", "length", "mass", "m/z", "mz", "q_value", "rt", "run", "sample", "score")
}


class LongFormat(NamedTuple):
    """For each role, the columns that may play it, in lower case and in order of preference."""

    kind: str
    protein: tuple[str, ...]
    ion: tuple[str, ...]
    sample: tuple[str, ...]
    intensity: tuple[str, ...]


#: The first that finds a column for each role is taken. A table that fits none is wide.
LONG_FORMATS = (LongFormat("a generic long ion table", ("protein",), ("ion",), ("sample", "run"), ("intensity",)),)


class Layout(NamedTuple):
    kind: str
    protein: str
    ion: str
    #: None in a wide table, where the columns of ``intensities`` are the samples.
    sample: str | None
    intensities: list[str]
    warnings: list[str]


def find_layout(table: Table) -> Layout:
    for kind, *roles in LONG_FORMATS:
        found = [next(filter(None, map(table.find, names)), "") for names in roles]
        if all(found):
            for column in found:
                if len(alike := [name for name in table.columns if name.lower() == column.lower()]) > 1:
                    raise InputError(f"{table.path}: the columns {listing(alike)} differ only in case. Keep one.")
            protein, ion, sample, intensity = found
            return Layout(str(kind), protein, ion, sample, [intensity], [])
    return _wide_layout(table)


def _wide_layout(table: Table) -> Layout:
    path = table.path
    protein, ion = table.require("an ion table", "protein", "ion")
    samples = [name for name in table.columns if name not in (protein, ion)]
    if not samples:
        raise InputError(f"{path}: there is no sample column. Add one column of intensities per sample.")
    if "" in samples:
        raise InputError(f"{path}: column {table.columns.index('') + 1} has no name. Name it or remove it.")
    refuse_key_names(path, samples)
    warnings = []
    if odd := [name for name in samples if name.lower() in _UNLIKELY_SAMPLES]:
        warnings.append(f"{path}: every further column is a sample, {listing(odd)} too. Remove any that is not.")
    return Layout("a generic ion table", protein, ion, None, samples, warnings)
