"""The rows of another tool's ion table: filtered by its conventions, and named as a generic table's would be."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import polars as pl
from numpy.typing import NDArray

from iontrace.io.decoy_names import is_decoy_name
from iontrace.io.ions import notes
from iontrace.io.ions.channels import ChannelPlan, Channels
from iontrace.io.ions.layout import Layout, Match
from iontrace.io.ions.pooled_samples import PooledSamples, SampleValues
from iontrace.io.ions.protein_groups import read_protein_groups
from iontrace.io.ions.roles import CHANNEL_MARK, FRAGMENT_PARTS, ION_PARTS, TRUE, Caveat, Rule
from iontrace.io.ions.rows import NEEDS_ION, Names, RowReader, Rows, refuse_intensities
from iontrace.io.tables.table import Float, Piece, Table, parse_numbers
from iontrace.notes import Note

Result = TypeVar("Result")
_RowTest = TypeVar("_RowTest", Rule, Caveat)
#: An expression for each column of a piece, or for each role.
_Expressions = dict[str, pl.Expr]

_CONTAMINANT = r"(?i)^\s*(\w\w\|)?(con__|cont_|contam(inant)?[_|]|crap-|#CONTAM#)"
_AS_CONTAMINANT = "contaminant (--keep-contaminants)"
_MOST_NAMED_GROUPS = 10


class _QValueLimit(NamedTuple):
    #: Of these, a row's first value above 0 counts.
    columns: list[str]
    #: Those that no earlier limit has tested. The summary names only these.
    new_columns: list[str]
    limit: float
    option: str


class _Judged(NamedTuple):
    """A piece's rows, each with its protein and with any reason to leave it out."""

    frame: pl.DataFrame
    columns: _Expressions
    roles: _Expressions
    #: As ``_proteins`` gives them.
    proteins: pl.DataFrame
    #: The first reason to leave the row out.
    reason: pl.Series


class _Tally(NamedTuple):
    n_rows: int
    #: By reason.
    rows_left_out: dict[str, int]
    #: By the role of the columns that speak against them.
    values_left_out: dict[str, int]
    rows_warned_of: dict[Caveat, int]
    mixed_groups: list[str]
    of_samples: SampleValues


def row_reader(table: Table, layout: Layout) -> "RowReader | ForeignRows":
    return ForeignRows(table, layout, ChannelPlan()) if layout.match else RowReader(table, layout)


