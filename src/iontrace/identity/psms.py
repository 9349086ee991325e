"""Which PSMs are accepted: decoys, q-values, and a reason for each one left out."""

from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from threading import Lock
from typing import Literal, NamedTuple

import numpy as np
import polars as pl

from iontrace.backends.protocol import Floats
from iontrace.errors import InputError
from iontrace.identity import psm_notes
from iontrace.identity.fixed_mods import parse_fixed_mods
from iontrace.identity.peptides import has_known_mass, respell, sign_masses
from iontrace.identity.precursor_shifts import ShiftRule, find_shift_rule, rough_mass
from iontrace.identity.stated_masses import StatedMasses, known_masses
from iontrace.identity.target_decoy import runs_backwards
from iontrace.identity.target_decoy import target_decoy_q_values as target_decoy_q_values
from iontrace.io.decoy_names import is_decoy_name, resembles_decoy_name
from iontrace.io.psms.columns import PSM_COLUMNS
from iontrace.io.psms.notation import with_modifications
from iontrace.io.psms.reasons import NO_PSM, Reason
from iontrace.notes import Note
from iontrace.settings import RunSettings

MAX_CHARGE = 100
#: What ``find_q_values`` reads of the surveyed pieces.
COMPETING_COLUMNS = ("score", "is_decoy", "charge", "mass_shift", "rough_mass")
#: At most this many respelled peptides are remembered from piece to piece.
_MOST_SPELLINGS = 1 << 18
#: The direction of the score, and the kind of search, are told from at most this many PSMs, evenly spread.
_MOST_COMPARED = 1 << 17
#: PSMs up to this q-value show the kind of search, whatever --max-q.
_CONFIDENT_Q = 0.01
#: A score clearly runs the other way if its rank correlation with the q-values is above this.
_CLEAR_CORRELATION = 0.5


class Accepted(NamedTuple):
    psms: pl.DataFrame
    #: Those that pass the same filters.
    decoys: pl.DataFrame
    #: By ``Reason``.
    left_out: dict[str, int]
    #: Whether the file states q-values, or they were computed from its decoys; None if there are none.
    q_source: Literal["q_values", "decoys"] | None
    best_q: float | None
    #: Every PSM has a score, and higher ones have lower q-values.
    is_scored: bool


def accept_psms(path: Path, psms: pl.DataFrame, score_name: str | None, settings: RunSettings) -> Accepted:
    """Keep the target PSMs of a whole file that pass the q-value filter and can be traced."""
    acceptance = Acceptance(path, score_name, settings)
    psms = acceptance.survey(psms)
    acceptance.sample(psms)
    acceptance.find_q_values([psms])
    psms = acceptance.accept(psms)
    targets, decoys = psms.filter(~pl.col("is_decoy")), psms.filter("is_decoy")
    return Accepted(
        psms=targets,
        decoys=decoys,
        left_out=acceptance.left_out,
        q_source=acceptance.q_source,
        best_q=acceptance.best_q,
        is_scored=acceptance.is_scored,
    )


