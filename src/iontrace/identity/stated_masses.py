"""Our mass of each peptide against the one that its search engine states.

The difference shows what a file does not spell out, and what was misread:

1. Fixed modifications are the shifts by site that explain the differences in a sample of the file's peptides. The fit
   is by least absolute deviations, so that a few wrong rows do not move it.
2. A modification whose name Unimod lacks weighs what is then still missing.
3. A PSM whose masses disagree after that is left out. So is one whose peptide has no mass that can be told.
"""

from collections.abc import Mapping
from functools import cached_property
from threading import Lock
from typing import Literal, get_args

import numpy as np
import polars as pl

from iontrace.backends.protocol import Flags, Floats
from iontrace.identity import psm_notes
from iontrace.identity.peptides import PROTON_MASS, has_known_mass, is_proforma, masses_and_envelopes, respell
from iontrace.identity.unimod import common_modification, find_modification
from iontrace.io.psms.columns import TOOL_COLUMNS
from iontrace.io.psms.notation import MODIFICATION, with_modifications
from iontrace.io.psms.reasons import Reason
from iontrace.labels import Channels
from iontrace.notes import Note

#: Wide enough for a rounded m/z and for float32, and narrower than acetyl from trimethyl.
_TOLERANCE_DA, _TOLERANCE_PPM = 0.01, 5
_SAMPLED = 2000
#: What a shift of 1 Da costs at each site, against 1 Da left unexplained. Few peptides may fit in several ways.
_COSTS = dict.fromkeys("ADEFGHILNPQSTVWY", 2.5) | {"C": 0.1, "K": 0.5, "n": 0.6, "R": 0.7, "M": 0.8}
#: A fixed modification weighs at least this much, and explains at least this share of the peptides with its site.
_LEAST_DA = 0.5
_LEAST_SHARE = 0.8
#: A few peptides fit any shifts. So an uncommon modification needs this many peptides for each site in the fit.
_LEAST_PEPTIDES = 5
#: Holds the site of a modification whose mass is not known yet.
_BLANK = "[+0.0000]"
_KEY = ["peptide", "mass", "label_state", "charge"]

#: What a file's masses are of. Early versions of MS-GF+ give the mass over the charge as m/z.
_Weighing = Literal["plain", "no protons", "first labels", "own labels"]


