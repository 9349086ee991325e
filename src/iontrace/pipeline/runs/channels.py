"""Labelled runs: a value in one channel leads to the others, and each channel of a run becomes a sample."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from iontrace.backends.protocol import Floats, Ints
from iontrace.identity.channels import multiplet_ions
from iontrace.identity.neighbours import outranked
from iontrace.identity.peptides import masses_and_envelopes
from iontrace.pipeline.runs.cohort import Cohort, Run
from iontrace.pipeline.runs.evidence import Method
from iontrace.schema import Origin
from iontrace.signal.multiplets import N_SPILLING, Multiplets, measure_multiplets
from iontrace.signal.peaks import Targets
from iontrace.store.tiles import ALL

Row = dict[str, NDArray[Any]]


class _Library(NamedTuple):
    #: (multiplet, channel), of the targets.
    ions: Ints
    envelope: NDArray[np.float32]


@dataclass(frozen=True)
class ByChannel:
    """Reads a matrix with a column for each channel's ion as one with a row for each channel."""

    source: Any
    ions: Ints

    def __getitem__(self, key: tuple[slice, slice]) -> NDArray[np.float32]:
        n_channels = self.ions.shape[1]
        start, stop, _ = key[0].indices(self.source.shape[0] * n_channels)
        block = self.source[slice(start // n_channels, -(-stop // n_channels)), ALL][:, self.ions[key[1]].T]
        return block.reshape(-1, block.shape[2])[start % n_channels :][: stop - start]


def in_all_channels(cohort: Cohort, method: Method) -> tuple[Method, Ints]:
    """Also returns the ion of each (multiplet, channel)."""
    channels = cohort.settings.channels
    ions = multiplet_ions(cohort.library, channels)[: cohort.n_targets // len(channels)]
    peptides = pl.Series(cohort.library["peptide"].values[: cohort.n_targets].tolist())
    library = _Library(ions, masses_and_envelopes(peptides, N_SPILLING)[1].astype(np.float32))
    return method._replace(revise=partial(_measure_channels, cohort, library)), ions


def _measure_channels(cohort: Cohort, library: _Library, run: Run, row: Row) -> None:
    """Replace a run's evidence, which was found ion by ion, with that of whole multiplets."""
    ions, origin, rows = library.ions, row["origin"].copy(), np.arange(len(library.ions))
    psms = cohort.identified(run).filter(pl.col("ion") < cohort.n_targets)
    has_psm, seconds = np.zeros(origin.size, bool), _expected_seconds(cohort, run)
    has_psm[psms["ion"].to_numpy()], seconds[psms["ion"].to_numpy()] = True, psms["seconds"].to_numpy()
    seconds = np.where(np.isnan(row["apex_rt_seconds"]), seconds, row["apex_rt_seconds"])
    is_doubted = has_psm & (origin == Origin.WRONG_MONOISOTOPE)
    is_leader = cohort.library["leader"].values[: origin.size] == np.arange(origin.size)
    kinds = origin == Origin.IDENTIFIED, origin == Origin.TRANSFERRED, is_doubted, has_psm, is_leader
    standing = np.select(kinds, [5, 4, 3, 2, 1])
    # Without a value, the channel with a PSM, or else the one that was sought, gives the reason for all.
    channel = (standing + np.log2(np.nan_to_num(row["area"]) + 1) / 256)[ions].argmax(axis=1)
    anchor = ions[rows, channel]
    row["origin"][ions], row["q_value"][ions] = origin[anchor, None], row["q_value"][anchor, None]
    for name in row.keys() - {"origin", "q_value"}:
        row[name][:] = np.nan

    for voltage in cohort.reader.open(run):
        which = rows[(standing[anchor] >= 3) & voltage.has_voltage(cohort.library["faims_volts"].values[anchor])]
        if not which.size:
            continue
        own, led = ions[which], anchor[which]
        targets = Targets.from_library(cohort.library, own.ravel(), np.repeat(seconds[led], own.shape[1]))
        multiplets = Multiplets(
            run.fit.calibration.apply(targets).mz.reshape(own.shape),
            library.envelope[own].astype(np.float64),
            targets.charge[:: own.shape[1]],
            channel[which],
            seconds[led],
            cohort.library["reference_mobility"].values[led] * run.fit.mobility_factor,
            is_doubted[led],
        )
        values, mz, apex_scan = measure_multiplets(voltage, multiplets, run.fit.calibration)
        has_value = ~np.isnan(values["area"])
        n_channels = has_value.sum(axis=1)

        # Isomers may have been identified in different channels of one multiplet.
        claims = pl.DataFrame({"mz": mz, "apex_scan": apex_scan}).with_columns(
            charge=multiplets.charge, mobility=multiplets.mobility, faims_volts=0
        )
        n_runs = cohort.library["n_runs_identified"].values[own].sum(axis=1)
        rank = np.argsort(np.lexsort((np.nan_to_num(row["q_value"][led]), -n_runs, origin[led] == Origin.TRANSFERRED)))
        is_taken, found = np.zeros(which.size, bool), np.flatnonzero(n_channels)
        is_taken[found] = outranked(
            claims[found], rank[found], run.fit.calibration.tolerance_ppm, voltage.mobility_window or 0
        )

        row["origin"][own] = np.select(
            [
                (is_doubted[led] & (n_channels == 0))[:, None],
                is_taken[:, None],
                ~has_value,
                (n_channels < cohort.settings.least_channels)[:, None],
                (origin[led] == Origin.TRANSFERRED)[:, None],
            ],
            [Origin.WRONG_MONOISOTOPE, Origin.PEAK_TAKEN, Origin.NO_SIGNAL, Origin.FEW_CHANNELS, Origin.TRANSFERRED],
            Origin.IDENTIFIED,
        )
        is_kept = np.isin(row["origin"][own], (Origin.IDENTIFIED, Origin.TRANSFERRED))
        for name, column in values.items():
            row[name][own] = np.where(is_kept, column, np.nan)


def _expected_seconds(cohort: Cohort, run: Run) -> Floats:
    return np.array(run.fit.warp.to_run(cohort.library["reference_rt_seconds"].values[: cohort.n_targets]))
