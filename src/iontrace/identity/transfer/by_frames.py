"""``--transfer frames``: measure every ion that has a donor in its frame. Nothing is learned from the cohort."""

from functools import partial

import numpy as np

from iontrace.identity.cohort import Cohort, Run
from iontrace.identity.transfer.evidence import Measured, TransferInputs, Transferrer
from iontrace.identity.transfer.frames import measure_frames


def fit(inputs: TransferInputs) -> Transferrer:
    return Transferrer(partial(_measure, inputs.cohort))


def apply(inputs: TransferInputs, model: None) -> Transferrer:
    return fit(inputs)


def _measure(cohort: Cohort, run: Run) -> Measured:
    identified = cohort.identified(run)
    wanted = np.union1d(cohort.donors_of(run)["ion"].to_numpy(), identified["ion"].to_numpy())
    parts = []
    for voltage in cohort.reader.open(run):
        ions = wanted[voltage.has_voltage(cohort.library["faims_volts"].values[wanted])]
        identified_here = identified.filter(voltage.has_voltage(identified["faims_volts"].to_numpy()))
        identified_here = identified_here.with_columns(ion=np.searchsorted(ions, identified_here["ion"].to_numpy()))
        cells = measure_frames(voltage, cohort.library.isel(ion=ions), identified_here, run.fit, cohort.settings)
        parts.append(cells.with_columns(ion=ions))
    return Measured(parts)
