"""Which column of an ion table holds what."""

import re
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from iontrace.columns import parse_columns
from iontrace.errors import InputError, listing
from iontrace.io.design.design import refuse_key_names
from iontrace.io.files import run_name
from iontrace.io.ions import notes
from iontrace.io.ions.column_meanings import is_among, meaning_of, meaningfully_named
from iontrace.io.ions.formats import FORMATS, MAPPED, MAPPED_WIDE
from iontrace.io.ions.group_means import find_group_means
from iontrace.io.ions.roles import CHANNEL_MARK, ION_PARTS, ROLES, IonFormat, RepeatRule
from iontrace.io.ions.sample_columns import (
    columns_like,
    first_values,
    odd_samples,
    samples_like,
    sort_further_columns,
    summary_columns,
)
from iontrace.io.tables.sheets import open_only_fitting
from iontrace.io.tables.table import Table, loose_name
from iontrace.notes import Note
from iontrace.settings import TableSettings

#: A column of these meanings changes which rows count, or what they are of. It is used, or else named.
_NEVER_SILENT = ("decoy", "target", "contaminant", "q_value", "probability", "charge", "channel", "channel_intensity")


class Match(NamedTuple):
    """A format, as one table has it."""

    format: IonFormat
    #: The column of each role, except for the roles that the fields below hold.
    roles: dict[str, str]
    #: Each column of intensities, with the sample, channel or fragment that it is of.
    values: dict[str, str]
    #: For each role of ``IonFormat.beside``, the column that goes with each column of intensities.
    beside: dict[str, dict[str, str]]
    #: The format's ``q_values`` that the table has.
    q_values: list[list[str]]
    #: The columns that the format needs and the table lacks.
    lacking: list[str]
    #: What ``--columns`` gave.
    given: dict[str, str]
    settings: TableSettings
    #: The columns of ``values`` are all that have no other role.
    takes_every_column: bool


class Layout(NamedTuple):
    kind: str
    protein: str
    ion: str
    #: None in a wide table, where the columns of ``intensities`` are the samples.
    sample: str | None
    intensities: list[str]
    warnings: list[Note]
    #: None for a generic table, whose names and rows are taken as they are.
    match: Match | None = None
    repeats: RepeatRule = "largest"
    #: Of a wide table: further columns that are no samples, since their first rows hold text.
    text_columns: Sequence[str] = ()
    #: Of a wide table: those that are no samples, since their names and values are those of flags or the like.
    evident_columns: Sequence[str] = ()
    #: The q-values that the tool's rules have no use for.
    spare_q_values: Sequence[str] = ()

    @property
    def quantities(self) -> list[str]:
        """All columns that intensities come from."""
        roles = self.match.roles if self.match else {}
        columns = list(self.intensities or [roles["intensity"]])
        if "ms1" in roles:
            columns.append(roles["ms1"])
        return columns

    @property
    def used(self) -> set[str]:
        """The columns that names and intensities come from."""
        roles = self.match.roles.values() if self.match else filter(None, [self.protein, self.ion, self.sample])
        return {*roles, *self.intensities}

    def described(self, n_rows: int) -> Note:
        if self.match is None:
            return notes.generic_ion_table(kind=self.kind, n_rows=n_rows)
        intensities = self.intensities or [self.match.roles["intensity"]]
        return notes.foreign_ion_table(
            kind=self.kind,
            n_rows=n_rows,
            first_intensity_column=intensities[0],
            n_intensity_columns=len(intensities),
            ms1_column=self.match.roles.get("ms1"),
            protein_column=self.protein,
            sample_column=self.sample,
            unused_q_value_columns=self.spare_q_values,
        )

    def sample_names(self, written: Sequence[str]) -> list[str]:
        """Tools name a sample by its file. Folder and extension go, unless two would then be alike."""
        if self.match is None:
            return list(written)
        parts = [(name if self.sample else self.match.values[name]).partition(CHANNEL_MARK) for name in written]
        short = [_with_channel(_shortened(run), channel) for run, _, channel in parts]
        whole = [_with_channel(run, channel) for run, _, channel in parts]
        return next(names for names in (short, whole, list(written)) if len(set(names)) == len(names))


