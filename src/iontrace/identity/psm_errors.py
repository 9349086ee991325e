"""Counting wrong peptides without decoys.

The q-values of a run's PSMs, or their posterior error probabilities (PEPs), say how many are wrong in each tier of the
ranking. A wrong PSM of a peptide that is truly there does no harm and is rare. So the wrong ones are all the PSMs of
some peptides, and the peptides' chances of being wrong must add up to the errors of each tier. That holds whether
errors repeat from run to run or not.
"""

import re
from typing import Literal, get_args

import numpy as np
import polars as pl

from iontrace.backends.protocol import Floats

#: What wrong peptides are counted from, the surest first.
ErrorSource = Literal["decoys", "q_values", "error_probabilities", "max_q"]
ERROR_SOURCES: tuple[ErrorSource, ...] = get_args(ErrorSource)
#: Each tier ends after this share of a run's PSMs. Errors crowd at the end, so the tiers get narrower.
_TIER_ENDS = np.array([0.5, 0.7, 0.85, 0.92, 0.96, 1])
#: The columns of a tally: a precursor's PSMs in each tier, and the errors that they expect.
N_PSMS = [f"n_psms_{tier}" for tier in range(_TIER_ENDS.size)]
N_ERRORS = [f"n_errors_{tier}" for tier in range(_TIER_ENDS.size)]
#: Where nothing says how errors are spread, their count grows with this power of the rank. A list that is cut at an
#: FDR of 1% then ends at a PEP of 12%.
_ERROR_POWER = 12
_FEW_ERRORS = 5
#: Names of scores that are a PEP, which readers negate, and of those that are the chance of being right.
_PEP = r"(?i)posterior.?error|(?:\b|_)pep\b"
_PROBABILITY = r"(?i)probability$|prophet$"


def _error_source(has_q_values: bool, score_name: str | None) -> ErrorSource:
    if has_q_values:
        return "q_values"
    return "error_probabilities" if re.search(f"{_PEP}|{_PROBABILITY[4:]}", score_name or "") else "max_q"


def with_errors_by_tier(psms: pl.DataFrame, score_name: str | None, max_q: float) -> pl.DataFrame:
    """Add ``N_PSMS``, ``N_ERRORS`` and the place of their ``error_source`` to one run's PSMs of one file.

    ``score_name`` is None unless every PSM has a score.
    """
    if psms.is_empty():
        return psms
    score = pl.col("score") if score_name else pl.lit(0.0)
    keys = psms.select(pl.col("q_value").fill_nan(None), worseness=-score)
    # PSMs that tie share the last of their places, and so their errors too.
    place = keys.select(pl.struct(pl.all()).rank("max")).to_series().to_numpy().astype(np.int64)
    places, tie, n_tied = np.unique(place, return_inverse=True, return_counts=True)
    # Q-values that are all 0 may only hold the place of real ones, unless --max-q allows few errors anyway.
    has_q_values = bool((keys["q_value"] > 0).any()) or (
        keys["q_value"].count() > 0 and max_q * psms.height <= _FEW_ERRORS
    )
    source = _error_source(has_q_values, score_name)
    if source == "error_probabilities":
        scores = psms["score"].to_numpy()
        errors = np.clip(np.abs(scores) if re.search(_PEP, score_name or "") else 1 - scores, 0, 1)
    else:
        q_values = np.zeros(places.size)
        q_values[tie] = keys["q_value"].fill_null(0).to_numpy()
        if source == "q_values":
            n_wrong = _errors_down_to(places, q_values, max_q)
        else:
            n_wrong = max_q * psms.height * (places / psms.height) ** _ERROR_POWER
        errors = (np.diff(n_wrong, prepend=0) / n_tied)[tie]
    tier = np.searchsorted(_TIER_ENDS, place / psms.height)
    is_in_tier = np.arange(_TIER_ENDS.size)[:, None] == tier
    counts = dict(zip(N_PSMS, is_in_tier.astype(np.float64), strict=True))
    counts |= dict(zip(N_ERRORS, is_in_tier * errors, strict=True))
    return psms.with_columns(**counts, error_source=ERROR_SOURCES.index(source))


def _errors_down_to(places: Floats, q_values: Floats, max_q: float) -> Floats:
    """The wrong PSMs among the best so many."""
    # A q-value is exact at the last PSM that has it.
    is_last = np.r_[q_values[1:] > q_values[:-1], True]
    ends = places[is_last]
    # Above the first decoy, where the q-value is 0, one wrong target is to be expected. A very short list is trusted
    # to be well within the rate that it was accepted at.
    n_wrong = q_values[is_last] * ends + (q_values[0] == 0) * min(1, max_q * places[-1] / 2)
    return np.interp(places, ends, n_wrong) * np.minimum(places / ends[0], 1) ** _ERROR_POWER