class StatedMasses:
    """Of one file. Pass every piece through ``survey``, and then through ``correct``; on any threads."""

    def __init__(self, channels: Channels, given: Mapping[str, str]) -> None:
        #: The fixed modifications of --fixed-mods. A stated mass overrules them.
        self._given = dict(given)
        self._noting = Lock()
        self._overrules_given = False
        self._channels = list(channels.values())
        self._sample = pl.DataFrame(schema=TOOL_COLUMNS).select(_KEY)
        self._unnamed: set[str] = set()
        #: The first by name: a peptide, our mass and the stated one.
        self._disagreeing: list[tuple[str, float, float]] = []
        self._unreadable: list[str] = []
        self._has_bare_cysteine = False
        self._has_modified_cysteine = False
        self._lacks_channel = False

    def survey(self, psms: pl.DataFrame) -> None:
        sample = _sampled(psms.select(_KEY).drop_nulls("mass"))
        marked = psms["peptide"].filter(psms["may_hide_fixed"]).str.replace_all(MODIFICATION, "*")
        has_bare_cysteine = marked.str.contains(r"C(?:[^*]|$)").any()
        has_modified_cysteine = marked.str.contains("C*", literal=True).any()
        with self._noting:
            self._sample = _sampled(pl.concat([self._sample, sample]))
            self._has_bare_cysteine |= has_bare_cysteine
            self._has_modified_cysteine |= has_modified_cysteine

    def is_readable(self, psms: pl.DataFrame) -> pl.Series:
        """Only such PSMs can be corrected."""
        peptides = psms["peptide"]
        distinct = psms["peptide"].unique()
        unweighed = distinct.filter(_unknown_modifications(distinct).list.len() > 0).implode()
        is_read = peptides.is_in(distinct.filter(is_proforma(distinct)).implode())
        is_read &= psms["mass"].is_not_null() | ~peptides.is_in(unweighed)
        with self._noting:
            self._unreadable = sorted([*self._unreadable, *peptides.filter(~is_read).sort().head(1)])[:1]
        return is_read

    def correct(self, psms: pl.DataFrame) -> pl.DataFrame:
        """With each ``peptide`` complete and respelled, or else a reason in ``unusable``."""
        rows = psms.select(_KEY).unique().sort(_KEY)
        fixed, weighing = self._fit
        written, unnamed = _blanked(rows)
        stated = self._unlabelled_masses(rows, written, weighing)
        assumed = {"C": "Carbamidomethyl"} if self._assumes_alkylation else {}
        fixed = assumed | self._given | fixed

        # Tools differ on whether a variable modification takes a fixed one's place.
        peptides = with_modifications(written, fixed, only_free=True)
        calculated = _masses(peptides)
        n_blanks = unnamed.list.len().to_numpy()
        n_kinds = unnamed.list.n_unique().to_numpy()
        is_settled = (
            _agree(calculated, stated) | np.isnan(stated) | ~has_known_mass(written).to_numpy() | (n_blanks > 0)
        )
        if fixed and not is_settled.all():
            for other in (with_modifications(written, fixed, only_free=False), written):
                fits = ~is_settled & _agree(_masses(other), stated)
                peptides = other.zip_with(pl.Series(fits), peptides)
                is_settled = is_settled | fits
        if self._given:
            # A peptide that was given the modifications has no site left for them.
            has_free_site = (with_modifications(peptides, self._given, only_free=True) != peptides).any()
            if has_free_site or any(fixed[site] != name for site, name in self._given.items()):
                self._overrules_given = True
        # A file may show a PSM's channel only by its mass.
        if not is_settled.all():
            for channel in range(len(self._channels)):
                other = self._labelled(peptides, pl.repeat(channel, rows.height, eager=True))
                fits = ~is_settled & rows["label_state"].is_null().to_numpy() & _agree(_masses(other), stated)
                peptides = other.zip_with(pl.Series(fits), peptides)
                is_settled = is_settled | fits
        if n_blanks.any():
            peptides = _filled(peptides, np.nan_to_num(stated - calculated) / np.maximum(n_blanks, 1))

        state = rows["label_state"].fill_null(0).to_numpy()
        lacks_channel = state >= max(len(self._channels), 1)
        peptides = self._labelled(peptides, rows["label_state"])
        rows = rows.with_columns(
            corrected=respell(_cyclised(respell(peptides))),
            unusable=pl.when(pl.Series(lacks_channel))
            .then(pl.lit(Reason.UNKNOWN_CHANNEL))
            .when(pl.Series(n_kinds > 1))
            .then(pl.lit(Reason.UNNAMED_MODIFICATIONS))
            .when(pl.Series(~is_settled))
            .then(pl.lit(Reason.WRONG_MASS)),
        )
        wrong = (
            rows.with_columns(calculated=calculated)
            .filter(unusable=Reason.WRONG_MASS)
            .select("corrected", "calculated", "mass")
        )
        with self._noting:
            self._unnamed |= {name[1:-1] for name in unnamed.explode().drop_nulls().unique()}
            self._lacks_channel |= bool(lacks_channel.any())
            self._disagreeing = sorted(self._disagreeing + wrong.sort(wrong.columns).head(1).rows())[:1]
        psms = psms.drop("unusable").join(rows, on=_KEY, how="left", nulls_equal=True, maintain_order="left")
        return psms.with_columns(peptide="corrected").drop("corrected")

    @property
    def notes(self) -> list[Note]:
        """What was inferred."""
        fixed, weighing = self._fit
        notes = []
        if fixed:
            notes.append(psm_notes.inferred_fixed_mods(fixed))
        if weighing == "no protons":
            notes.append(psm_notes.stated_mz_without_protons())
        if self._unnamed:
            notes.append(psm_notes.modifications_not_in_unimod(sorted(self._unnamed)))
        return notes

    @property
    def warnings(self) -> list[Note]:
        warnings = [
            psm_notes.wrong_stated_masses(peptide, calculated, stated, has_labels=bool(self._channels))
            for peptide, calculated, stated in self._disagreeing
        ]
        warnings += [psm_notes.unreadable_peptides(peptide[:80]) for peptide in self._unreadable]
        if self._assumes_alkylation:
            warnings.append(psm_notes.assumed_alkylation())
        if self._overrules_given:
            warnings.append(psm_notes.overruled_fixed_mods())
        if self._lacks_channel:
            warnings.append(psm_notes.psm_channels_not_given())
        return warnings

    @property
    def _assumes_alkylation(self) -> bool:
        """Comet leaves its fixed modifications out of what it hands to Percolator."""
        return self._has_bare_cysteine and not self._has_modified_cysteine and "C" not in self._given

    @cached_property
    def _fit(self) -> tuple[dict[str, str], _Weighing]:
        """The fixed modifications by site, and the weighing under which most masses agree."""
        rows = self._sample.filter(is_proforma(self._sample["peptide"]))
        rows = rows.filter(has_known_mass(rows["peptide"]))
        if not self._channels:
            rows = rows.filter(pl.col("label_state").fill_null(0) == 0)
        written, unnamed = _blanked(rows)
        is_named = unnamed.list.len() == 0
        rows = rows.filter(is_named)
        written = written.filter(is_named)
        fits = []
        has_states = self._channels and rows["label_state"].is_not_null().any()
        for weighing in get_args(_Weighing) if has_states else ("plain", "no protons"):
            stated = self._unlabelled_masses(rows, written, weighing)
            fixed = _fixed_modifications(written, stated)
            n_agreeing = _agree(_masses(with_modifications(written, fixed, only_free=True)), stated).sum()
            fits.append(((n_agreeing, -len(fixed)), fixed, weighing))
            if not has_states and 2 * n_agreeing >= rows.height:
                break
        return max(fits, key=lambda fit: fit[0])[1:]

    def _unlabelled_masses(self, rows: pl.DataFrame, peptides: pl.Series, weighing: _Weighing) -> Floats:
        stated = rows["mass"].to_numpy()
        if weighing == "plain":
            return stated
        if weighing == "no protons":
            return stated + PROTON_MASS * rows["charge"].to_numpy()
        # Under "first labels", every mass is stated as if it were of channel 0.
        labelled = self._labelled(peptides, rows["label_state"] * int(weighing == "own labels"))
        return stated - _masses(labelled) + _masses(peptides)

    def _labelled(self, peptides: pl.Series, states: pl.Series) -> pl.Series:
        if not states.is_not_null().any():
            return peptides
        for state, shifts in enumerate(self._channels):
            # A site that is labelled in every channel takes a reagent, which does not reach one that is taken.
            reagents = {
                site: shift for site, shift in shifts.items() if all(site in channel for channel in self._channels)
            }
            others = {site: shift for site, shift in shifts.items() if site not in reagents}
            labelled = with_modifications(
                with_modifications(peptides, reagents, only_free=True), others, only_free=False
            )
            peptides = labelled.zip_with(states.eq_missing(state), peptides)
        return peptides


