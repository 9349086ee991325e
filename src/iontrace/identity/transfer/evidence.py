"""The evidence of a run: for each ion a value, or the reason why there is none. Every way of transfer fills it in."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from importlib import import_module
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import xarray as xr
from numpy.typing import NDArray

from iontrace.backends.protocol import Flags, Floats, Ints
from iontrace.identity.cohort import Cohort, Run, Workspace
from iontrace.identity.donors import donors_in_group
from iontrace.identity.transfer import notes
from iontrace.identity.transfer.multiplets import Row, multiplet_measurer
from iontrace.notes import Note
from iontrace.schema import EVIDENCE, FEATURES, RUNS, Origin, Schema

_SCORE_STEP = 0.25
_SCORE_LIMIT = 16
_SCORE_EDGES = np.arange(-_SCORE_LIMIT, _SCORE_LIMIT + _SCORE_STEP, _SCORE_STEP)
#: By code, the warnings that single runs give. The summary says each once, for all runs that gave it.
_ABOUT_RUNS = {kind.code: kind for kind in (notes.pooled_transfer_fdr, notes.no_room_for_decoy_times)}
#: By method, the warning that any transferred value brings.
_CAVEATS = {"demixq": notes.demixq_fdr_too_low, "frames": notes.frames_without_fdr}


class TransferInputs(NamedTuple):
    cohort: Cohort
    #: Those that get evidence, which library runs do not.
    runs: Sequence[Run]
    #: The whole identified peaks of every run, library runs too.
    n_anchors: Sequence[int]
    #: For each of the ``runs``, if the design has them. Only DeMix-Q may look at these.
    conditions: Sequence[str] | None
    workspace: Workspace


class Measured(NamedTuple):
    """Of one run. Tables have an ``ion``, and some of the evidence's variables; later ones overrule earlier ones."""

    cells: list[pl.DataFrame]
    features: pl.DataFrame | None = None
    #: Warnings about this run, of the kinds in ``_ABOUT_RUNS``.
    notes: tuple[Note, ...] = ()
    #: From ``count_scores``.
    scores: Floats | None = None


class Transferrer(NamedTuple):
    """A way of transfer, ready for any run of its inputs."""

    measure: Callable[[Run], Measured]
    #: What it has learned from the cohort, to be kept for runs that are added.
    model: Any = None
    features: xr.Dataset | None = None
    #: It takes the place of the cohort's library, if that is empty.
    library: xr.Dataset | None = None
    #: The numbers of the runs in each group of replicates, if the values depend on those.
    replicates: Sequence[Sequence[int]] = ()
    #: Lines for the summary.
    found: tuple[Note, ...] = ()
    warnings: tuple[Note, ...] = ()


class RunEvidence(NamedTuple):
    #: A row of each matrix of the evidence, and of the features.
    ions: Row
    features: Row
    notes: tuple[Note, ...]
    scores: Floats | None


def fit_transfer(inputs: TransferInputs) -> Transferrer:
    """By the method that the cohort's settings name."""
    return _method(inputs.cohort).fit(inputs)


def apply_transfer(inputs: TransferInputs, model: Any) -> Transferrer:
    """For further runs, with the ``model`` of an earlier fit. Nothing is learned from them."""
    return _method(inputs.cohort).apply(inputs, model)


class EvidenceMaker:
    """Makes the evidence of any run. It holds no more than a task needs."""

    def __init__(self, cohort: Cohort, transferrer: Transferrer) -> None:
        self._cohort = cohort
        self._measure = transferrer.measure
        self._measure_multiplets = multiplet_measurer(cohort) if cohort.settings.channels else None
        self.n_features = 0 if transferrer.features is None else transferrer.features.sizes["feature"]

    def __call__(self, run: Run) -> RunEvidence:
        n_targets = self._cohort.n_targets
        measured = self._measure(run)
        ions = _empty_row(EVIDENCE, n_targets)
        ions["origin"][:] = _origins_if_unmeasured(self._cohort, run)
        for cells in measured.cells:
            _fill(ions, cells.filter(pl.col("ion") < n_targets), "ion")
        if self._measure_multiplets:
            self._measure_multiplets(run, ions)
        features = _empty_row(FEATURES, self.n_features)
        if measured.features is not None:
            _fill(features, measured.features, "feature")
        return RunEvidence(ions=ions, features=features, notes=measured.notes, scores=measured.scores)


