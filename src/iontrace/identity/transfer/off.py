"""``--transfer off``: a run has values only for the ions that it identified."""

from functools import partial

from iontrace.identity.cohort import Cohort, Run
from iontrace.identity.transfer.evidence import Measured, TransferInputs, Transferrer


def fit(inputs: TransferInputs) -> Transferrer:
    return Transferrer(partial(_identified_only, inputs.cohort))


def apply(inputs: TransferInputs, model: None) -> Transferrer:
    return fit(inputs)


def _identified_only(cohort: Cohort, run: Run) -> Measured:
    return Measured([cohort.identified(run)])
