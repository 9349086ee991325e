"""Match between runs beside FlashLFQ's, on one simulated cohort.

FlashLFQ transfers peptides, and we transfer ions. So both are judged by peptide: a value is a peptide in a run, and it
is a transfer if no charge state of it has an identified peak there.
"""

from collections.abc import Iterator
from pathlib import Path

import polars as pl

from benchmarks.builds import CURRENT
from benchmarks.flashlfq_files import read_peaks, write_psmtsv
from benchmarks.harness import Bench
from benchmarks.transfer_cases import TRANSFERRED, Row, quantified_by, simulated
from iontrace.identity.cohort_fdr import peptide_q_values
from iontrace.settings import available_cores

_COHORT = {"peptides": 6000, "replicates": 4, "charge_states": True, "repeating_errors": True, "large_changes": True}
_KEY = ["run", "peptide"]


def beside_flashlfq(bench: Bench, seed: int) -> Iterator[Row]:
    with simulated(bench, seed, _COHORT) as data:
        write_psmtsv(_of_passing_peptides(data / "psms.tsv"), psms := data / "psms.psmtsv")
        # Its table of peaks has every transfer with its q-value, whatever the threshold.
        peer_out = data.with_name("peer")
        bench.call_peer("flashlfq", "flashlfq_runs.py", psms, data / "runs", peer_out, available_cores())
        for fdr in (0.01, 0.05):
            cells = quantified_by(CURRENT, data, "--transfer-fdr", fdr).filter("measured")
            ours = cells.select(*_KEY, "area", "apex_rt_seconds", is_transfer=TRANSFERRED)
            yield {"case": f"iontrace at {fdr:.0%}"} | _judged(data, ours)
            yield {"case": f"FlashLFQ at {fdr:.0%}"} | _judged(data, read_peaks(peer_out, fdr))


def _of_passing_peptides(source: Path) -> Path:
    """We filter the cohort's peptides at 1% ourselves, and FlashLFQ leaves that to the search engine."""
    psms = pl.read_csv(source, separator="\t").filter(pl.col("q_value") <= 0.01)
    ions = psms.select("peptide", is_decoy=pl.col("protein").str.starts_with("DECOY_"), evidence="score")
    passing = peptide_q_values(ions).filter(pl.col("q_value") <= 0.01)
    psms.join(passing, on="peptide", how="semi").write_csv(target := source.with_stem("passing"), separator="\t")
    return target


def _judged(data: Path, peaks: pl.DataFrame) -> Row:
    """A value is missing if a charge state is detectable, and some run identified the peptide rightly."""
    truth = pl.read_csv(data / "truth_ions.tsv", separator="\t")
    truth = truth.group_by(_KEY).agg(
        pl.col("recorded", "detectable", "identified").any(),
        pl.col("width_seconds").mean(),
        true_apex_seconds=pl.col("apex_rt_seconds").mean(),
    )
    values = peaks.sort("area").group_by(_KEY).agg(pl.col("apex_rt_seconds").last(), pl.col("is_transfer").all())
    is_right = (pl.col("apex_rt_seconds") - pl.col("true_apex_seconds")).abs() <= pl.col("width_seconds")
    transfers = values.filter("is_transfer").join(truth, on=_KEY, how="left")
    expected = truth.filter("detectable", pl.col("identified").any().over("peptide"))
    return {
        "transfers": transfers.height,
        "false %": transfers.select(100 * (~(is_right & pl.col("recorded")).fill_null(False)).mean()).item(),
        "missing %": 100 * expected.join(values, on=_KEY, how="anti").height / expected.height,
    }
