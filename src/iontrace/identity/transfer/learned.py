"""Scoring and accepting candidates for transfer, in the style of PIP-ECHO.

A transfer is false if its peak is not the one that the donors had, or if the donors are wrong. Decoy times teach a
discriminant the first, and ``donor_odds`` tells the second. A candidate's odds of being false are their sum. Nothing
here sees a run's condition or replicate.
"""

from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.special import expit

from iontrace.backends.protocol import Flags, Floats
from iontrace.identity.donors import RunFit
from iontrace.identity.neighbours import CLAIM_COLUMNS, outranked
from iontrace.identity.transfer.discriminant import Discriminant, learn
from iontrace.identity.transfer.donor_odds import DonorOdds
from iontrace.identity.transfer.fdr import Ranking, transfer_q_values
from iontrace.identity.transfer.score_features import SCORE_FEATURES
from iontrace.schema import Origin
from iontrace.threads import map_in_order

#: A run with fewer peaks could afford under ten decoys at an FDR of 1%, and is pooled with others. The FDR that was
#: asked for plays no part, so that q-values do not depend on it.
LEAST_PEAKS_ALONE = 1000
#: A false peak is transferred only if the true one does not beat it, which is so about this often.
_SHARE_UNOPPOSED = 0.35
#: In a pooled run, this many errors are put down to chance.
POOLED_ALLOWANCE = 1
#: Decoys at another mass vouch for less. In a small library, a peak that has only those must look clearly true.
_LEAST_GUESS_WITHOUT_DECOY_TIMES = 1.7
#: The sample has enough runs to seek this many ions, within these bounds, and is thinned to this many candidates.
TRAINING_IONS = 100_000
TRAINING_RUNS = (16, 256)
TRAINING_CANDIDATES = 50_000


class TransferModel(NamedTuple):
    """All that the cohort contributes to the transfers of one run."""

    peaks: Discriminant | None
    donors: DonorOdds
    #: Per ion.
    is_decoy: Flags
    n_draws: int
    mobility_window: float
    #: The pooled runs' scores, ascending, and their q-values.
    pooled_score: Floats
    pooled_q: Floats
    #: A model of store format 2 has none. Runs that are added to it are scored as its earlier ones were.
    has_witnesses: bool = False


