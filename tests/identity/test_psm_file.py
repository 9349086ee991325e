import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import iontrace as it
from iontrace.identity import psms as identity
from iontrace.identity.psm_file import PsmReceipt, stage_psm_file
from iontrace.identity.psms import target_decoy_q_values
from iontrace.io.psms.columns import PSM_COLUMNS
from iontrace.io.psms.reasons import Reason
from iontrace.settings import RunSettings
from tests.io.psms.test_psms import IDXML

TINY, AMPLE = 500_000, 1 << 30
SETTINGS = RunSettings(max_q=0.05)


def made_up(n_psms=2500):
    """Shuffled, with tied scores, a run that outgrows a piece, and runs without an accepted target."""
    rng = np.random.default_rng(0)
    run = rng.choice([*(f"D:\\run {number}.raw" for number in range(12)), *["large"] * 6, "decoys", "weak"], n_psms)
    is_decoy = (run == "decoys") | ((rng.random(n_psms) < 0.1) & (run != "weak"))
    return pl.DataFrame(
        {
            "run": run,
            "peptide": rng.choice(["PEPTIDEK", "PEM[+15.9949]K", "PEXK"], n_psms, p=[0.6, 0.3, 0.1]),
            "charge": rng.integers(0, 9, n_psms),
            "protein": np.where(is_decoy, "DECOY_P", "P;rev_Q"),
            "scan": np.arange(n_psms),
            "score": np.where(run == "weak", -9, rng.normal(3.0 * ~is_decoy, 1.5).round(1)),
        }
    )


def staged(tmp_path, frame, memory_bytes, write=pl.DataFrame.write_csv, threads=1):
    write(frame, tmp_path / "ids")
    try:
        receipt = stage_psm_file(tmp_path / "ids", tmp_path / "staged[1]", SETTINGS, memory_bytes, threads)
    finally:
        assert not list(tmp_path.glob("*.partial"))
    return receipt, pl.read_parquet(tmp_path / "staged[1]", glob=False)


@pytest.mark.parametrize("write", [pl.DataFrame.write_csv, pl.DataFrame.write_parquet])
@pytest.mark.parametrize("memory_bytes", [TINY, AMPLE])
@pytest.mark.parametrize("threads", [1, 4])
def test_pieces_give_the_q_values_and_counts_of_the_whole_file(threads, memory_bytes, write, tmp_path):
    frame = made_up()
    receipt, psms = staged(tmp_path, frame, memory_bytes, write, threads)

    is_decoy = frame["protein"] == "DECOY_P"
    q_values = target_decoy_q_values(frame["score"].to_numpy(), is_decoy.to_numpy())
    kept, left_out = frame.with_columns(q_value=q_values, is_decoy=is_decoy), {"decoy": is_decoy.sum()}
    for reason, condition in {
        Reason.ABOVE_MAX_Q: pl.col("q_value") > 0.05,
        Reason.NO_CHARGE: pl.col("charge") == 0,
        Reason.UNKNOWN_RESIDUE: pl.col("peptide") == "PEXK",
    }.items():
        left_out[reason], kept = kept.filter(condition, ~pl.col("is_decoy")).height, kept.filter(~condition)
    spellings = {run: kept.filter(run=run, is_decoy=False).height for run in sorted(set(frame["run"]))}
    assert spellings["decoys"] == spellings["weak"] == 0 < kept.filter(run="decoys").height

    assert receipt == PsmReceipt(
        format="PSM table",
        n_psms=frame.height,
        spellings=spellings,
        left_out=left_out,
        filtered_by="decoys",
        max_rank=1,
        has_decoys=True,
        ranked_by="score",
        best_q=q_values.min(),
        notes=[],
        warnings=[],
    )
    assert [*receipt.spellings, *receipt.left_out] == [*spellings, *left_out]
    assert psms.schema == PSM_COLUMNS
    columns = ["run", "scan", "q_value", "score", "is_decoy"]
    expected = kept.filter(pl.col("run") != "decoys").sort("run", "scan")
    assert_frame_equal(psms[columns], expected[columns], check_exact=True)
    assert set(psms["peptide"]) == {"PEPTIDEK", "PEM[Oxidation]K"}


def test_a_q_value_in_the_last_piece_counts_for_the_whole_file(tmp_path):
    frame = made_up(800).with_columns(protein=pl.lit("P"), q_value=pl.when(pl.col("scan") == 799).then(0.5))
    receipt, psms = staged(tmp_path, frame, TINY)
    assert receipt.left_out == {Reason.NO_Q_VALUE: 799, Reason.ABOVE_MAX_Q: 1}
    assert (receipt.best_q, receipt.has_decoys, psms.height, psms.schema) == (0.5, False, 0, PSM_COLUMNS)


@pytest.mark.parametrize(("sign", "ranked_by"), [(-1, "score"), (1, None)])
def test_a_score_ranks_only_if_it_falls_with_the_q_value(sign, ranked_by, tmp_path, monkeypatch):
    monkeypatch.setattr(identity, "_MOST_COMPARED", 100)
    frame = made_up(800).with_columns(q_value=(sign * pl.col("score")).rank() / 800)
    assert staged(tmp_path, frame, TINY)[0].ranked_by == ranked_by


@pytest.mark.parametrize("name", ["formats/maxquant/msms_sample.txt", "formats/maxquant/mq_ev.csv"])
def test_threads_change_nothing_in_a_tools_file(name, public_data, tmp_path):
    alone = stage_psm_file(public_data / name, tmp_path / "alone", SETTINGS, AMPLE)
    assert stage_psm_file(public_data / name, tmp_path / "together", SETTINGS, 4 * TINY, threads=4) == alone
    assert_frame_equal(pl.read_parquet(tmp_path / "together"), pl.read_parquet(tmp_path / "alone"), check_exact=True)


@pytest.mark.parametrize("threads", [1, 4])
def test_a_fault_in_a_later_piece_has_its_true_row(threads, tmp_path):
    frame = made_up().with_columns(charge=pl.when(pl.col("scan") != 1999).then("charge"))
    with pytest.raises(it.InputError, match="data row 2,000, column 'charge', is empty"):
        staged(tmp_path, frame, TINY, threads=threads)


def test_xml_and_a_table_without_rows_are_staged(tmp_path):
    receipt, psms = staged(tmp_path, IDXML, TINY, lambda text, path: path.write_text(text))
    assert (receipt.spellings, psms["scan"].to_list()) == ({"/raw/B.mzML": 1}, [7])
    receipt, psms = staged(tmp_path, made_up().clear(), TINY)
    assert (receipt.n_psms, receipt.spellings, receipt.best_q, psms.schema) == (0, {}, None, PSM_COLUMNS)
