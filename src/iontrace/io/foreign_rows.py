"""The rows of another tool's ion table: filtered by its conventions, and named as a generic table's would be."""

from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import numpy as np
import polars as pl
from numpy.typing import NDArray

from iontrace.errors import InputError, counted, listing
from iontrace.io.fasta import DECOY_PREFIXES
from iontrace.io.ion_formats import FRAGMENT_PARTS, ION_PARTS, TRUE, Rule
from iontrace.io.ion_layout import CHANNEL_MARK, Layout
from iontrace.io.ion_rows import NEEDS_ION, Names, RowReader, Rows, refuse_intensities
from iontrace.io.protein_groups import read_protein_groups
from iontrace.io.table import Float, Piece, Table, parse_numbers

Result = TypeVar("Result")
#: What is left out, which is a row or a value, and why.
_Reason = tuple[str, str]

_DECOY = rf"(?i)^\s*({'|'.join(DECOY_PREFIXES)})"
_CONTAMINANT = r"(?i)^\s*(\w\w\|)?(con__|cont_|contam(inant)?[_|]|crap-)"


def row_reader(table: Table, layout: Layout) -> "RowReader | ForeignRows":
    return ForeignRows(table, layout) if layout.match else RowReader(table, layout)


class ForeignRows:
    """Reads like a ``RowReader``. The counts are complete once all pieces have been taken."""

    def __init__(self, table: Table, layout: Layout, needs_channel: bool = False) -> None:
        """With ``needs_channel``, rows that name none are left out."""
        assert layout.match
        self._needs_channel, self._has_channel = needs_channel, set[bool]()
        self._table, self._is_long, self._match = table, layout.sample is not None, layout.match
        form, roles, values, beside, _, settings = layout.match
        q_values = [[roles["q_value"]]] if "q_value" in roles else [self._found(*own) for own in form.q_values]
        self._q_values = [columns for columns in q_values if columns]
        left_out = [rule for rule in form.left_out if not (rule.is_spare and self._q_values)]
        self._rules, self._caveats, self._refusals = (
            [rule._replace(column=own) for rule in rules if (own := self._found(*rule.column))]
            for rules in (left_out, form.warned_of, form.refused)
        )
        telling = {table.find(name): own for name, own in form.telling.items() if own[0] in roles}
        self._telling = {name: own for name, own in telling.items() if name and name not in roles.values()}
        self._groups = read_protein_groups(Path(settings.protein_groups)) if settings.protein_groups else None
        self._values = list(values) or ([roles["intensity"]] if "intensity" in roles else [])
        self._intensities = [*self._values, *filter(None, [roles.get("ms1")])]
        self._numbers: dict[str, Float] = dict.fromkeys(self._intensities, pl.Float32)
        self._numbers |= {column: pl.Float32 for columns in self._q_values for column in columns}
        self._numbers |= dict.fromkeys(beside.get("q_value", {}).values(), pl.Float32)
        flags = [rule.column[0] for rule in self._rules + self._caveats + self._refusals]
        flags += [column for own in beside.values() for column in own.values()]
        self._columns = list(dict.fromkeys([*roles.values(), *self._numbers, *flags, *self._telling]))
        self.n_rows, self._left_out, self._warned = 0, Counter[_Reason](), Counter[str]()

    @property
    def lacks_some_channels(self) -> bool:
        """A peptide without a site for the label is of no channel. Its rows would make a sample of their own."""
        return len(self._has_channel) > 1

    @property
    def left_out(self) -> list[str]:
        return [f"{counted(count, noun)}: {why}" for (noun, why), count in sorted(self._left_out.items()) if count]

    @property
    def warnings(self) -> list[str]:
        lines = [f"{counted(n, 'row')} {reason}" for reason, n in self._warned.items() if n]
        if 2 * (n_lost := sum(n for (noun, _), n in self._left_out.items() if noun == "row")) > self.n_rows:
            lines.append(f"{n_lost / self.n_rows:.0%} of the rows were left out. Check that the reasons are meant")
        return [f"{self._table.path}: {line}." for line in lines]

    def map(self, function: Callable[[Rows], Result], piece_bytes: int, workers: int) -> Iterator[Result]:
        def read(piece: Piece) -> tuple[int, dict[_Reason, int], dict[str, int], dict[str, pl.DataFrame], Result]:
            frame = self._table.read_piece(piece, self._numbers, self._columns)
            # By place, since a name such as '^a$' would be taken for a pattern.
            columns = {name: pl.nth(place) for place, name in enumerate(frame.columns)}
            self._check(frame)
            protein, reason = self._judge(frame, columns)
            pairs = self._pairs(frame, columns, reason.is_null())
            left_out = {("row", why): count for why, count in reason.drop_nulls().value_counts().iter_rows()}
            warned = {own.reason: frame.select(_holds(own, columns).sum()).item() for own in self._caveats}
            rows = self._rows(frame, columns, protein, reason.is_null(), piece.progress)
            left_out |= self._blank_doubtful(frame, reason.is_null(), rows.intensity)
            return frame.height, left_out, warned, pairs, function(rows)

        pieces = self._table.pieces(piece_bytes, len(self._columns))
        seen: dict[str, pl.DataFrame] = {}
        for n_rows, left_out, warned, pairs, result in self._table.map(read, lambda own: own[0], pieces, workers):
            for name, own in pairs.items():
                seen[name] = pl.concat([seen.get(name, own), own]).unique()
                self._refuse_disagreement(name, seen[name])
            self.n_rows += n_rows
            self._left_out.update(left_out)
            self._warned.update(warned)
            yield result

    def _found(self, *names: str) -> tuple[str, ...]:
        return tuple(filter(None, map(self._table.find, names)))

    def _check(self, frame: pl.DataFrame) -> None:
        for role, expected in ("ion", NEEDS_ION), ("sample", "Every row needs a sample name."):
            if column := self._match.roles.get(role):
                self._table.refuse(frame[column], frame[column].is_null(), expected)
        for rule in self._refusals:
            self._table.refuse(cells := frame[rule.column[0]], cells.str.contains(rule.pattern), rule.reason)
        if self._intensities:
            values = np.stack([frame[name].to_numpy() for name in self._intensities], axis=1)
            refuse_intensities(self._table, self._intensities, values)

    def _pairs(self, frame: pl.DataFrame, columns: dict[str, pl.Expr], is_kept: pl.Series) -> dict[str, pl.DataFrame]:
        """For each telling column, its values for each ion or sample."""
        roles = {role: columns[name] for role, name in self._match.roles.items() if role not in FRAGMENT_PARTS}
        return {
            name: frame.select(key=self._ion_name(roles) if role == "ion" else roles[role], value=columns[name])
            .filter(is_kept)
            .drop_nulls()
            .unique()
            for name, (role, _) in self._telling.items()
        }

    def _refuse_disagreement(self, name: str, pairs: pl.DataFrame) -> None:
        if (clashes := pairs.filter(pl.col("key").is_duplicated()).sort("key", "value")).height:
            (role, remedy), values = self._telling[name], listing(clashes["value"].head(2))
            raise InputError(
                f"{self._table.path}: the {role} {clashes['key'][0]!r} has rows that differ in {name!r}: {values}. "
                f"They would be pooled. {remedy}"
            )

    def _judge(self, frame: pl.DataFrame, columns: dict[str, pl.Expr]) -> tuple[pl.Series, pl.Series]:
        """Each row's protein, and the first reason to leave the row out."""
        form, roles, settings = self._match.format, self._match.roles, self._match.settings
        written = frame[roles["protein"]].alias("written")
        members = pl.col("written").str.split(form.protein_separator).list.eval(pl.element().str.strip_chars())
        proteins = (
            written.unique()
            .to_frame()
            .select(
                "written",
                first=members.list.first(),
                # A tool that writes commas keeps no order either.
                protein=(members if form.protein_separator == ";" else members.list.sort()).list.join(";"),
                decoy=members.list.eval(pl.element().str.contains(_DECOY)).list.all(),
                contaminant=members.list.eval(pl.element().str.contains(_CONTAMINANT)).list.any(),
            )
        )
        if self._groups is not None:
            proteins = proteins.join(self._groups, left_on="first", right_on="member", how="left").with_columns(
                protein="group", **{flag: pl.col(flag) | pl.col(f"is_{flag}") for flag in ("decoy", "contaminant")}
            )
        own = written.to_frame().join(proteins, on="written", how="left", maintain_order="left")

        def flagged(role: str) -> pl.Expr:
            by_name = pl.lit(own[role].fill_null(False))
            return by_name | columns[roles[role]].str.contains(TRUE).fill_null(False) if role in roles else by_name

        tests = {"decoy": flagged("decoy")}
        if not settings.keep_contaminants:
            tests["contaminant (--keep-contaminants)"] = flagged("contaminant")
        for names in self._q_values:
            q_value = pl.coalesce(pl.when(columns[name] > 0).then(columns[name]) for name in names).fill_nan(None)
            tests[f"{' or '.join(names)} above {settings.max_q:g} (--max-q)"] = q_value > pl.lit(
                settings.max_q, pl.Float32
            )
        tests |= {rule.reason: _holds(rule, columns) for rule in self._rules}
        tests["no protein"] = pl.lit(written.is_null())
        if self._needs_channel:
            tests["of no channel"] = self._roles(frame, columns).get("channel", pl.lit(None)).is_null()
        if self._groups is not None:
            tests["in no group of --protein-groups"] = pl.lit(own["protein"].is_null())
            tests["its group was only identified by a site"] = pl.lit(own["is_by_site"])
        reason = pl.coalesce(pl.when(test).then(pl.lit(text)) for text, test in tests.items())
        return own["protein"], frame.select(reason=reason).to_series()

    def _blank_doubtful(
        self, frame: pl.DataFrame, is_kept: pl.Series, intensity: NDArray[np.float32]
    ) -> dict[_Reason, int]:
        """Take out the values of a wide table that their own sample's columns speak against, and count them."""
        counts, max_q = {}, self._match.settings.max_q
        for role, columns in self._match.beside.items():
            if not columns:
                continue
            places = [place for place, name in enumerate(self._values) if name in columns]
            cells = pl.DataFrame([frame[name] for name in columns.values()]).filter(is_kept)
            if role == "q_value":
                reason, is_doubtful = f"q-value above {max_q:g} (--max-q)", cells.to_numpy() > np.float32(max_q)
            else:
                reason, is_doubtful = role, cells.select(pl.all().str.contains(TRUE).fill_null(False)).to_numpy()
            values = intensity[:, places]
            counts["value", reason] = int((is_doubtful & (values > 0)).sum())
            intensity[:, places] = np.where(is_doubtful, np.nan, values)
        return counts

    def _roles(self, frame: pl.DataFrame, columns: dict[str, pl.Expr]) -> dict[str, pl.Expr]:
        roles = {role: columns[name] for role, name in self._match.roles.items()}
        tag = self._match.format.channel_tag
        if tag and "channel" not in roles and frame[self._match.roles["ion"]].str.contains("-", literal=True).any():
            roles |= {"channel": roles["ion"].str.extract(tag, 2), "ion": roles["ion"].str.replace_all(tag, "(${1})")}
        return roles

    def _rows(
        self, frame: pl.DataFrame, columns: dict[str, pl.Expr], protein: pl.Series, is_kept: pl.Series, progress: float
    ) -> Rows:
        roles = self._roles(frame, columns)
        whole = {"protein": pl.lit(protein), "ion": self._ion_name(roles), "is_kept": pl.lit(is_kept)}
        if not self._is_long:
            names = frame.select(**whole).filter("is_kept").drop("is_kept")
            intensity = np.stack([frame[name].to_numpy() for name in self._values], axis=1)[is_kept.to_numpy()]
            return Rows(Names(names, np.arange(names.height, dtype=np.uint32)), None, intensity, progress)

        whole["sample"] = pl.concat_str(
            roles["sample"], roles.get("channel", pl.lit(None)), separator=CHANNEL_MARK, ignore_nulls=True
        )
        cells = pl.concat(self._cells(frame, columns, roles, whole))
        # A sample keeps its place, even if all its rows are left out.
        samples = cells["sample"].unique().sort()
        has_channel = samples.str.contains(CHANNEL_MARK, literal=True)
        self._has_channel.update(has_channel.unique())
        samples = samples.filter(has_channel) if self._needs_channel else samples
        cells = cells.filter("is_kept")
        return Rows(
            Names(cells.select("protein", "ion"), np.arange(cells.height, dtype=np.uint32)),
            Names(samples.to_frame(), samples.search_sorted(cells["sample"]).to_numpy().astype(np.uint32)),
            np.array(cells["intensity"].to_numpy(), np.float32)[:, None],
            progress,
        )

    def _cells(
        self, frame: pl.DataFrame, columns: dict[str, pl.Expr], roles: dict[str, pl.Expr], whole: dict[str, pl.Expr]
    ) -> Iterator[pl.DataFrame]:
        """A long table's row may hold several channels or ions."""
        form, named, values = self._match.format, self._match.roles, self._match.values
        ion, sample = whole["ion"], whole["sample"]
        if "fragments" in named:
            listed = frame[named["fragments"]].str.strip_chars_end(";").str.split(";")
            for place in range(listed.list.len().max() or 0):  # type: ignore[arg-type]
                text = listed.list.get(place, null_on_oob=True)
                numbers, bad = parse_numbers(text.str.replace(",", ".", literal=True), pl.Float32)
                self._table.refuse_text(text, bad)
                refuse_intensities(self._table, [text.name], numbers.to_numpy()[:, None])
                cells = frame.select(**whole | {"ion": ion + f" fragment {place + 1}"}, intensity=numbers)
                yield cells.filter(text.is_not_null())
        for name in self._values:
            own = {}
            if "fragments" in form.needs:
                own["ion"] = ion + f" fragment {int(values[name]) + 1}"
            elif values:
                own["sample"] = sample + CHANNEL_MARK + values[name]
            yield frame.select(**whole | own, intensity=columns[name])
        if "ms1" in roles:
            precursor = self._ion_name({role: own for role, own in roles.items() if role not in FRAGMENT_PARTS})
            yield frame.select(**whole | {"ion": precursor + " MS1"}, intensity=roles["ms1"])
        elif not self._values:  # so that a piece without any fragment still has its samples
            yield frame.select(**whole | {"is_kept": pl.lit(False)}, intensity=pl.lit(None, pl.Float32))

    def _ion_name(self, roles: dict[str, pl.Expr]) -> pl.Expr:
        parts, named = [roles["ion"]], self._match.roles
        for role, (mark, nothing) in ION_PARTS.items():
            if role in roles and named[role] != named["ion"]:
                # A whole number may have been saved as 2.0, and Spectronaut's precursor ends with its charge.
                text = roles[role].str.replace(r"^(-?\d+)[.,]0+$|^_.*_\.(\d+)$", "${1}${2}")
                parts.append(pl.when(~text.is_in(nothing)).then(mark + text))
        return pl.concat_str(parts, ignore_nulls=True)


def _holds(rule: Rule, columns: dict[str, pl.Expr]) -> pl.Expr:
    return columns[rule.column[0]].str.contains(rule.pattern)
