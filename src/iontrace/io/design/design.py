"""The experimental design: which sample, fraction and labels each run of the data has."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import polars as pl

from iontrace.cube import repeats
from iontrace.errors import InputError, listing
from iontrace.io.design.groups import GROUP, with_groups
from iontrace.io.design.notes import absent_fractions, skipped_fractions, spare_design_rows
from iontrace.io.design.other_columns import OTHER, without_varying
from iontrace.io.design.rows import read_rows
from iontrace.io.files import run_name
from iontrace.io.frames import Frame, as_files
from iontrace.notes import Note
from iontrace.schema import DESIGN_VARIABLES


class Design(NamedTuple):
    #: ``sample`` and the design's variables, for each sample in the order of the data.
    labels: dict[str, list[str]]
    warnings: list[Note]
    #: For each run, its place among the samples and among the fractions. Its other channels are the next samples.
    sample: list[int]
    fraction: list[int]
    #: In order; just an empty name if there are none.
    fractions: list[str]
    n_channels: int = 1
    #: For each run, the group that transfer stays within; or none at all.
    groups: Sequence[str] = ()

    def of_runs(self, names: Sequence[str], wanted: Sequence[str]) -> "Design":
        """For some of the runs that have these ``names``, in a new order."""
        place = {name: at for at, name in enumerate(names)}
        runs = [place[name] for name in wanted]
        n_runs = Counter(self.sample[run] for run in runs)
        n_before = Counter(self.sample)
        samples = {sample: at for at, sample in enumerate(self._with_channels(n_runs))}
        short = [self.labels["sample"][sample] for sample in n_runs if n_runs[sample] < n_before[sample]]
        warnings = list(self.warnings)
        if short:
            warnings.append(skipped_fractions(samples=short))
        return Design(
            labels={role: [labels[sample] for sample in samples] for role, labels in self.labels.items()},
            warnings=warnings,
            sample=[samples[self.sample[run]] for run in runs],
            fraction=[self.fraction[run] for run in runs],
            fractions=self.fractions,
            n_channels=self.n_channels,
            groups=[self.groups[run] for run in runs] if self.groups else (),
        )

    def joined(self, other: "Design") -> "Design":
        """With the runs of another design, which has the same fractions. A sample of both keeps its labels."""
        known = set(self.labels["sample"])
        fresh = [at for at, name in enumerate(other.labels["sample"]) if name not in known]
        fresh_labels = {role: [labels[at] for at in fresh] for role, labels in other.labels.items()}
        labels = join_labels(self.labels, fresh_labels)
        place = {name: at for at, name in enumerate(labels["sample"])}
        sample = self.sample + [place[other.labels["sample"][at]] for at in other.sample]
        return Design(
            labels=labels,
            warnings=[],
            sample=sample,
            fraction=self.fraction + other.fraction,
            fractions=self.fractions,
            n_channels=self.n_channels,
            groups=[*self.groups, *other.groups],
        )

    def conditions_of_runs(self) -> list[str] | None:
        """None without conditions, and for labelled runs, each of which holds several samples."""
        if "condition" not in self.labels or self.n_channels > 1:
            return None
        return [self.labels["condition"][sample] for sample in self.sample]

    def parts(self) -> set[tuple[str, int]]:
        """Each run's sample and fraction."""
        runs = zip(self.sample, self.fraction, strict=True)
        return {
            (self.labels["sample"][at], fraction) for first, fraction in runs for at in self._with_channels([first])
        }

    def absent_fractions(self) -> list[Note]:
        """A warning, if a sample lacks a fraction that another has."""
        n_runs = Counter(self.sample)
        n_fractions = len(set(self.fraction))
        firsts = sorted(at for at, count in n_runs.items() if count < n_fractions)
        short = [self.labels["sample"][at] for at in self._with_channels(firsts)]
        return [absent_fractions(samples=short)] if short else []

    def _with_channels(self, firsts: Iterable[int]) -> list[int]:
        return [first + channel for first in firsts for channel in range(self.n_channels)]


def join_labels(*parts: dict[str, list[str]]) -> dict[str, list[str]]:
    """A label that some samples lack is empty for them."""
    roles = dict.fromkeys(role for part in parts for role in part)
    return {role: [label for part in parts for label in part.get(role, [""] * len(part["sample"]))] for role in roles}


