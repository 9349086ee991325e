"""What other peaks of the same run say about a candidate. Such a *witness* is an identified peak, or a candidate.

The charge states of its peptide tell when it elutes, and the other peptides of its protein how much that has changed.
A decoy has the same witnesses as its target. Times are therefore offsets from the time that each was sought at.

Tables have the ``peptide`` and ``protein`` numbers of each ``ion``, the ``draw``, the ``offset`` in peak widths, the
``intensity_change`` against the donors, and the ``odds`` of being right by the peak alone.
"""

from functools import partial

import numpy as np
import polars as pl

from iontrace.backends.protocol import Floats, Ints
from iontrace.identity.relatives import pairs_of

#: Those of an identified peak.
IDENTIFIED_ODDS = 100.0
#: The odds that an ion has no peak among its candidates, on the scale of theirs.
_ABSENT_ODDS = 1.0
#: In peak widths: how far the apexes of two charge states lie apart, if both are clear and if one is weak.
_CLEAR_GAP, _WEAK_GAP = 0.08, 0.3
#: In log2: how far the changes of two ions of a protein lie apart.
_CHANGE_SPREAD = 0.7
#: That nothing changed counts as so much of a witness.
_UNCHANGED_WEIGHT = 0.5
#: A protein's surest witnesses suffice, and keep the work linear in its ions.
_MOST_WITNESSES = 10
_LEAST_CHANCE = 0.1


def charge_state_evidence(candidates: pl.DataFrame, identified: pl.DataFrame) -> dict[str, Floats]:
    """How many other charge states have their apex at the candidate's or near it, and how many elsewhere.

    A false peak at the predicted time meets the peptide's true peaks, and also its own other charges if it is an
    isomer's. So a decoy's witnesses are those at the predicted time, and those at its own.
    """
    witnesses = pl.concat([candidates.select(identified.columns), identified], how="vertical_relaxed")
    peptide, ion, draw, offset, odds = (
        witnesses[name].to_numpy() for name in ("peptide", "ion", "draw", "offset", "odds")
    )
    candidate, witness = pairs_of(peptide[: candidates.height], peptide)
    counts = (ion[candidate] != ion[witness]) & ((draw[witness] == 0) | (draw[witness] == draw[candidate]))
    candidate, witness = candidate[counts], witness[counts]

    n_draws = draw.max(initial=0) + 1
    odds_by_draw = np.bincount(ion * n_draws + draw, odds, (ion.max(initial=0) + 1) * n_draws).reshape(-1, n_draws)
    rival_odds = odds_by_draw[ion[witness], 0] + odds_by_draw[ion[witness], draw[candidate]] * (draw[candidate] > 0)
    chance = odds[witness] / (_ABSENT_ODDS + rival_odds)
    gap = offset[candidate] - offset[witness]

    total = partial(_totals, candidate, candidates.height)
    return {
        "charges_at_apex": total(chance * _likeness(gap / _CLEAR_GAP)),
        "charges_near": total(chance * _likeness(gap / _WEAK_GAP)),
        "charges_elsewhere": total(chance * (1 - _likeness(gap / (2 * _WEAK_GAP)))),
    }


def protein_evidence(candidates: pl.DataFrame, identified: pl.DataFrame) -> dict[str, Floats]:
    """The candidate's change less its protein's, and the log of the share of witnesses that agree with it.

    Of the candidate's own peptide only identified peaks count, since an isomer's charge states would vouch for each
    other.
    """
    at_predicted_time = candidates.filter(draw=0).select(identified.columns)
    witnesses = (
        pl.concat([at_predicted_time, identified], how="vertical_relaxed")
        .with_columns(
            chance=pl.col("odds") / (_ABSENT_ODDS + pl.col("odds").sum().over("ion")),
            is_identified=pl.int_range(pl.len()) >= at_predicted_time.height,
        )
        .filter(~pl.col("is_decoy"), pl.col("intensity_change").is_finite(), pl.col("chance") > _LEAST_CHANCE)
        .sort("chance", "ion", descending=True)
        .filter(pl.int_range(pl.len()).over("protein") < _MOST_WITNESSES)
    )
    candidate, witness = pairs_of(candidates["protein"].to_numpy(), witnesses["protein"].to_numpy())
    is_other = candidates["peptide"].to_numpy()[candidate] != witnesses["peptide"].to_numpy()[witness]
    weight = witnesses["chance"].to_numpy()[witness] * (is_other | witnesses["is_identified"].to_numpy()[witness])
    change = candidates["intensity_change"].to_numpy()
    witnessed_change = witnesses["intensity_change"].to_numpy()[witness]

    total = partial(_totals, candidate, candidates.height)
    # The witnesses need not agree, as when the donors of some were in changed samples. The nearest count most.
    agreeing = weight * _likeness((change[candidate] - witnessed_change) / _CHANGE_SPREAD)
    all_agreeing = total(agreeing) + _UNCHANGED_WEIGHT * _likeness(change / _CHANGE_SPREAD)
    return {
        "intensity_change": change - total(agreeing * witnessed_change) / all_agreeing,
        "protein_agreement": np.log(all_agreeing / (total(weight) + _UNCHANGED_WEIGHT)),
    }


def _totals(candidate: Ints, n_candidates: int, values: Floats) -> Floats:
    return np.asarray(np.bincount(candidate, values, n_candidates), np.float64)


def _likeness(distance: Floats) -> Floats:
    """1 at no distance, and falling as Student's t with three degrees of freedom does."""
    return 1 / (1 + distance * distance / 3) ** 2
