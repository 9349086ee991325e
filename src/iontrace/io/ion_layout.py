"""Which column of an ion table holds what."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from iontrace.columns import parse_columns
from iontrace.errors import InputError, counted, listing
from iontrace.io.design import refuse_key_names
from iontrace.io.files import run_name
from iontrace.io.ion_formats import FORMATS, MAPPED, MAPPED_WIDE, ROLES, IonFormat
from iontrace.io.table import Table
from iontrace.settings import TableSettings

_UNLIKELY_SAMPLES = {
    *("charge", "id", "index", "intensity", "length", "mass", "m/z", "mz", "q_value", "rt", "run", "sample", "score")
}
#: Between a run and its channel, until the run's name has been shortened.
CHANNEL_MARK = "\x1f"


class Match(NamedTuple):
    """A format, as one table has it."""

    format: IonFormat
    #: The column of each role, but for those below.
    roles: dict[str, str]
    #: Each column of intensities, with the sample, channel or fragment that it is of.
    values: dict[str, str]
    #: For each role of ``IonFormat.beside``, the column that goes with each column of intensities.
    beside: dict[str, dict[str, str]]
    lacking: list[str]
    settings: TableSettings


class Layout(NamedTuple):
    kind: str
    protein: str
    ion: str
    #: None in a wide table, where the columns of ``intensities`` are the samples.
    sample: str | None
    intensities: list[str]
    warnings: list[str]
    #: None for a generic table, whose names and rows are taken as they are.
    match: Match | None = None

    @property
    def sums(self) -> bool:
        """Whether rows of the same ion and sample are added up. Otherwise the largest counts."""
        return self.match is not None and self.match.format.repeats == "sum"

    def described(self, n_rows: int) -> str:
        if self.match is None:
            return f"{self.kind} of {counted(n_rows, 'row')}"
        roles = self.match.roles
        ms1 = f" and {roles['ms1']!r}" if "ms1" in roles else ""
        quantity = listing(self.intensities or [roles["intensity"]], 1) + ms1
        samples = f", samples from {self.sample!r}" * bool(self.sample)
        origins = f"intensities from {quantity}, proteins from {self.protein!r}{samples}"
        return f"{self.kind}, {counted(n_rows, 'row')}; {origins}"

    def sample_names(self, written: Sequence[str]) -> list[str]:
        """Tools name a sample by its file. Folder and extension go, unless two would then be alike."""
        if self.match is None:
            return list(written)
        parts = [(name if self.sample else self.match.values[name]).partition(CHANNEL_MARK) for name in written]
        short = [_shortened(run) + "_" * bool(channel) + channel for run, _, channel in parts]
        whole = [run + "_" * bool(channel) + channel for run, _, channel in parts]
        return next(names for names in (short, whole, list(written)) if len(set(names)) == len(names))


def _shortened(name: str) -> str:
    """A slash alone makes no path: a condition may be ``n/a``."""
    short = run_name(name.removesuffix(".dia"))
    return name if name.endswith(short) and not re.search(r"^[/~.]|^\w:/|\\", name) else short


def find_layout(table: Table, settings: TableSettings) -> Layout:
    given = parse_columns(settings.columns, ROLES)
    if not given and table.find("protein") and table.find("ion"):
        _refuse_options(table, settings, None)
        return _generic_long(table) or _generic_wide(table)
    for role, name in given.items():
        if "*" not in name and not table.find(name):
            raise InputError(
                f"{table.path}: --columns gives {name!r} for {role}, but there is no such column. "
                f"It has {table.shown_columns(12)}."
            )
    is_wide = "*" in given.get("intensity", "")
    formats = [own for own in FORMATS if table.first(*own.marks) and not table.first(*own.unless)]
    matches = [
        _match(table, own, given, settings)
        for own in formats + [MAPPED, MAPPED_WIDE] * bool(given)
        if not (is_wide if "sample" in own.needs else "sample" in given or ("intensity" in given and not is_wide))
    ]
    whole = [match for match in matches if not match.lacking]
    if formats and whole and whole[0].format in (MAPPED, MAPPED_WIDE) and not {"sample", "intensity"} & given.keys():
        whole = []  # a tool's further columns are no samples
    if not whole:
        raise _unknown(table, matches)
    match = next((own for own in whole if own.format.quantity == settings.quantity), whole[0])
    _refuse_options(table, settings, match.format)
    return _foreign(table, match)


def _match(table: Table, form: IonFormat, given: dict[str, str], settings: TableSettings) -> Match:
    wanted = {**form.needs, **form.may_have}
    if form.fractions and all(map(table.find, form.fractions)):
        wanted["sample"] = form.fractions[1:]
    wanted |= {role: (name,) for role, name in given.items()}
    roles, values = dict[str, str](), dict[str, str]()
    for role, names in sorted(wanted.items(), key=lambda entry: "*" in entry[1]):
        for name in names:
            if "*" in name:
                taken = {*roles.values(), *map(table.find, form.annotations)}
                values = _samples_like(table, name, taken if name == "*" else set(), form.not_samples)
            elif column := table.find(name):
                roles[role] = column
            if role in roles or ("*" in name and values):
                break
    for pattern in form.channels if "intensity" not in given else ():
        found = {name: re.fullmatch(pattern, name, re.IGNORECASE) for name in table.columns}
        values = values or {name: match[1] for name, match in found.items() if match}
    if form.channel_first:
        split = {name: re.fullmatch(form.channel_first, name, re.IGNORECASE) for name in values}
        values = {name: f"{own[2]}{CHANNEL_MARK}{own[1]}" for name, own in split.items() if own} or values
    if "ion" in roles and "charge" not in given and roles["ion"] in map(table.find, wanted.get("charge", ())):
        roles["charge"] = roles["ion"]  # which ends with it
    found_roles = roles.keys() | ({"intensity", "fragments"} if values else set())
    lacking = [wanted[role][0] for role in form.needs if role not in found_roles]
    beside = {}
    for role, patterns in form.beside.items() if "sample" not in form.needs else ():
        of_sample = {own: name for pattern in patterns for name, own in _columns_like(table, pattern).items()}
        beside[role] = {name: of_sample[own] for name, own in values.items() if own in of_sample}
    return Match(form, roles, values, beside, lacking, settings)


def _columns_like(table: Table, pattern: str) -> dict[str, str]:
    """The columns that fit a pattern, with what stands for its ``*`` in each."""
    before, _, after = (re.sub(r"[\W_]+", r"[\\W_]{1,2}", part) for part in pattern.partition("*"))
    after = after.removesuffix(r"[\W_]{1,2}") + r"[\W_]*" if after else ""
    # Spectronaut numbers its columns.
    like = re.compile(rf"{before}(?:\[\d+\] )?(.+?){after}", re.IGNORECASE)
    return {name: match[1] for name in table.columns if (match := like.fullmatch(name))}


def _samples_like(table: Table, pattern: str, taken: set[str | None], not_samples: str) -> dict[str, str]:
    found = {name: own for name, own in _columns_like(table, pattern).items() if name not in taken}
    fitting, others = (
        set(found.values()),
        {own: re.fullmatch(not_samples, own, re.IGNORECASE) for own in found.values()},
    )
    found = {
        name: own
        for name, own in found.items()
        if (other := others[own]) is None or (other.lastindex and other[1] not in fitting)
    }
    # MaxQuant gives labelled samples by channel, beside their sums over channels and over samples.
    if {"L", "H"} <= set(found.values()):
        split = {name: re.fullmatch(r"([LMH])\W(.+)", own) for name, own in found.items()}
        return {name: f"{own[2]}{CHANNEL_MARK}{own[1]}" for name, own in split.items() if own} or found
    return found


def _foreign(table: Table, match: Match) -> Layout:
    roles, form = match.roles, match.format
    is_long = "sample" in form.needs
    several = list(match.values)
    if "fragments" in roles:
        several = [roles["fragments"]]
    layout = Layout(form.kind, roles["protein"], roles["ion"], roles["sample"] if is_long else None, several, [], match)
    if not is_long:
        refuse_key_names(table.path, names := layout.sample_names(several))
        layout.warnings.extend(_odd_samples(table, names))
    return layout


def _refuse_options(table: Table, settings: TableSettings, form: IonFormat | None) -> None:
    kind = form.kind if form else "a generic ion table"
    if settings.quantity and settings.quantity != (form and form.quantity):
        raise InputError(
            f"{table.path}: this is {kind}, without the columns for --quantity {settings.quantity}. "
            "Drop the option, or export those columns too."
        )
    if settings.protein_groups and not (form and form.takes_protein_groups):
        raise InputError(f"{table.path}: this is {kind}, but --protein-groups is for MaxQuant's tables. Drop it.")


def _unknown(table: Table, matches: list[Match]) -> InputError:
    def distance(match: Match) -> tuple[float, int]:
        return len(match.lacking) / len(match.format.needs), -sum(bool(table.find(own)) for own in match.format.marks)

    nearest = min((match for match in matches if match.lacking), key=distance, default=None)
    if nearest and distance(nearest)[0] <= 0.5:
        cause = f"the nearest format is {nearest.format.kind}, but this lacks {listing(nearest.lacking)}"
    else:
        lacking = [name for name in ("protein", "ion") if not table.find(name)]
        cause = f"an ion table needs the columns 'protein', 'ion', but this lacks {listing(lacking)}"
    return InputError(
        f"{table.path}: {cause}. It has {table.shown_columns()}. If its rows are proteins, give the tool's table of "
        "precursors or peptides. Or else add them, or name others with --columns protein=… ion=… sample=… intensity=…"
    )


def _generic_long(table: Table) -> Layout | None:
    found = [table.find("protein"), table.find("ion"), table.first("sample", "run")]
    columns = [column for column in (*found, table.find("intensity")) if column]
    if len(columns) < 4:
        return None
    for column in columns:
        if len(alike := [name for name in table.columns if name.lower() == column.lower()]) > 1:
            raise InputError(f"{table.path}: the columns {listing(alike)} differ only in case. Keep one.")
    protein, ion, sample, intensity = columns
    return Layout("a generic long ion table", protein, ion, sample, [intensity], [])


def _generic_wide(table: Table) -> Layout:
    path = table.path
    protein, ion = table.require("an ion table", "protein", "ion")
    samples = [name for name in table.columns if name not in (protein, ion)]
    if not samples:
        raise InputError(f"{path}: there is no sample column. Add one column of intensities per sample.")
    if "" in samples:
        raise InputError(f"{path}: column {table.places[''] + 1} has no name. Name it or remove it.")
    refuse_key_names(path, samples)
    return Layout("a generic ion table", protein, ion, None, samples, _odd_samples(table, samples))


def _odd_samples(table: Table, samples: list[str]) -> list[str]:
    odd = [name for name in samples if name.lower() in _UNLIKELY_SAMPLES]
    return [f"{table.path}: every further column is a sample, {listing(odd)} too. Remove any that is not."] * bool(odd)