def known_masses(peptides: pl.Series) -> pl.Series:
    """Null for a peptide that cannot be read or weighed."""
    distinct = peptides.drop_nulls().unique()
    is_known = is_proforma(distinct) & has_known_mass(distinct) & (_unknown_modifications(distinct).list.len() == 0)
    distinct = distinct.filter(is_known)
    masses = pl.DataFrame({"peptide": distinct, "mass": _masses(distinct)})
    return peptides.to_frame("peptide").join(masses, on="peptide", how="left", maintain_order="left")["mass"]


def _sampled(rows: pl.DataFrame) -> pl.DataFrame:
    """By hash, so that the sample depends neither on the order of rows nor on the pieces."""
    return rows.unique().sort(pl.col("peptide").hash(), *_KEY).head(_SAMPLED)


def _masses(peptides: pl.Series) -> Floats:
    return masses_and_envelopes(peptides, 1)[0]


def _agree(calculated: Floats, stated: Floats) -> Flags:
    return np.abs(calculated - stated) <= _TOLERANCE_DA + _TOLERANCE_PPM * 1e-6 * calculated


def _blanked(rows: pl.DataFrame) -> tuple[pl.Series, pl.Series]:
    """The peptides respelled, with blanks for the modifications that only their stated mass can tell; and those."""
    unnamed = _unknown_modifications(rows["peptide"])
    unknown = unnamed.explode().drop_nulls().unique().sort().to_list()
    blanked = rows["peptide"].str.replace_many(unknown, [_BLANK] * len(unknown)) if unknown else rows["peptide"]
    return respell(blanked), unnamed