def training_runs(n_ions: int, n_runs: int) -> int:
    return min(int(np.clip(TRAINING_IONS // n_ions, *TRAINING_RUNS)), n_runs)


def train_model(
    runs: list[tuple[pl.DataFrame, RunFit]],
    donors: DonorOdds,
    is_decoy: Flags,
    n_draws: int,
    mobility_window: float,
    threads: int,
) -> TransferModel:
    """Learn from the candidates of some runs, and pool them."""
    rows = pl.concat([candidates for candidates, _ in runs])
    features = rows.select(SCORE_FEATURES).to_numpy()
    guess = rows["guess"].to_numpy().astype(np.float64)
    discriminant = learn(
        features, guess, rows["at_decoy_time"].to_numpy(), donors.fold[rows["ion"].to_numpy()], 1 / n_draws, threads
    )
    model = TransferModel(
        peaks=discriminant,
        donors=donors,
        is_decoy=is_decoy,
        n_draws=n_draws,
        mobility_window=mobility_window,
        pooled_score=np.empty(0),
        pooled_q=np.empty(0),
        has_witnesses=True,
    )
    pool = pl.concat(map_in_order(lambda run: compete(run[0], model, run[1]).filter("wins"), runs, threads))
    q_values = transfer_q_values(_ranking(pool, model), 1 / n_draws)
    return model._replace(pooled_score=np.sort(pool["score"].to_numpy()), pooled_q=np.sort(q_values)[::-1])


def accept_transfers(best: pl.DataFrame, model: TransferModel, fdr: float) -> tuple[pl.DataFrame, bool]:
    """Of what ``compete`` gives, return those at predicted times with ``origin`` and ``q_value``; and if it pooled."""
    wins = best["wins"].to_numpy()
    ranking = _ranking(best.filter("wins"), model)
    q = np.full(best.height, np.nan)
    is_pooled = bool(ranking.weight.sum() < LEAST_PEAKS_ALONE)
    if is_pooled:
        q[wins] = np.r_[1, model.pooled_q][np.searchsorted(model.pooled_score, ranking.score, side="right")]
        # A blank must not borrow the credit of the others: the run's own decoys may overrule the pool.
        q[wins] = np.maximum(q[wins], transfer_q_values(ranking, -POOLED_ALLOWANCE))
    else:
        q[wins] = transfer_q_values(ranking, 1 / model.n_draws)
    if model.peaks is None or model.n_draws > 1:
        # There are too few decoys to vouch for a peak that looks more false than true.
        least_guess = np.where(best["has_shifted_decoy"].to_numpy(), _LEAST_GUESS_WITHOUT_DECOY_TIMES, 0)
        q[wins & ((best["guess"].to_numpy() < least_guess) | (best["score"].to_numpy() < 0))] = 1
    origin = np.select(
        [q <= fdr, best["is_taken"].to_numpy()], [Origin.TRANSFERRED, Origin.PEAK_TAKEN], Origin.ABOVE_FDR
    )
    return best.with_columns(origin=origin.astype(np.uint8), q_value=q).filter(~pl.col("at_decoy_time")), is_pooled


def _ranking(winners: pl.DataFrame, model: TransferModel) -> Ranking:
    ion = winners["ion"].to_numpy()
    at_decoy_time = winners["at_decoy_time"].to_numpy()
    # Decoy times show how often another peak wins. Decoys at another mass cannot.
    unseen = winners.select(pl.col("has_shifted_decoy") * (1 - 1 / (1 + pl.col("rivalry")))).to_series().to_numpy()
    return Ranking(
        score=winners["score"].to_numpy(),
        weight=np.where(at_decoy_time, 1 / model.n_draws, 1),
        at_decoy_time=at_decoy_time,
        is_decoy=model.is_decoy[ion],
        peptide_doubt=expit(-model.donors.peptide[ion]),
        peak_doubt=expit(-model.donors.peak[ion]) + unseen,
    )


def compete(candidates: pl.DataFrame, model: TransferModel, fit: RunFit) -> pl.DataFrame:
    """Each ion's best candidate of each draw.

    A decoy ``wins`` if it beats the candidate at the predicted time. That one wins unless most of its decoys beat it.
    Neither wins if its peak ``is_taken`` by a candidate of another ion that scores higher.
    """
    ion = candidates["ion"].to_numpy()
    log_odds = candidates["guess"].to_numpy().astype(np.float64)
    if model.peaks is not None:
        log_odds = model.peaks.log_odds(candidates.select(SCORE_FEATURES).to_numpy(), log_odds, model.donors.fold[ion])
    log_odds = log_odds.clip(-100, 100)
    odds = np.exp(log_odds)
    search = ion.astype(np.int64) * (model.n_draws + 1) + candidates["draw"].to_numpy()
    # The odds that another peak in the same window is the right one.
    rivalry = (np.bincount(search, odds)[search] / odds - 1).clip(0)
    of_donors = np.exp(-model.donors.peptide[ion]) + np.exp(-model.donors.peak[ion])
    share_unopposed = _SHARE_UNOPPOSED if model.has_witnesses else 1
    score = -np.log(share_unopposed * (np.exp(-log_odds) + rivalry) + of_donors)

    # From here on, rows are those of each search's best candidate, the likeliest first.
    rows = np.argsort(-log_odds, kind="stable")
    rows = rows[np.sort(np.unique(search[rows], return_index=True)[1])]
    at_decoy_time = candidates["at_decoy_time"].to_numpy()
    place_of_target = np.full(model.is_decoy.size, rows.size)
    place_of_target[ion[rows][~at_decoy_time[rows]]] = np.flatnonzero(~at_decoy_time[rows])
    beats = np.arange(rows.size) < place_of_target[ion[rows]]
    is_beaten = 2 * np.bincount(ion[rows][beats], minlength=model.is_decoy.size) > model.n_draws
    rows = rows[beats | ~at_decoy_time[rows]]

    rows = rows[np.argsort(-score[rows], kind="stable")]
    best = candidates[rows].with_columns(rivalry=rivalry[rows], score=score[rows])
    contends = at_decoy_time[rows] | ~is_beaten[ion[rows]]
    is_taken = np.zeros(best.height, bool)
    claims = best.select(CLAIM_COLUMNS).filter(contends)
    is_taken[contends] = outranked(
        claims, np.flatnonzero(contends), fit.calibration.tolerance_ppm, model.mobility_window
    )
    return best.with_columns(is_taken=is_taken, wins=contends & ~is_taken)
