"""Which PSMs are accepted: decoys, q-values, and a reason for each one left out."""

import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from iontrace.backends.protocol import Flags, Floats
from iontrace.errors import InputError
from iontrace.identity.peptides import has_known_mass, respell
from iontrace.identity.stated_masses import UNREADABLE, StatedMasses
from iontrace.io.fasta import DECOY_PREFIXES
from iontrace.io.psms.columns import NO_PSM, PSM_COLUMNS
from iontrace.settings import RunSettings

MAX_CHARGE = 100
#: Whether scores rise or fall with q-values is told from at most this many PSMs, evenly spread over the file.
_MOST_COMPARED = 1 << 17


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
    """Keep the target PSMs of a whole file that pass the q-value filter and can be traced."""
    acceptance = Acceptance(path, score_name, settings)
    psms = acceptance.survey(psms)
    acceptance.find_q_values([psms])
    psms = acceptance.accept(psms)
    targets, decoys = psms.filter(~pl.col("is_decoy")), psms.filter("is_decoy")
    return Accepted(targets, decoys, acceptance.left_out, acceptance.q_source, acceptance.best_q, acceptance.is_scored)


class Acceptance:
    """The judgement of one file that comes in pieces. How it is cut changes nothing.

    Pass every piece through ``survey``, call ``find_q_values``, and pass the surveyed pieces through ``accept``.
    """

    def __init__(self, path: Path, score_name: str | None, settings: RunSettings) -> None:
        self._path, self._score_name, self._settings = path, score_name, settings
        self.n_psms = self._n_surveyed = 0
        #: Only for the formats of tools, which may state them.
        self.masses: StatedMasses | None = None
        #: These two and the properties are as in ``Accepted``.
        self.q_source: str | None = None
        self.best_q: float | None = None
        self._left_out = Counter[str]()
        self._lacks_scores = False
        #: The score and q-value of every ``_stride``-th PSM.
        self._compared: list[pl.DataFrame] = []
        self._stride = 1
        #: The distinct scores of decoys, ascending, and the q-values up to each and above the last.
        self._steps: tuple[Floats, Floats] | None = None

    @property
    def left_out(self) -> dict[str, int]:
        return dict(+self._left_out)

    @property
    def is_scored(self) -> bool:
        if self._lacks_scores or self._steps:  # computed q-values follow the score by construction
            return not self._lacks_scores
        agreement = pl.concat(self._compared).select(pl.corr("score", "q_value", method="spearman")).item()
        return not (agreement or 0) > 0

    def survey(self, psms: pl.DataFrame) -> pl.DataFrame:
        """Tell decoys from targets, take decoy proteins off the targets, and note what the piece holds."""
        self.n_psms += psms.height
        if "unusable" in psms:
            reasons = dict(psms["unusable"].drop_nulls().value_counts().sort("unusable").iter_rows())
            self._left_out.update(reasons)
            self.n_psms -= sum(count for reason, count in reasons.items() if reason.startswith(NO_PSM))
            psms = psms.filter(pl.col("unusable").is_null())
            self.masses = self.masses or StatedMasses(self._settings.channels)
            self.masses.survey(psms)
        decoy_name = pl.element().str.contains(decoy_pattern(self._settings.decoy_prefix))
        targets = pl.col("proteins").list.filter(~decoy_name)
        only_decoys = (pl.col("proteins").list.len() > 0) & (targets.list.len() == 0)
        psms = psms.with_columns(is_decoy=pl.col("is_decoy").fill_null(only_decoys))
        psms = psms.with_columns(proteins=pl.when("is_decoy").then("proteins").otherwise(targets))

        if psms["q_value"].is_not_null().any():
            self.q_source = "the file's q-values"
        self._left_out["decoy"] += int(psms["is_decoy"].sum())
        self._lacks_scores |= psms["score"].fill_nan(None).has_nulls()
        rows = pl.Series(np.arange(self._n_surveyed, self._n_surveyed + psms.height))
        self._n_surveyed += psms.height
        self._compared.append(psms.select("score", "q_value", row=rows).filter(rows % self._stride == 0))
        while self._n_surveyed > self._stride * _MOST_COMPARED:
            self._stride *= 2
            self._compared = [pl.concat(self._compared, rechunk=True).filter(pl.col("row") % self._stride == 0)]
        return psms

    def find_q_values(self, pieces: Iterable[pl.DataFrame]) -> None:
        """If the file has decoys but no q-values, go twice through the ``score`` and ``is_decoy`` of all pieces.

        The result is that of ``target_decoy_q_values``. That changes only at the score of a decoy, so the scores
        of targets need just be counted.
        """
        if self.q_source or not self._left_out["decoy"]:
            return
        if self._lacks_scores:
            raise InputError(
                f"{self._path}: there are decoys, but no q-values and no known score to compute them from. "
                "Add 'q_value', or 'score' where higher is better, or filter the PSMs first."
            )
        decoy_scores = (psms["score"].to_numpy()[psms["is_decoy"].to_numpy()] for psms in pieces)
        levels, n_decoys = np.unique(np.concatenate(list(decoy_scores)), return_counts=True)
        n_targets = np.zeros(levels.size + 1, np.int64)
        for psms in pieces:
            np.add.at(n_targets, levels.searchsorted(psms["score"].filter(~psms["is_decoy"]).to_numpy()), 1)
        decoys, targets = (np.cumsum(counts[::-1])[::-1] for counts in (np.r_[n_decoys, 0], n_targets))
        self._steps = levels, np.minimum.accumulate(np.minimum(decoys / np.maximum(targets, 1), 1))
        self.q_source = f"q-values computed from decoys, by {self._score_name}"

    def accept(self, psms: pl.DataFrame) -> pl.DataFrame:
        """The targets and decoys that pass the q-value filter and can be traced, in the order they came."""
        if self._steps:
            levels, q_values = self._steps
            psms = psms.with_columns(q_value=q_values[levels.searchsorted(psms["score"].to_numpy())])
        best = psms.select(pl.col("q_value").filter(~pl.col("is_decoy")).min()).item()
        self.best_q = pl.DataFrame({"q": [self.best_q, best]}, schema={"q": pl.Float64}).min().item()

        def leave_out(reason: str, condition: pl.Expr | pl.Series) -> pl.DataFrame:
            kept = psms.filter(~condition)
            self._left_out[reason] += int((~psms["is_decoy"]).sum()) - int((~kept["is_decoy"]).sum())
            return kept

        if self.q_source:
            max_q = self._settings.max_q
            psms = leave_out("without a q-value", pl.col("q_value").fill_nan(None).is_null())
            psms = leave_out(f"q-value above {max_q:g}", pl.col("q_value") > max_q)
        psms = leave_out("without a positive charge", ~pl.col("charge").is_between(1, MAX_CHARGE))
        if self.masses:
            psms = leave_out(UNREADABLE, ~self.masses.is_readable(psms))
        try:
            psms = self.masses.correct(psms) if self.masses else psms.with_columns(peptide=respell(psms["peptide"]))
        except ValueError as error:
            raise InputError(
                f"{self._path}: {error}. Write peptides like [Acetyl]-PEM[Oxidation]C[UNIMOD:4]S[+79.9663]K."
            ) from None
        for reason in psms["unusable"].drop_nulls().unique().sort() if self.masses else ():
            psms = leave_out(reason, pl.col("unusable").eq_missing(reason))
        return leave_out("with an unknown residue", ~has_known_mass(psms["peptide"])).select(PSM_COLUMNS.names())