def _with_channel(run: str, channel: str) -> str:
    return f"{run}_{channel}" if channel else run


def _shortened(name: str) -> str:
    """A slash alone makes no path: a condition may be ``n/a``."""
    short = run_name(name.removesuffix(".dia"))
    return name if name.endswith(short) and not re.search(r"^[/~.]|^\w:/|\\", name) else short


def open_ion_table(path: Path, settings: TableSettings) -> tuple[Table, Layout]:
    parse_columns(settings.columns, ROLES)  # raises here, so that a fault in --columns is not blamed on a sheet
    table = open_only_fitting(path, lambda sheet: find_layout(sheet, settings), settings.sheet)
    return table, find_layout(table, settings)


def find_layout(table: Table, settings: TableSettings) -> Layout:
    given = parse_columns(settings.columns, ROLES)
    if not given and table.find("protein") and table.find("ion"):
        _refuse_options(table, settings, None)
        layout = _generic_long(table) or _generic_wide(table)
    else:
        match = _best_match(table, given, settings)
        _refuse_options(table, settings, match.format)
        layout = _foreign(table, match)
    if settings.max_channel_q is not None and not (layout.match and "channel_q_value" in layout.match.roles):
        layout.warnings.append(notes.no_channel_q_values().about_file(table.path))
    return _naming_unused(table, layout)


def _best_match(table: Table, given: dict[str, str], settings: TableSettings) -> Match:
    for role, name in given.items():
        if "*" not in name and not table.find(name):
            raise InputError(
                f"{table.path}: --columns gives {name!r} for {role}, but there is no such column. "
                f"It has {table.shown_columns(12)}."
            )
    marked = [form for form in FORMATS if _count_marks(table, form) and not table.first(*form.unless)]
    formats = marked
    if given:
        # `--columns` can make any table complete, so what it gives is no evidence of a tool.
        complete = {form.kind for form in marked if not _match(table, form, {}, settings).lacking}
        marked = [form for form in marked if form.kind in complete or _count_marks(table, form) > 1]
        formats = [*sorted(marked, key=lambda form: form.kind not in complete), MAPPED, MAPPED_WIDE]
    matches = [_match(table, form, given, settings) for form in formats if _suits(form, given)]
    whole = [match for match in matches if not match.lacking]
    if marked and whole and not whole[0].format.marks and not {"sample", "intensity"} & given.keys():
        whole = []  # a tool's further columns are no samples
    if not whole:
        raise _unknown(table, matches)
    return next((match for match in whole if match.format.quantity == settings.quantity), whole[0])


def _count_marks(table: Table, form: IonFormat) -> int:
    return sum(bool(columns_like(table, mark) if "*" in mark else table.find(mark)) for mark in form.marks)


def _suits(form: IonFormat, given: dict[str, str]) -> bool:
    """Whether the format is long or wide, if ``--columns`` says which the table is."""
    has_pattern = "*" in given.get("intensity", "")
    if "sample" in form.needs:
        return not has_pattern
    return not {"sample", "channel"} & given.keys() and (has_pattern or "intensity" not in given)


