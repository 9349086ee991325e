"""Which PSMs are accepted: decoys, q-values, and a reason for each one left out."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from iontrace.backends.protocol import Flags, Floats
from iontrace.errors import InputError
from iontrace.identity.peptides import has_known_mass, respell
from iontrace.settings import RunSettings

DECOY_PREFIXES = ("decoy_", "rev_", "reverse_", "reversed_", "xxx_", "##")
MAX_CHARGE = 100


class Accepted(NamedTuple):
    psms: pl.DataFrame
    #: Those that pass the same filters.
    decoys: pl.DataFrame
    left_out: dict[str, int]
    #: Where the q-values came from; None if there are none.
    q_source: str | None
    best_q: float | None
    #: Every PSM has a score, and higher ones have lower q-values.
    is_scored: bool


def target_decoy_q_values(score: Floats, is_decoy: Flags) -> Floats:
    """The least share of decoys per target at any cut that lets a PSM through. Equal scores share a cut."""
    _, level = np.unique(-score, return_inverse=True)
    decoys, targets = (np.cumsum(np.bincount(level, weights=kind)) for kind in (is_decoy, ~is_decoy))
    rate = np.minimum(decoys / np.maximum(targets, 1), 1)
    return np.minimum.accumulate(rate[::-1])[::-1][level]


def decoy_pattern(prefix: str | None) -> str:
    prefixes = (*DECOY_PREFIXES, prefix) if prefix else DECOY_PREFIXES
    return "(?i)^(?:" + "|".join(re.escape(each).replace("\\ ", " ") for each in prefixes) + ")"


def accept_psms(path: Path, psms: pl.DataFrame, score_name: str | None, settings: RunSettings) -> Accepted:
    """Keep the target PSMs that pass the q-value filter and can be traced."""
    decoy_name = pl.element().str.contains(decoy_pattern(settings.decoy_prefix))
    targets = pl.col("proteins").list.filter(~decoy_name)
    only_decoys = (pl.col("proteins").list.len() > 0) & (targets.list.len() == 0)
    psms = psms.with_columns(is_decoy=pl.col("is_decoy").fill_null(only_decoys))
    psms = psms.with_columns(proteins=pl.when("is_decoy").then("proteins").otherwise(targets))

    q_source = None
    if psms["q_value"].is_not_null().any():
        q_source = "the file's q-values"
    elif psms["is_decoy"].any():
        if psms["score"].fill_nan(None).has_nulls():
            raise InputError(
                f"{path}: there are decoys, but no q-values and no known score to compute them from. "
                "Add 'q_value', or 'score' where higher is better, or filter the PSMs first."
            )
        psms = psms.with_columns(q_value=target_decoy_q_values(psms["score"].to_numpy(), psms["is_decoy"].to_numpy()))
        q_source = f"q-values computed from decoys, by {score_name}"
    best_q = psms.filter(~pl.col("is_decoy")).select(pl.col("q_value").min()).item()

    agreement = psms.select(pl.corr("score", "q_value", method="spearman")).item()
    is_scored = not psms["score"].fill_nan(None).has_nulls() and not (agreement or 0) > 0
    left_out: dict[str, int] = {"decoy": n_decoys} if (n_decoys := int(psms["is_decoy"].sum())) else {}

    def leave_out(reason: str, condition: pl.Expr | pl.Series) -> pl.DataFrame:
        kept = psms.filter(~condition)
        if n_targets := int((~psms["is_decoy"]).sum()) - int((~kept["is_decoy"]).sum()):
            left_out[reason] = n_targets
        return kept

    if q_source:
        psms = leave_out("without a q-value", pl.col("q_value").fill_nan(None).is_null())
        psms = leave_out(f"q-value above {settings.max_q:g}", pl.col("q_value") > settings.max_q)
    psms = leave_out("without a positive charge", ~pl.col("charge").is_between(1, MAX_CHARGE))
    try:
        psms = psms.with_columns(peptide=respell(psms["peptide"]))
    except ValueError as error:
        raise InputError(
            f"{path}: {error}. Write peptides like [Acetyl]-PEM[Oxidation]C[UNIMOD:4]S[+79.9663]K."
        ) from None
    psms = leave_out("with an unknown residue", ~has_known_mass(psms["peptide"]))
    return Accepted(psms.filter(~pl.col("is_decoy")), psms.filter("is_decoy"), left_out, q_source, best_q, is_scored)
