"""The sum of a protein's ions, that sum per theoretical peptide (iBAQ), and the mean of its top three peptides."""

import numpy as np

from iontrace.quant.estimators.batch import Batch, Found, IonFit, Method, add_rows, plain_fit
from iontrace.schema import IonStatus

TOP = 3


def summed(batch: Batch, fit: IonFit) -> Found:
    return {
        "intensity": add_rows(batch.linear * np.exp2(fit.log2_shift)[:, None], batch.protein, batch.offsets.size - 1)
    }


def _all(batch: Batch) -> tuple[IonFit, Found]:
    return plain_fit(np.full(len(batch.log2), IonStatus.USED)), {}


def _per_peptide(batch: Batch) -> tuple[IonFit, Found]:
    count = batch.ions.n_theoretical
    return plain_fit(np.where(count > 0, IonStatus.USED, IonStatus.NO_SEQUENCE), -np.log2(np.maximum(count, 1))), {}


def _strongest(batch: Batch) -> tuple[IonFit, Found]:
    """Choose the top peptides by their sum over the cohort, so that every sample has the same three."""
    peptide, protein = batch.peptides()
    order = np.lexsort((-np.bincount(peptide, batch.linear.sum(axis=1)), protein))
    is_top = np.empty(protein.size, bool)
    is_top[order] = np.arange(protein.size) - np.searchsorted(protein, protein) < TOP
    return plain_fit(np.where(is_top[peptide], IonStatus.USED, IonStatus.NOT_TOP)), {}


def _mean(batch: Batch, fit: IonFit) -> Found:
    peptide, protein = batch.peptides()
    linear = add_rows(batch.linear, peptide, protein.size)
    n_proteins = batch.offsets.size - 1
    total = add_rows(linear, protein, n_proteins)
    count = add_rows(1.0 * (linear > 0), protein, n_proteins)
    return {"intensity": total / np.maximum(count, 1)}


SUM = Method(_all, summed, is_additive=True)
IBAQ = Method(_per_peptide, summed, is_additive=True)
TOP3 = Method(_strongest, _mean)