def _match(table: Table, form: IonFormat, given: dict[str, str], settings: TableSettings) -> Match:
    wanted = {**form.needs, **form.may_have}
    needed = list(form.needs)
    if form.fractions and all(map(table.find, form.fractions)):
        wanted["sample"] = form.fractions[1:]
    if form.bare_charge and not {"ion", "charge"} & given.keys():
        sequence = table.find(form.bare_charge[0])
        if sequence and table.first(*wanted["ion"]) == sequence:
            wanted["bare_charge"] = form.bare_charge[1:]
            needed.append("bare_charge")
    if form.keeps_given_ion and "ion" in given:
        wanted = {role: names for role, names in wanted.items() if role not in ION_PARTS}
        needed = [role for role in needed if role not in ION_PARTS]
    wanted |= {role: (name,) for role, name in given.items()}

    roles: dict[str, str] = {}
    values: dict[str, str] = {}
    takes_every_column = False
    for role, names in sorted(wanted.items(), key=lambda entry: "*" in entry[1]):
        for name in names:
            if "*" in name:
                takes_every_column = name == "*"
                taken = {*roles.values(), *map(table.find, form.annotations)} if takes_every_column else set()
                values = samples_like(table, name, taken, form)
            elif column := table.find(name):
                roles[role] = column
            if role in roles or ("*" in name and values):
                break
    if "intensity" not in given:
        for pattern in form.channels:
            found = {name: re.fullmatch(pattern, name, re.IGNORECASE) for name in table.columns}
            values = values or {name: match[1] for name, match in found.items() if match}
    if form.channel_first:
        split = {name: re.fullmatch(form.channel_first, name, re.IGNORECASE) for name in values}
        values = {name: f"{parts[2]}{CHANNEL_MARK}{parts[1]}" for name, parts in split.items() if parts} or values
    if "ion" in roles and "charge" not in given and roles["ion"] in map(table.find, wanted.get("charge", ())):
        roles["charge"] = roles["ion"]  # the ion's name ends with its charge

    found_roles = set(roles)
    if values:
        found_roles |= {"intensity", "fragments"}
    beside = {}
    if "sample" not in form.needs:
        for role, patterns in form.beside.items():
            of_sample = {sample: name for pattern in patterns for name, sample in columns_like(table, pattern).items()}
            beside[role] = {name: of_sample[sample] for name, sample in values.items() if sample in of_sample}
    q_values = [[roles["q_value"]]] if "q_value" in roles else [table.find_all(*names) for names in form.q_values]
    return Match(
        format=form,
        roles=roles,
        values=values,
        beside=beside,
        q_values=[columns for columns in q_values if columns],
        lacking=[wanted[role][0] for role in needed if role not in found_roles],
        given=given,
        settings=settings,
        takes_every_column=takes_every_column,
    )


def _foreign(table: Table, match: Match) -> Layout:
    roles = match.roles
    form = match.format
    layout = Layout(
        kind=form.kind,
        protein=roles["protein"],
        ion=roles["ion"],
        sample=roles["sample"] if "sample" in form.needs else None,
        intensities=[roles["fragments"]] if "fragments" in roles else list(match.values),
        warnings=[],
        match=match,
        repeats="largest" if table.first(*form.peak_columns) else form.repeats,
    )
    if layout.sample:
        return layout

    if match.takes_every_column:
        layout = _without_other_columns(table, layout)
    values = {column: match.values[column] for column in layout.intensities}
    if "intensity" in match.given or form.samples_between or not form.marks:
        summaries = summary_columns(table, values, form)
        values = {column: sample for column, sample in values.items() if column not in summaries}
        means = find_group_means(
            values,
            partial(first_values, table),
            means_follow=bool(form.samples_between),
            takes_any=match.takes_every_column,
        )
        values = {column: sample for column, sample in values.items() if column not in means.certain}
        if summaries := summaries + means.certain:
            layout.warnings.append(notes.dropped_mean_columns(columns=summaries).about_file(table.path))
        layout.warnings.extend(_kept_means(table, means.suspected))
    elif match.takes_every_column:
        layout.warnings.extend(_means_among(table, values))
    beside = {
        role: {name: columns[name] for name in values if name in columns} for role, columns in match.beside.items()
    }
    layout = layout._replace(intensities=list(values), match=match._replace(values=values, beside=beside))
    names = layout.sample_names(layout.intensities)
    refuse_key_names(table.path, names)
    layout.warnings.extend(odd_samples(table, dict(zip(values, names, strict=True)), match.takes_every_column))
    return layout


def _means_among(table: Table, samples: Mapping[str, str]) -> list[Note]:
    """A warning of columns that are the means of others, for a table in which every further column is a sample."""
    means = find_group_means(samples, partial(first_values, table), means_follow=False, takes_any=True)
    return _kept_means(table, [*means.certain, *means.suspected])