class Acceptance:
    """The judgement of one file that comes in pieces. How it is cut changes nothing.

    Pass every piece through ``survey``, and then in order to ``sample``. Call ``find_q_values``, and pass the surveyed
    pieces through ``accept``. Several threads may survey, or accept, at once.
    ``score_role`` is as in ``PsmFile``.
    """

    def __init__(
        self, path: Path, score_name: str | None, settings: RunSettings, score_role: str | None = None
    ) -> None:
        self._path = path
        self._settings = settings
        self._score_name = score_name
        self._score_role = score_role
        self._fixed = parse_fixed_mods(settings.fixed_mods)
        self._shift_rule = ShiftRule()
        self._counting = Lock()
        self.n_psms = 0
        self._n_sampled = 0
        #: Only for the formats of tools, which may state them.
        self.masses: StatedMasses | None = None
        #: These two and the properties are as in ``Accepted``.
        self.q_source: Literal["q_values", "decoys"] | None = None
        self.best_q: float | None = None
        self._left_out = Counter[str]()
        self._lacks_scores = False
        #: The first protein by name that counts as a target, though its name suggests a decoy.
        self._doubtful_target: str | None = None
        #: Some columns of every ``_stride``-th PSM.
        self._compared: list[pl.DataFrame] = []
        self._stride = 1
        self._spellings = pl.DataFrame(schema={"peptide": pl.String, "respelled": pl.String})
        #: The distinct scores of decoys, ascending, and the q-values up to each and above the last.
        self._steps: tuple[Floats, Floats] | None = None

    @property
    def left_out(self) -> dict[str, int]:
        return {reason: self._left_out[reason] for reason in Reason if self._left_out[reason]}

    @property
    def is_scored(self) -> bool:
        if self._lacks_scores:
            return False
        if self._steps:  # computed q-values follow the score by construction
            return True
        return not self._correlation > 0

    @property
    def notes(self) -> list[Note]:
        """What was inferred, or added."""
        notes = self.masses.notes if self.masses else []
        if self._fixed:
            notes.append(psm_notes.given_fixed_mods(self._fixed))
        return notes + self._shift_rule.notes

    @property
    def warnings(self) -> list[Note]:
        warnings = self.masses.warnings if self.masses else []
        if self._score_role and not self._lacks_scores and not self._steps and self._correlation > _CLEAR_CORRELATION:
            warnings.append(psm_notes.reversed_psm_score(self._score_name, self._score_role))
        if self._doubtful_target:
            warnings.append(psm_notes.decoy_like_targets(self._doubtful_target))
        return warnings + self._shift_rule.warnings

    @property
    def _correlation(self) -> float:
        """Of scores and q-values, by rank."""
        return pl.concat(self._compared).select(pl.corr("score", "q_value", method="spearman")).item() or 0

    def survey(self, psms: pl.DataFrame) -> pl.DataFrame:
        """Tell decoys from targets, take decoy proteins off the targets, and note what the piece holds."""
        n_rows = psms.height
        n_unusable = _count_reasons(psms) if "unusable" in psms else {}
        if "unusable" in psms:
            psms = psms.filter(pl.col("unusable").is_null())
        psms = psms.with_columns(mass_shift=self._mass_shifts(psms))
        psms = psms.with_columns(rough_mass=rough_mass(pl.when(pl.col("mass_shift").is_not_null()).then("peptide")))
        decoy_name = is_decoy_name(pl.element(), self._settings.decoy_prefix)
        targets = pl.col("proteins").list.filter(~decoy_name)
        only_decoys = (pl.col("proteins").list.len() > 0) & (pl.col("targets").list.len() == 0)
        psms = psms.with_columns(targets=targets).with_columns(is_decoy=pl.col("is_decoy").fill_null(only_decoys))
        psms = psms.with_columns(proteins=pl.when("is_decoy").then("proteins").otherwise("targets")).drop("targets")
        names = pl.col("proteins").filter(~pl.col("is_decoy")).explode()
        doubtful_target = psms.select(names.filter(resembles_decoy_name(names)).min()).item()

        with self._counting:
            self.n_psms += n_rows - sum(n_unusable.get(reason, 0) for reason in NO_PSM)
            self._left_out.update(n_unusable)
            self._left_out[Reason.DECOY] += int(psms["is_decoy"].sum())
            self._lacks_scores |= psms["score"].fill_nan(None).has_nulls()
            self._doubtful_target = min(filter(None, [self._doubtful_target, doubtful_target]), default=None)
            if psms["q_value"].count():
                self.q_source = "q_values"
            if "mass" in psms:
                self.masses = self.masses or StatedMasses(self._settings.channels, self._fixed)
        if self.masses:
            self.masses.survey(psms)
        return psms

    def sample(self, psms: pl.DataFrame) -> None:
        """Keep some of a surveyed piece's PSMs, evenly spread over the file."""
        first = -self._n_sampled % self._stride
        compared = psms.select(*COMPETING_COLUMNS, "q_value", "peptide").gather_every(self._stride, first)
        self._compared.append(compared.with_columns(pl.col("peptide").hash()))
        self._n_sampled += psms.height
        while self._n_sampled > self._stride * _MOST_COMPARED:
            self._stride *= 2
            self._compared = [pl.concat(self._compared, rechunk=True).gather_every(2)]

    def find_q_values(self, pieces: Iterable[pl.DataFrame]) -> None:
        """Tell the kind of search. If there are decoys but no q-values, go twice through the ``COMPETING_COLUMNS``.

        The result is that of ``target_decoy_q_values``. That changes only at the score of a decoy, so the scores
        of targets need just be counted.
        """
        sample = pl.concat(self._compared)
        needs_q_values = not self.q_source and self._left_out[Reason.DECOY] > 0
        if needs_q_values:
            self._require_usable_score(sample)
        if sample["mass_shift"].count():
            self._shift_rule = find_shift_rule(self._confident(sample))
        if not needs_q_values:
            return

        def scores(*, of_decoys: bool) -> Iterator[Floats]:
            # The error rate is to be that of the PSMs which are kept.
            competes = (pl.col("is_decoy") == of_decoys) & ~self._shift_rule.is_shifted
            return (psms.select(pl.col("score").filter(competes)).to_series().to_numpy() for psms in pieces)

        levels, n_decoys = np.unique(np.concatenate(list(scores(of_decoys=True))), return_counts=True)
        n_targets = np.zeros(levels.size + 1, np.int64)
        for target_scores in scores(of_decoys=False):
            np.add.at(n_targets, levels.searchsorted(target_scores), 1)
        decoys, targets = (np.cumsum(counts[::-1])[::-1] for counts in (np.r_[n_decoys, 0], n_targets))
        self._steps = levels, np.minimum.accumulate(np.minimum(decoys / np.maximum(targets, 1), 1))
        self.q_source = "decoys"

    def accept(self, psms: pl.DataFrame) -> pl.DataFrame:
        """The targets and decoys that pass the q-value filter and can be traced, in the order they came."""
        if self._steps:
            levels, q_values = self._steps
            psms = psms.with_columns(q_value=q_values[levels.searchsorted(psms["score"].to_numpy())])
        best = psms.select(pl.col("q_value").filter(~pl.col("is_decoy")).min()).item()
        with self._counting:
            self.best_q = pl.Series([self.best_q, best], dtype=pl.Float64).to_frame().min().item()

        def leave_out(reason: Reason, condition: pl.Expr | pl.Series) -> pl.DataFrame:
            kept = psms.filter(~condition)
            n_targets = int((~psms["is_decoy"]).sum()) - int((~kept["is_decoy"]).sum())
            with self._counting:
                self._left_out[reason] += n_targets
            return kept

        if self.q_source:
            psms = leave_out(Reason.NO_Q_VALUE, pl.col("q_value").fill_nan(None).is_null())
            psms = leave_out(Reason.ABOVE_MAX_Q, pl.col("q_value") > self._settings.max_q)
        psms = leave_out(Reason.NO_CHARGE, ~pl.col("charge").is_between(1, MAX_CHARGE))
        if self.masses:
            psms = leave_out(Reason.UNREADABLE, ~self.masses.is_readable(psms))
        try:
            psms = self.masses.correct(psms) if self.masses else self._respelled(psms)
        except ValueError as error:
            raise InputError(
                f"{self._path}: {error}. Write peptides like [Acetyl]-PEM[Oxidation]C[UNIMOD:4]S[+79.9663]K."
            ) from None
        if self.masses:
            for reason in _count_reasons(psms):
                psms = leave_out(reason, pl.col("unusable").eq_missing(reason))
        psms = leave_out(Reason.SHIFTED_PRECURSOR, self._shift_rule.is_shifted)
        return leave_out(Reason.UNKNOWN_RESIDUE, ~has_known_mass(psms["peptide"])).select(PSM_COLUMNS.names())

    def _respelled(self, psms: pl.DataFrame) -> pl.DataFrame:
        """For a format that states no masses."""
        # Most peptides of a piece have been met in earlier ones. What another thread adds meanwhile is learned again.
        known = self._spellings
        respelled = psms.select("peptide").join(known, on="peptide", how="left", maintain_order="left")["respelled"]
        if respelled.has_nulls():
            fresh = psms["peptide"].filter(respelled.is_null()).unique(maintain_order=True)
            spellings = with_modifications(respell(sign_masses(fresh)), self._fixed, only_free=True)
            respelled = respelled.fill_null(psms["peptide"].replace(fresh, spellings))
            known = pl.concat([known, pl.DataFrame({"peptide": fresh, "respelled": spellings})], rechunk=True)
            self._spellings = known if known.height <= _MOST_SPELLINGS else known.clear()
        return psms.with_columns(peptide=respelled)

    def _mass_shifts(self, psms: pl.DataFrame) -> pl.Series:
        """As the file states them; or else from the precursor's mass, and the stated mass or the peptide's."""
        absent = [name for name in ("mass_shift", "precursor_mass", "mass") if name not in psms]
        psms = psms.with_columns(pl.lit(None, pl.Float64).alias(name) for name in absent)
        measured = pl.when(pl.col("precursor_mass") > 0).then("precursor_mass")
        shifts = psms.select(pl.coalesce("mass_shift", measured - pl.col("mass"))).to_series()
        if (shifts.is_null() & (psms["precursor_mass"] > 0)).any():
            masses = known_masses(with_modifications(psms["peptide"], self._fixed, only_free=True))
            shifts = psms.select(pl.coalesce(shifts, measured - masses)).to_series()
        return shifts.fill_nan(None)

    def _confident(self, sample: pl.DataFrame) -> pl.DataFrame:
        """The targets that are all but certain. Wrong PSMs have any shift that the search allows."""
        if not self.q_source and self._left_out[Reason.DECOY] and not sample.is_empty():
            q_values = target_decoy_q_values(sample["score"].to_numpy(), sample["is_decoy"].to_numpy())
            sample = sample.with_columns(q_value=q_values)
        targets = sample.filter(~pl.col("is_decoy"))
        confident = targets.filter(pl.col("q_value") <= min(_CONFIDENT_Q, self._settings.max_q))
        passing = targets.filter(pl.col("q_value") <= self._settings.max_q)
        if 2 * confident.height > passing.height:
            return confident
        return passing if passing.height else targets

    def _require_usable_score(self, sample: pl.DataFrame) -> None:
        if self._lacks_scores:
            raise InputError(
                f"{self._path}: there are decoys, but no q-values and no known score to compute them from. "
                "Add 'q_value', 'score' where higher is better or 'e_value' where lower is, name such a column "
                "with --columns, or filter the PSMs first."
            )
        scores = sample["score"].to_numpy()
        is_decoy = sample["is_decoy"].to_numpy()
        if self._score_role and runs_backwards(scores, is_decoy, self._settings.max_q):
            raise InputError(
                f"{self._path}: the score runs the other way: by the column {self._score_name!r}, decoys rank above "
                f"targets. {psm_notes.score_remedy(self._score_name, self._score_role)}"
            )


def _count_reasons(psms: pl.DataFrame) -> dict[Reason, int]:
    """The rows that are ``unusable`` for each reason, in the order of ``Reason``."""
    counts = dict(psms["unusable"].drop_nulls().value_counts().iter_rows())
    return {reason: counts[reason] for reason in Reason if reason in counts}