def add_transfers(identified: pl.DataFrame, sought: pl.DataFrame, origins: pl.DataFrame) -> list[pl.DataFrame]:
    """A PSM without a value keeps its own reason, unless the transfer succeeds."""
    accepted = pl.col("origin") == Origin.TRANSFERRED.value
    return [origins, sought.filter(~accepted).select("ion", "origin", "q_value"), identified, sought.filter(accepted)]


def warnings_of_transfer(
    names: Sequence[str], origins: Ints, notes_of_runs: Sequence[tuple[Note, ...]], cohort: Cohort
) -> list[Note]:
    """``origins`` counts each run's values by their origin. Library runs come last in ``names``, and have no notes."""
    settings = cohort.settings
    runs_by_code = defaultdict(list)
    for name, of_run in zip(names, notes_of_runs, strict=False):
        for warning in of_run:
            runs_by_code[warning.code].append(name)
    warnings = [_ABOUT_RUNS[code](runs) for code, runs in runs_by_code.items()]

    n_transferred, n_refused = origins[:, [Origin.TRANSFERRED, Origin.ABOVE_FDR]].sum(axis=0)
    if n_refused and not n_transferred:
        warnings.append(notes.no_transfer_passes(n_refused, settings.transfer_fdr))
    if n_transferred and settings.transfer in _CAVEATS:
        warnings.append(_CAVEATS[settings.transfer]())
    if n_transferred + n_refused and settings.transfer_method.seeks_decoy_peptides and cohort.errors_from == "max_q":
        warnings.append(notes.transfer_fdr_assumes_max_q(settings.transfer_fdr, settings.max_q))
    return warnings


def is_fdr_controlled(notes_of_runs: Sequence[tuple[Note, ...]], cohort: Cohort) -> bool:
    """Whether wrong peaks and wrong peptides were both counted, in every run."""
    counts_peptides = cohort.settings.transfer_method.seeks_decoy_peptides and cohort.errors_from not in ("max_q", None)
    return counts_peptides and not any(map(notes.no_room_for_decoy_times.matches, chain(*notes_of_runs)))


def count_scores(score: Floats, is_decoy: Flags, is_accepted: Flags, weight: Floats | float = 1.0) -> Floats:
    """Histograms of a run's targets, accepted targets and decoys."""
    bins = np.searchsorted(_SCORE_EDGES[1:-1], score)
    kinds = ~is_decoy, ~is_decoy & is_accepted, is_decoy
    return np.array([np.bincount(bins, kind * weight, _SCORE_EDGES.size - 1) for kind in kinds], np.float64)


def no_scores() -> Floats:
    return np.zeros((3, _SCORE_EDGES.size - 1))


def score_variables(histograms: Floats, n_runs: int) -> xr.Dataset:
    """Those of the runs' dataset, from the sum of ``count_scores`` over some runs."""
    if not histograms.any():
        return xr.Dataset()
    columns = dict(zip(("n_targets", "n_accepted", "n_decoys"), histograms, strict=True))
    return RUNS.build({"n_scored_runs": n_runs}, score=_SCORE_EDGES[1:] - _SCORE_STEP / 2, **columns)


def _method(cohort: Cohort) -> Any:
    return import_module(f"iontrace.identity.transfer.{cohort.settings.transfer_method.module}")


def _empty_row(schema: Schema, size: int) -> Row:
    return {variable.name: np.full(size, variable.fill, variable.numpy_dtype) for variable in schema.matrices}


def _fill(row: dict[str, NDArray[Any]], cells: pl.DataFrame, key: str) -> None:
    for name in row.keys() & cells.columns:
        row[name][cells[key].to_numpy()] = cells[name].to_numpy()


def _origins_if_unmeasured(cohort: Cohort, run: Run) -> Ints:
    origin = np.full(cohort.library.sizes["ion"], Origin.NOT_IDENTIFIED)
    if cohort.settings.transfer_method.seeks_ions:
        origin[:] = Origin.NO_DONOR
        origin[cohort.donors.summary["ion"].to_numpy()] = Origin.OTHER_GROUP
        origin[donors_in_group(cohort.donors, run.group)["ion"].to_numpy()] = Origin.OTHER_FRACTION
    if cohort.is_unidentified:
        origin[:] = Origin.OTHER_FRACTION
    ion_volts = cohort.library["faims_volts"].values
    has_voltage = np.isin(ion_volts, run.faims_volts) | (np.isnan(ion_volts) & np.isnan(run.faims_volts).any())
    origin[~has_voltage] = Origin.OTHER_VOLTAGE
    return origin[: cohort.n_targets]