def _kept_means(table: Table, columns: Sequence[str]) -> list[Note]:
    return [notes.suspected_mean_columns(columns=columns).about_file(table.path)] if columns else []


def _without_other_columns(table: Table, layout: Layout) -> Layout:
    """For a wide table whose ``intensities`` are all its further columns."""
    samples, text, evident = sort_further_columns(table, layout.intensities)
    if not samples:
        holding = f", as {listing(text)} holds text" if text else ""
        raise InputError(f"{table.path}: there is no sample column{holding}. Add one column of intensities per sample.")
    if text:
        layout.warnings.append(notes.unused_text_columns(columns=text).about_file(table.path))
    return layout._replace(intensities=samples, text_columns=text, evident_columns=evident)


def _naming_unused(table: Table, layout: Layout) -> Layout:
    """The layout, with a warning for the columns that have an evident meaning and are not used."""
    match = layout.match
    used = layout.used
    spare: list[str] = []
    if match:
        form = match.format
        used.update(name for names in match.q_values for name in names)
        used.update(name for columns in match.beside.values() for name in columns.values())
        used.update(filter(None, (table.first(*rule.column) for rule in form.left_out)))
        spare = [*form.spare, *form.may_differ, *(name for names in form.q_values for name in names)]
    unused = _evident_columns(table, used)
    if layout.sample and match and match.values:  # the channels have a column each
        unused = {name: meaning for name, meaning in unused.items() if not meaning.startswith("channel")}
    if match and "ion" in match.given:  # the tool's own column may have held the charge
        spare = [name for name in spare if meaning_of(name) != "charge" or name in match.format.may_differ]
    spare_q_values = [name for name, meaning in unused.items() if meaning == "q_value" and is_among(name, spare)]

    if match and (match.format.marks or match.q_values):  # other rules decide which rows count
        unused = {name: meaning for name, meaning in unused.items() if meaning != "probability"}
    unused = {name: meaning for name, meaning in unused.items() if not is_among(name, spare)}

    for meaning in _NEVER_SILENT:
        if names := [name for name in unused if unused[name] == meaning]:
            warning = notes.unused_ion_columns(
                columns=names,
                meaning=meaning,
                can_be_mapped=meaning in ROLES and bool(layout.sample or meaning != "channel"),
                may_be_sample=any(name in layout.evident_columns for name in names),
            )
            layout.warnings.append(warning.about_file(table.path))
    if names := [name for name in layout.evident_columns if name not in {*unused, *used} and not is_among(name, spare)]:
        warning = notes.unused_ion_columns(columns=names, meaning=None, can_be_mapped=False, may_be_sample=True)
        layout.warnings.append(warning.about_file(table.path))
    return layout._replace(spare_q_values=spare_q_values)


def _evident_columns(table: Table, used: Collection[str]) -> dict[str, str]:
    """The unused columns whose meaning is one of ``_NEVER_SILENT``, each with that meaning."""
    others = meaningfully_named([name for name in table.columns if name not in used])
    alike = set(map(loose_name, used)) if others else set()
    meanings = {name: meaning_of(name) for name in others if loose_name(name) not in alike}
    return {name: meaning for name, meaning in meanings.items() if meaning and meaning in _NEVER_SILENT}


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
        return len(match.lacking) / len(match.format.needs), -_count_marks(table, match.format)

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
    return Layout(
        kind="a generic long ion table", protein=protein, ion=ion, sample=sample, intensities=[intensity], warnings=[]
    )


def _generic_wide(table: Table) -> Layout:
    protein, ion = table.require("an ion table", "protein", "ion")
    further = [name for name in table.columns if name not in (protein, ion)]
    if "" in further:
        raise InputError(f"{table.path}: column {table.places[''] + 1} has no name. Name it or remove it.")
    refuse_key_names(table.path, further)
    layout = Layout(kind="a generic ion table", protein=protein, ion=ion, sample=None, intensities=further, warnings=[])
    layout = _without_other_columns(table, layout)
    samples = {name: name for name in layout.intensities}
    layout.warnings.extend(odd_samples(table, samples, checks_values=True) + _means_among(table, samples))
    return layout
