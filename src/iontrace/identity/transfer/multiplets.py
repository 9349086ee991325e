"""Labelled runs: a value in one channel leads to the others, and all channels of a multiplet are measured together."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from iontrace.backends.protocol import Flags, Floats, Ints
from iontrace.identity.channels import multiplet_ions
from iontrace.identity.cohort import Cohort, Run
from iontrace.identity.neighbours import outranked
from iontrace.identity.peptides import masses_and_envelopes
from iontrace.schema import Origin
from iontrace.signal.multiplets import N_SPILLING, Multiplets, measure_multiplets
from iontrace.signal.peaks import Targets
from iontrace.signal.xics import IndexedRun

#: Each variable of the evidence, for one run.
Row = dict[str, NDArray[Any]]

#: How good a lead a channel is. The first three are worth measuring from.
_IDENTIFIED, _TRANSFERRED, _DOUBTED, _HAS_PSM, _WAS_SOUGHT = 5, 4, 3, 2, 1


class _Leads(NamedTuple):
    """For each multiplet, the channel that leads to the others, and what is known of it."""

    #: (multiplet, channel)
    ions: Ints
    channel: Ints
    ion: Ints
    seconds: Floats
    origin: NDArray[np.uint8]
    #: Its PSM's peak looks like the isotope of a lighter ion, which may be another channel.
    is_doubted: Flags
    is_promising: Flags

    def take(self, which: Flags) -> "_Leads":
        return _Leads._make(field[which] for field in self)


def multiplet_measurer(cohort: Cohort) -> Callable[[Run, Row], None]:
    """It replaces a run's evidence, which was found ion by ion, with that of whole multiplets."""
    channels = cohort.settings.channels
    ions = multiplet_ions(cohort.library, channels)[: cohort.n_targets // len(channels)]
    peptides = pl.Series(cohort.library["peptide"].values[: cohort.n_targets].tolist())
    envelopes = masses_and_envelopes(peptides, N_SPILLING)[1].astype(np.float32)
    return partial(_measure_channels, cohort, ions, envelopes)


def _measure_channels(cohort: Cohort, ions: Ints, envelopes: NDArray[np.float32], run: Run, row: Row) -> None:
    leads = _choose_leads(cohort, ions, run, row)
    # Without a value, the leading channel gives the reason for all.
    row["origin"][ions] = leads.origin[:, None]
    row["q_value"][ions] = row["q_value"][leads.ion, None]
    for name in row.keys() - {"origin", "q_value"}:
        row[name][:] = np.nan
    for voltage in cohort.reader.open(run):
        is_here = leads.is_promising & voltage.has_voltage(cohort.library["faims_volts"].values[leads.ion])
        if is_here.any():
            _measure_at_voltage(cohort, leads.take(is_here), envelopes, run, voltage, row)


def _choose_leads(cohort: Cohort, ions: Ints, run: Run, row: Row) -> _Leads:
    origin = row["origin"]
    psms = cohort.identified(run).filter(pl.col("ion") < cohort.n_targets)
    has_psm = np.zeros(origin.size, bool)
    has_psm[psms["ion"].to_numpy()] = True
    seconds = np.array(run.fit.warp.to_run(cohort.library["reference_rt_seconds"].values[: cohort.n_targets]))
    seconds[psms["ion"].to_numpy()] = psms["seconds"].to_numpy()
    seconds = np.where(np.isnan(row["apex_rt_seconds"]), seconds, row["apex_rt_seconds"])
    is_doubted = has_psm & (origin == Origin.WRONG_MONOISOTOPE)
    was_sought = cohort.library["leader"].values[: origin.size] == np.arange(origin.size)
    standing = np.select(
        [origin == Origin.IDENTIFIED, origin == Origin.TRANSFERRED, is_doubted, has_psm, was_sought],
        [_IDENTIFIED, _TRANSFERRED, _DOUBTED, _HAS_PSM, _WAS_SOUGHT],
    )
    # The area only breaks ties.
    channel = (standing + np.log2(np.nan_to_num(row["area"]) + 1) / 256)[ions].argmax(axis=1)
    ion = ions[np.arange(len(ions)), channel]
    return _Leads(
        ions=ions,
        channel=channel,
        ion=ion,
        seconds=seconds[ion],
        origin=origin[ion],
        is_doubted=is_doubted[ion],
        is_promising=standing[ion] >= _DOUBTED,
    )


def _measure_at_voltage(
    cohort: Cohort, leads: _Leads, envelopes: NDArray[np.float32], run: Run, voltage: IndexedRun, row: Row
) -> None:
    ions = leads.ions
    calibration = run.fit.calibration
    targets = Targets.from_library(cohort.library, ions.ravel(), np.repeat(leads.seconds, ions.shape[1]))
    multiplets = Multiplets(
        mz=calibration.apply(targets).mz.reshape(ions.shape),
        envelope=envelopes[ions].astype(np.float64),
        charge=targets.charge[:: ions.shape[1]],
        anchor=leads.channel,
        seconds=leads.seconds,
        mobility=cohort.library["reference_mobility"].values[leads.ion] * run.fit.mobility_factor,
        is_doubted=leads.is_doubted,
    )
    values, mz, apex_scan = measure_multiplets(voltage, multiplets, calibration)
    has_value = ~np.isnan(values["area"])
    n_channels = has_value.sum(axis=1)
    is_transferred = leads.origin == Origin.TRANSFERRED

    # Isomers may have been identified in different channels of one multiplet.
    claims = pl.DataFrame({"mz": mz, "apex_scan": apex_scan}).with_columns(
        charge=multiplets.charge, mobility=multiplets.mobility, faims_volts=0
    )
    n_runs = cohort.library["n_runs_identified"].values[ions].sum(axis=1)
    rank = np.argsort(np.lexsort((np.nan_to_num(row["q_value"][leads.ion]), -n_runs, is_transferred)))
    found = np.flatnonzero(n_channels)
    is_taken = np.zeros(len(ions), bool)
    is_taken[found] = outranked(claims[found], rank[found], calibration.tolerance_ppm, voltage.mobility_window or 0)

    row["origin"][ions] = np.select(
        [
            (leads.is_doubted & (n_channels == 0))[:, None],
            is_taken[:, None],
            ~has_value,
            (n_channels < cohort.settings.least_channels)[:, None],
            is_transferred[:, None],
        ],
        [Origin.WRONG_MONOISOTOPE, Origin.PEAK_TAKEN, Origin.NO_SIGNAL, Origin.FEW_CHANNELS, Origin.TRANSFERRED],
        Origin.IDENTIFIED,
    )
    is_kept = np.isin(row["origin"][ions], (Origin.IDENTIFIED, Origin.TRANSFERRED))
    for name, column in values.items():
        row[name][ions] = np.where(is_kept, column, np.nan)