def refuse_key_names(place: object, samples: Sequence[str]) -> None:
    if taken := [name for name in samples if name in ("protein", "ion")]:
        raise InputError(f"{place}: a sample cannot be named {listing(taken)}, as an output column is. Rename it.")


def read_design(
    path: Path | Frame | None,
    names: Sequence[str],
    *,
    of_runs: bool = False,
    ignoring: Collection[str] = (),
    is_renamed: bool | None = False,
    has_fractions: bool = False,
    channels: Sequence[str] = (),
    group_by: str | None = None,
) -> Design:
    """Match a design to the data's runs or samples. With both ``run`` and ``sample``, it renames them.

    Only runs can be fractions of a sample. A name may be one row's run and another's sample; ``is_renamed`` then says
    whether a design has named the data before, and is None if that is unknown. Unless the cohort is known to have
    fractions, a column with just one is ignored. With ``channels``, each run has a row for each. ``group_by`` is the
    column that gives the ``groups``.
    """
    parts = [f"{name}_{channel}" for name in names for channel in channels] if channels else list(names)
    if path is None:
        if group_by:
            raise InputError(f"--transfer-within needs a design with the column {group_by!r}. Give one with --design.")
        refuse_key_names("runs", parts)
        labels = {"sample": parts}
        if channels:
            labels["channel"] = list(channels) * len(names)
            labels["mixture"] = [name for name in names for _ in channels]
        design = Design(labels, warnings=[], sample=list(range(len(parts))), fraction=[0] * len(parts), fractions=[""])
        return _by_run(None, design, names, len(channels)) if channels else design
    with as_files(path, "design") as file:
        frame, notes = read_rows(file, names, ignoring, has_fractions, channels if of_runs else None, bool(group_by))
        if group_by:
            frame = with_groups(file, frame, group_by)
    design, _ = _matched(file, frame, parts, of_runs, is_renamed)
    design = design._replace(warnings=design.warnings + notes)
    return _by_run(file, design, names, len(channels)) if channels else design


def read_whole_design(path: Path, samples: Sequence[str], *, is_renamed: bool) -> tuple[Design, pl.DataFrame]:
    """Match a design to samples. Also returns the columns that the design does not hold, with a row for each sample."""
    frame, notes = read_rows(path, samples, ignoring=(), has_fractions=False, channels=None, keep_others=True)
    if "fraction" in frame:
        frame, varying = without_varying(path, frame, ["sample"])
        notes += varying
    design, rows = _matched(path, frame, samples, of_runs=False, is_renamed=is_renamed)
    others = [column.alias(column.name.removeprefix(OTHER)) for column in rows if column.name.startswith(OTHER)]
    if "run" in frame and "sample" in frame and "fraction" not in frame and "channel" not in frame:
        others.append(rows["run"])
    return design._replace(warnings=design.warnings + notes), pl.DataFrame(others)


