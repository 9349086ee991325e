"""A result against the truth of the simulated cohort that it came from."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
import xarray as xr

from iontrace.schema import Origin


class Accuracy(NamedTuple):
    #: Of the values that the library's ions could have had: those detectable in a run.
    missing_share: float
    #: Of measured values: the ion left no signal in the run, or the apex is over one peak width from the true one.
    false_share: float
    #: The same, of transferred values; NaN if there are none.
    false_transfer_share: float
    #: Median absolute log2 errors: of ion areas, and of protein intensities less each protein's mean.
    area_error: float
    protein_error: float

    def lines(self) -> list[str]:
        wrong = f"{self.false_share:.1%} of the values are of a wrong peak or peptide"
        if not np.isnan(self.false_transfer_share):
            wrong += f"; {self.false_transfer_share:.1%} of the transferred ones"
        return [
            wrong,
            f"{self.missing_share:.1%} of the detectable values of library ions are missing",
            f"median log2 error: {self.area_error:.3f} in ion areas, {self.protein_error:.3f} in protein profiles",
        ]


def judged_cells(data: Path, evidence: xr.Dataset) -> pl.DataFrame:
    """A row per run and library ion, with ``true_`` columns, and whether its value ``is_false``."""
    evidence = evidence[["area", "apex_rt_seconds", "origin", "q_value", "charge"]].compute()
    run, ion = (index.ravel() for index in np.indices(evidence["area"].shape))
    cells = pl.DataFrame(
        {
            "run": pl.Series(evidence["run"].values.tolist()).gather(run),
            "peptide": pl.Series(evidence["peptide"].values.tolist()).gather(ion),
            "charge": evidence["charge"].values.astype(np.int64)[ion],
            **{name: evidence[name].values.ravel() for name in ("area", "apex_rt_seconds", "origin", "q_value")},
        }
    )
    truth = pl.read_csv(data / "truth_ions.tsv", separator="\t", glob=False)
    truth = truth.rename({"area": "true_area", "apex_rt_seconds": "true_apex_seconds"})
    astray = (pl.col("apex_rt_seconds") - pl.col("true_apex_seconds")).abs() > pl.col("width_seconds")
    astray |= ~pl.col("recorded")
    measured = pl.col("origin").is_in([Origin.IDENTIFIED.value, Origin.TRANSFERRED.value])
    return cells.join(truth, on=["run", "peptide", "charge"], how="left").with_columns(
        measured=measured, is_false=measured & astray.fill_null(True)
    )


def compare_with_truth(data: Path, evidence: xr.Dataset, proteins: xr.Dataset) -> Accuracy:
    cells = judged_cells(data, evidence)
    measured = cells.filter("measured")
    area_error = np.log2(measured.filter("recorded").select(pl.col("area") / pl.col("true_area")).to_numpy())
    transferred = measured.filter(pl.col("origin") == Origin.TRANSFERRED.value)["is_false"].to_numpy()

    found = proteins["intensity"].to_pandas().T
    truth = pl.read_csv(data / "truth_proteins.tsv", separator="\t", glob=False).filter(
        pl.col("protein").is_in(found.index.tolist())
    )
    amounts = truth.select(pl.col(found.columns.tolist()).replace(0, None)).to_numpy()
    error = np.log2(found.loc[truth["protein"].to_list()].to_numpy() / amounts)
    error = error[np.count_nonzero(~np.isnan(error), axis=1) > 1]
    return Accuracy(
        missing_share=float(1 - cells.filter("detectable")["measured"].to_numpy().mean()),
        false_share=float(measured["is_false"].to_numpy().mean()),
        false_transfer_share=float(transferred.mean()) if transferred.size else np.nan,
        area_error=float(np.median(np.abs(area_error))),
        protein_error=float(np.nanmedian(np.abs(error - np.nanmean(error, axis=1, keepdims=True)))),
    )