class ForeignRows:
    """Reads like a ``RowReader``. The counts are complete once all pieces have been taken."""

    def __init__(self, table: Table, layout: Layout, plan: ChannelPlan) -> None:
        assert layout.match
        match = layout.match
        form = match.format
        roles = match.roles
        self._table = table
        self._match = match
        self._is_long = layout.sample is not None
        self.channels = Channels(table, match, plan)

        left_out = [rule for rule in form.left_out if not (rule.is_spare and match.q_values)]
        # Rows that are told apart by their channel need not be left out for it.
        self._rules = [rule for rule in self._applying(left_out) if rule.column[0] != roles.get("channel")]
        self._caveats = self._applying(form.warned_of)
        self._refusals = self._applying(form.refused)
        self._q_value_limits = _q_value_limits(match)
        groups = match.settings.protein_groups
        self._groups = read_protein_groups(Path(groups)) if groups else None

        self._pooled = PooledSamples(table, layout)

        self._values = list(match.values) or ([roles["intensity"]] if "intensity" in roles else [])
        self._intensities = list(self._values)
        if ms1 := roles.get("ms1"):
            self._intensities.append(ms1)
        q_values = [column for columns in match.q_values for column in columns]
        q_values += match.beside.get("q_value", {}).values()
        if channel_q_value := roles.get("channel_q_value"):
            q_values.append(channel_q_value)
        self._numbers: dict[str, Float] = dict.fromkeys(self._intensities + q_values, pl.Float32)
        flags = [rule.column[0] for rule in self._rules + self._caveats + self._refusals]
        flags += [column for columns in match.beside.values() for column in columns.values()]
        names = [*self.channels.columns, *self._pooled.columns]
        self._columns = list(dict.fromkeys([*roles.values(), *self._numbers, *flags, *names]))

        self.n_rows = 0
        self._rows_left_out = Counter[str]()
        self._values_left_out = Counter[str]()
        self._rows_warned_of = Counter[Caveat]()
        self._mixed_groups = set[str]()

    def left_out(self, file: Path | None) -> list[Note]:
        """Lines for a summary. With a ``file``, they are worded as warnings about it."""
        lines = []
        for reason, n_rows in sorted(self._rows_left_out.items()):
            if test := self._q_value_limits.get(reason):
                line = notes.ion_rows_above_q_value(
                    n_rows=n_rows, columns=test.new_columns, limit=test.limit, option=test.option, file=file
                )
            else:
                line = notes.filtered_ion_rows(n_rows=n_rows, reason=reason, file=file)
            lines.append(line)
        for role, n_values in sorted(self._values_left_out.items()):
            if not n_values:
                continue
            if role == "q_value":
                line = notes.intensities_above_q_value(n_values=n_values, max_q=self._match.settings.max_q, file=file)
            else:
                line = notes.flagged_intensities(n_values=n_values, flag=role, file=file)
            lines.append(line)
        return lines

    def warnings(self) -> list[Note]:
        lines = [caveat.warning(n_rows) for caveat, n_rows in self._rows_warned_of.items() if n_rows]
        if self._mixed_groups:
            # Groups that a real protein leads come first, as the user is likeliest to miss them.
            groups = sorted(self._mixed_groups, key=lambda group: (bool(re.match(_CONTAMINANT, group)), group))
            lines.append(notes.mixed_contaminant_groups(n_groups=len(groups), first_groups=groups[:_MOST_NAMED_GROUPS]))
        n_left_out = self._rows_left_out.total()
        if 2 * n_left_out > self.n_rows:
            lines.append(notes.most_ion_rows_left_out(n_left_out=n_left_out, n_rows=self.n_rows))
        return [line.about_file(self._table.path) for line in lines]

    def map(self, function: Callable[[Rows], Result], piece_bytes: int, workers: int) -> Iterator[Result]:
        def read(piece: Piece) -> tuple[_Tally, Result]:
            judged = self._judge(piece)
            rows = self._rows(judged, piece.progress)
            values_left_out = self._blank_doubtful(judged, rows.intensity)
            return self._tally(judged, values_left_out), function(rows)

        pieces = self._table.pieces(piece_bytes, len(self._columns))
        for tally, result in self._table.map(read, lambda pair: pair[0].n_rows, pieces, workers):
            self._pooled.check(tally.of_samples)
            self.n_rows += tally.n_rows
            self._rows_left_out.update(tally.rows_left_out)
            self._values_left_out.update(tally.values_left_out)
            self._rows_warned_of.update(tally.rows_warned_of)
            self._mixed_groups.update(tally.mixed_groups)
            yield result

    def named_rows(self, piece: Piece, further: Sequence[str]) -> pl.DataFrame:
        """As ``RowReader.named_rows``, for the rows that count."""
        judged = self._judge(piece, further)
        names = self._names(judged) | {str(place): judged.columns[name] for place, name in enumerate(further)}
        rows = pl.concat(self._cells(judged, names)) if self._is_long else judged.frame.select(**names)
        return rows.filter("is_kept")

    def _applying(self, rules: Sequence[_RowTest]) -> list[_RowTest]:
        """The rules whose column the table has, each with that column's name as the table spells it."""
        return [rule._replace(column=(name,)) for rule in rules if (name := self._table.first(*rule.column))]

    def _check(self, frame: pl.DataFrame) -> None:
        for role, expected in ("ion", NEEDS_ION), ("sample", "Every row needs a sample name."):
            if column := self._match.roles.get(role):
                self._table.refuse(frame[column], frame[column].is_null(), expected)
        for rule in self._refusals:
            cells = frame[rule.column[0]]
            self._table.refuse(cells, cells.str.contains(rule.pattern), rule.reason)
        if self._intensities:
            values = np.stack([frame[name].to_numpy() for name in self._intensities], axis=1)
            refuse_intensities(self._table, self._intensities, values)

    def _judge(self, piece: Piece, further: Sequence[str] = ()) -> _Judged:
        frame = self._table.read_piece(piece, self._numbers, [*self._columns, *further])
        # By place, since a name such as '^a$' would be taken for a pattern.
        columns = {name: pl.nth(place) for place, name in enumerate(frame.columns)}
        self._check(frame)
        roles = self.channels.roles(frame, columns)
        written = frame[self._match.roles["protein"]]
        proteins = self._proteins(written)

        def flagged(role: str) -> pl.Expr:
            by_name = pl.lit(proteins[role].fill_null(False))
            return by_name | roles[role].str.contains(TRUE).fill_null(False) if role in roles else by_name

        tests = {"decoy": flagged("decoy")}
        if not self._match.settings.keep_contaminants:
            tests[_AS_CONTAMINANT] = flagged("contaminant")
        tests |= self._q_value_tests(columns)
        tests |= {rule.reason: _holds(rule, columns) for rule in self._rules}
        tests["no protein"] = pl.lit(written.is_null())
        if self.channels.plan.mixed_runs:
            tests["of no channel"] = pl.lit(self.channels.lacks_channel(frame, roles))
        if self._groups is not None:
            tests["in no group of --protein-groups"] = pl.lit(proteins["protein"].is_null())
            tests["its group was only identified by a site"] = pl.lit(proteins["is_by_site"])
        reasons = pl.Enum(list({_AS_CONTAMINANT, *tests}))
        reason = pl.coalesce(pl.when(test).then(pl.lit(text, reasons)) for text, test in tests.items())
        first_reason = frame.select(reason=reason).to_series()
        return _Judged(frame=frame, columns=columns, roles=roles, proteins=proteins, reason=first_reason)

    def _proteins(self, written: pl.Series) -> pl.DataFrame:
        """For each row: its ``protein``, and what the names of the group's members say."""
        form = self._match.format
        member = pl.element()
        if form.protein_member and "protein" not in self._match.given:
            members = pl.col("written").str.extract_all(form.protein_member).list.eval(member.str.strip_chars(";> "))
        else:
            members = pl.col("written").str.split(form.protein_separator).list.eval(member.str.strip_chars())
        rows = written.to_frame("written")
        proteins = rows.unique().select(
            "written",
            first=members.list.first(),
            # A tool that separates the members by commas lists them in no fixed order.
            protein=(members if form.protein_separator == ";" else members.list.sort()).list.join(";"),
            decoy=members.list.eval(is_decoy_name(member.str.strip_chars(), None)).list.all(),
            contaminant=members.list.eval(member.str.contains(_CONTAMINANT)).list.any(),
        )
        if self._groups is not None:
            proteins = proteins.join(self._groups, left_on="first", right_on="member", how="left").with_columns(
                protein="group", **{flag: pl.col(flag) | pl.col(f"is_{flag}") for flag in ("decoy", "contaminant")}
            )
        return rows.join(proteins, on="written", how="left", maintain_order="left")

    def _q_value_tests(self, columns: _Expressions) -> _Expressions:
        """For each reason, whether a row is above that limit."""
        tests = {}
        for reason, test in self._q_value_limits.items():
            above_zero = [pl.when(columns[name] > 0).then(columns[name]) for name in test.columns]
            tests[reason] = pl.coalesce(above_zero).fill_nan(None) > pl.lit(test.limit, pl.Float32)
        return tests

    def _tally(self, judged: _Judged, values_left_out: dict[str, int]) -> _Tally:
        frame = judged.frame
        contaminants = judged.proteins["protein"].filter(judged.reason == _AS_CONTAMINANT).drop_nulls().unique()
        is_pure = contaminants.str.split(";").list.eval(pl.element().str.contains(_CONTAMINANT)).list.all()
        return _Tally(
            n_rows=frame.height,
            rows_left_out=dict(judged.reason.drop_nulls().value_counts().iter_rows()),
            values_left_out=values_left_out,
            rows_warned_of={rule: frame.select(_holds(rule, judged.columns).sum()).item() for rule in self._caveats},
            mixed_groups=contaminants.filter(~is_pure).to_list(),
            of_samples=self._values_of_samples(judged),
        )

    def _values_of_samples(self, judged: _Judged) -> SampleValues:
        if not self._pooled.columns:
            return {}
        names = self._names(judged)
        return self._pooled.values(judged.frame, pl.when(names["is_kept"]).then(names["sample"]), judged.columns)

    def _blank_doubtful(self, judged: _Judged, intensity: NDArray[np.float32]) -> dict[str, int]:
        """Blank each value of a wide table that its sample's q-value or flag speaks against. Counts them by role."""
        counts = {}
        for role, columns in self._match.beside.items():
            if not columns:
                continue
            places = [place for place, name in enumerate(self._values) if name in columns]
            cells = pl.DataFrame([judged.frame[name] for name in columns.values()]).filter(judged.reason.is_null())
            if role == "q_value":
                is_doubtful = cells.to_numpy() > np.float32(self._match.settings.max_q)
            else:
                is_doubtful = cells.select(pl.all().str.contains(TRUE).fill_null(False)).to_numpy()
            values = intensity[:, places]
            counts[role] = int((is_doubtful & (values > 0)).sum())
            intensity[:, places] = np.where(is_doubtful, np.nan, values)
        return counts

    def _names(self, judged: _Judged) -> _Expressions:
        """``protein``, ``ion``, ``is_kept``, and in a long table ``sample``."""
        roles = judged.roles
        names = {
            "protein": pl.lit(judged.proteins["protein"]),
            "ion": self._ion_name(roles),
            "is_kept": pl.lit(judged.reason.is_null()),
        }
        if self._is_long:
            channel = roles.get("channel", pl.lit(None))
            names["sample"] = pl.concat_str(roles["sample"], channel, separator=CHANNEL_MARK, ignore_nulls=True)
        return names

    def _rows(self, judged: _Judged, progress: float) -> Rows:
        frame = judged.frame
        names = self._names(judged)
        if not self._is_long:
            ions = frame.select(**names).filter("is_kept").drop("is_kept")
            intensity = np.stack([frame[name].to_numpy() for name in self._values], axis=1)
            is_kept = judged.reason.is_null().to_numpy()
            ion_names = Names(ions, np.arange(ions.height, dtype=np.uint32))
            return Rows(ions=ion_names, samples=None, intensity=intensity[is_kept], progress=progress)

        cells = pl.concat(self._cells(judged, names))
        # A sample keeps its place, even if all its rows are left out.
        samples = self.channels.keep_samples(cells["sample"].unique().sort())
        cells = cells.filter("is_kept")
        return Rows(
            ions=Names(cells.select("protein", "ion"), np.arange(cells.height, dtype=np.uint32)),
            samples=Names(samples.to_frame(), samples.search_sorted(cells["sample"]).to_numpy().astype(np.uint32)),
            intensity=np.array(cells["intensity"].to_numpy(), np.float32)[:, None],
            progress=progress,
        )

    def _cells(self, judged: _Judged, names: _Expressions) -> Iterator[pl.DataFrame]:
        """A frame of names and ``intensity`` for each channel or ion that a row of a long table holds."""
        frame = judged.frame
        roles = judged.roles
        match = self._match
        ion = names["ion"]
        sample = names["sample"]
        if "fragments" in match.roles:
            listed = frame[match.roles["fragments"]].str.strip_chars_end(";").str.split(";")
            for place in range(listed.list.len().max() or 0):  # type: ignore[arg-type]
                text = listed.list.get(place, null_on_oob=True)
                numbers, bad = parse_numbers(text.str.replace(",", ".", literal=True), pl.Float32)
                self._table.refuse_text(text, bad)
                refuse_intensities(self._table, [text.name], numbers.to_numpy()[:, None])
                cells = frame.select(**names | {"ion": ion + f" fragment {place + 1}"}, intensity=numbers)
                yield cells.filter(text.is_not_null())
        for name in self._values:
            of_column = {}
            if "fragments" in match.format.needs:
                of_column["ion"] = ion + f" fragment {int(match.values[name]) + 1}"
            elif match.values:
                of_column["sample"] = sample + CHANNEL_MARK + match.values[name]
            yield frame.select(**names | of_column, intensity=judged.columns[name])
        if "ms1" in roles:
            precursor = self._ion_name({role: part for role, part in roles.items() if role not in FRAGMENT_PARTS})
            yield frame.select(**names | {"ion": precursor + " MS1"}, intensity=roles["ms1"])
        elif not self._values:  # so that a piece without any fragment still has its samples
            yield frame.select(**names | {"is_kept": pl.lit(False)}, intensity=pl.lit(None, pl.Float32))

    def _ion_name(self, roles: _Expressions) -> pl.Expr:
        parts = [roles["ion"]]
        column_of = self._match.roles
        for role, (mark, empty_values) in ION_PARTS.items():
            if role in roles and column_of[role] != column_of["ion"]:
                # A whole number may have been saved as 2.0, and Spectronaut's precursor ends with its charge.
                text = roles[role].str.replace(r"^(-?\d+)[.,]0+$|^_.*_\.(\d+)$", "${1}${2}")
                parts.append(pl.when(~text.is_in(list(empty_values))).then(mark + text))
        return pl.concat_str(parts, ignore_nulls=True)


def _q_value_limits(match: Match) -> dict[str, _QValueLimit]:
    """By the reason that a row above the limit is left out for."""
    settings = match.settings
    wanted = [(columns, settings.max_q, "--max-q") for columns in match.q_values]
    if channel_q_value := match.roles.get("channel_q_value"):
        wanted.append(([channel_q_value], settings.channel_q_limit, "--max-channel-q"))
    limits = {}
    tested = set[str]()
    for columns, limit, option in wanted:
        if new_columns := [name for name in columns if name not in tested]:
            limits[notes.above_limit(new_columns, limit, option)] = _QValueLimit(columns, new_columns, limit, option)
            tested.update(columns)
    return limits


def _holds(rule: Rule | Caveat, columns: _Expressions) -> pl.Expr:
    return columns[rule.column[0]].str.contains(rule.pattern)