def _by_run(path: Path | None, design: Design, names: Sequence[str], n_channels: int) -> Design:
    """A design with an entry for each run, from one in which each channel of a run has its entry."""
    sample = design.sample[::n_channels]
    fraction = design.fraction[::n_channels]
    for at, sample_and_fraction in enumerate(zip(design.sample, design.fraction, strict=True)):
        run, channel = divmod(at, n_channels)
        if sample_and_fraction != (sample[run] + channel, fraction[run]) or sample[run] % n_channels:
            raise InputError(
                f"{path}: the channels of run {names[run]!r} differ in fraction, or in the samples that they are mixed "
                "with. Give all fractions of a mixture the same sample for each channel."
            )
    groups = design.groups[::n_channels]
    if mixed := [
        names[at // n_channels] for at, group in enumerate(design.groups) if group != groups[at // n_channels]
    ]:
        raise InputError(
            f"{path}: the channels of run {mixed[0]!r} differ in the column of --transfer-within, but they are "
            "transferred together. Name a column that is the same for them."
        )
    return design._replace(sample=sample, fraction=fraction, n_channels=n_channels, groups=groups)


def _matched(
    path: Path, frame: pl.DataFrame, names: Sequence[str], of_runs: bool, is_renamed: bool | None
) -> tuple[Design, pl.DataFrame]:
    """The design, and the first row of each of its samples."""
    if "fraction" in frame and not of_runs:
        if not set(names) <= set(frame["sample"]):
            raise InputError(
                f"{path}: the design has more than one fraction, and only `iontrace run` combines fractions. "
                f"Give one row to each column of the data ({listing(names, 3)}), without a fraction."
            )
        frame = frame.drop("run", "fraction").unique("sample", maintain_order=True)
    keys = [role for role in ("run", "sample") if role in frame]
    unique_keys = keys[:1] if "fraction" in frame else keys
    for column in unique_keys:
        if repeated := repeats(frame[column]):
            remedy = "Give each just one." if column == keys[0] else "Give each just one, or add a column 'fraction'."
            raise InputError(f"{path}: {column} {listing(repeated)} has more than one row. {remedy}")

    rows = _match(path, frame[keys[0]], frame[keys[-1]], names)
    if is_renamed is not False and set(names) <= set(frame[keys[-1]]):
        by_sample = _match(path, frame[keys[-1]], frame[keys[-1]], names)
        if is_renamed is None and by_sample != rows:
            raise InputError(f"{path}: the data's names fit both 'run' and 'sample', in other rows. Remove one column.")
        rows = by_sample
    unused = frame[keys[0]].gather(sorted(set(range(frame.height)) - set(rows)))
    warnings = [spare_design_rows(file=str(path), names=unused.to_list())] if len(unused) else []
    data = frame[rows] if len(keys) == 2 else frame[rows].with_columns(sample=pl.Series(names))
    samples = data.unique("sample", maintain_order=True)
    refuse_key_names(path, samples["sample"].to_list())
    roles = [role for role in ("sample", *(variable.name for variable in DESIGN_VARIABLES)) if role in samples]
    labels = {role: samples[role].fill_null("").to_list() for role in roles}
    place = {name: at for at, name in enumerate(labels["sample"])}
    sample = [place[name] for name in data["sample"]]
    groups = data[GROUP].to_list() if GROUP in data else ()
    if "fraction" not in frame:
        return Design(
            labels, warnings, sample=sample, fraction=[0] * len(names), fractions=[""], groups=groups
        ), samples

    # Of the whole design, so that fractions on both sides of one without data do not become neighbours.
    fractions = sorted(set(frame["fraction"]), key=_natural)
    fraction = [fractions.index(name) for name in data["fraction"]]
    design = Design(labels, warnings, sample=sample, fraction=fraction, fractions=fractions, groups=groups)
    return design._replace(warnings=warnings + design.absent_fractions()), samples


def _match(path: Path, first: pl.Series, last: pl.Series, names: Sequence[str]) -> list[int]:
    """The row of each name. ``first`` and ``last`` are the columns ``run`` and ``sample``, or the only one twice."""
    stems = pl.Series([run_name(name) for name in first], dtype=pl.String)
    # The first column is tried alone at first, since one row's run may be another's sample.
    for columns in ([stems, first], [stems, last, first]):
        row_of: dict[str, int] = {}
        for spellings in columns:
            ambiguous = set(repeats(spellings))
            row_of |= {name: row for row, name in enumerate(spellings) if name not in ambiguous}
        rows = [row_of.get(name, row_of.get(run_name(name), -1)) for name in names]
        if -1 not in rows:
            break
    if unknown := [name for name, row in zip(names, rows, strict=True) if row < 0]:
        raise InputError(
            f"{path}: the design has no row for {listing(unknown)}. "
            f"It names {listing(first)}. Add a row for each, or correct the names."
        )
    if shared := repeats(rows):
        raise InputError(f"{path}: {first[shared[0]]!r} matches several samples. Give each its own row.")
    return rows


def by_value(name: str) -> tuple[list[str | float], str]:
    """A dose of 0.25 comes before one of 0.5, and day 2 before day 10."""
    return [float(part) if at % 2 else part for at, part in enumerate(re.split(r"(\d+(?:\.\d+)?)", name))], name


def _natural(name: str) -> list[str | int]:
    """F2 comes before F10."""
    return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"(\d+)", name))]