def _unknown_modifications(peptides: pl.Series) -> pl.Series:
    spellings = peptides.str.extract_all(MODIFICATION)
    unknown = []
    for spelling in spellings.explode().drop_nulls().unique():
        try:
            find_modification(spelling[1:-1])
        except ValueError:
            unknown.append(spelling)
    return spellings.list.filter(pl.element().is_in(unknown))


def _filled(peptides: pl.Series, shifts: Floats) -> pl.Series:
    values, which = np.unique(shifts.round(4), return_inverse=True)
    names = pl.Series([f"[{value:+.4f}]" if abs(value) > _TOLERANCE_DA else "" for value in values]).gather(which)
    filled = pl.select(pl.lit(peptides).str.split(_BLANK).list.join(pl.lit(names))).to_series()
    return filled.str.strip_chars("-")


def _cyclised(peptides: pl.Series) -> pl.Series:
    """Some tools put a ring at the first residue on the terminus."""
    ring = r"^(\[(?:Ammonia-loss|Dehydrated)\])-([QEC](?:\[Carbamidomethyl\])?)"
    return peptides.str.replace(ring, "${2}${1}")


def _fixed_modifications(peptides: pl.Series, stated: Floats) -> dict[str, str]:
    calculated = _masses(peptides)
    if _agree(calculated, stated).all():
        return {}
    from scipy.optimize import linprog

    # What remains are the sites that carry nothing.
    free = ("n" + peptides).str.replace(rf"^n(?:{MODIFICATION})+-", "")
    free = free.str.replace_all(rf"[A-Z-](?:{MODIFICATION})+", "")
    counts = np.column_stack([free.str.count_matches(site, literal=True).to_numpy() for site in _COSTS]).astype(float)
    # The dual problem has two constraints for each site, whatever the peptides, and their prices are the shifts.
    costs = np.tile(list(_COSTS.values()), 2)
    missing = stated - calculated
    solved = linprog(-np.clip(missing, -1e5, 1e5), np.r_[counts.T, -counts.T], costs, bounds=(-1, 1))
    shifts = np.diff(solved.ineqlin.marginals.reshape(2, -1), axis=0)[0]
    used = np.flatnonzero(np.abs(shifts) >= _LEAST_DA)
    fits = _agree(calculated + counts[:, used] @ shifts[used], stated)
    shifts[used] = np.linalg.lstsq(counts[fits][:, used], missing[fits], rcond=None)[0]

    fixed = {}
    for at in used:
        fitting = fits[counts[:, at] > 0]
        common = common_modification(shifts[at])
        is_borne_out = peptides.filter(fits & (counts[:, at] > 0)).n_unique() >= _LEAST_PEPTIDES * used.size
        if fitting.mean() >= _LEAST_SHARE and (common or is_borne_out):
            fixed[list(_COSTS)[at]] = common.name if common else f"{shifts[at]:+.4f}"
    return fixed
