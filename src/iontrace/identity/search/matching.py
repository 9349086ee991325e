"""Searching one run: the best peptide for each fragment scan, and for each further precursor in a chimeric one."""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from iontrace.backends.protocol import Ints
from iontrace.identity.search.database import Database
from iontrace.identity.search.run_kind import Analyser, analyser_named, examine_run
from iontrace.identity.search.sage import MATCHES, SageIndex, Scoring
from iontrace.io.psms.columns import PROTON_MASS
from iontrace.io.spectra.fragments import with_spectra
from iontrace.io.spectra.scans import Recorded
from iontrace.io.spectra.split_files import SplitSpectra
from iontrace.search_settings import SearchSettings
from iontrace.settings import SplitSettings
from iontrace.signal.chimeras import Fragments, split_spectra
from iontrace.signal.fragment_batches import ELECTRON_ACTIVATIONS, fragment_batches

#: By the fragments' analyser. An ion trap's precursors are taken to come from an analyser of high resolution.
_PRECURSOR_PPM: dict[Analyser, float] = {"high": 20.0, "tof": 30.0, "low": 20.0}
_FRAGMENT_PPM: dict[Analyser, float] = {"high": 20.0, "tof": 30.0}
_FRAGMENT_DA = 0.5
_MOST_ISOTOPE_ERROR = 2
#: For seeking a peptide in the MS1 scan, which is not calibrated yet.
_MS1_PPM = 15.0
_N_ISOTOPES = 3
_ISOTOPE_STEP = 1.003
_LARGEST_MZ = 1e5
#: A hit is the best match of a spectrum. An added spectrum is that of a further precursor, which splitting found.
HITS = pl.Schema(
    {"scan": pl.Int64(), "rt_seconds": pl.Float64(), "is_added": pl.Boolean(), "n_pairs": pl.Int64()}
    | {"n_ms1_isotopes": pl.Int64()}
    | {name: dtype for name, dtype in MATCHES.items() if name != "spectrum"}
)


class SearchCounts(NamedTuple):
    #: As ``fragment_batches`` counts them, with ``n_added``, the added spectra.
    scans: dict[str, int]
    #: The scans of each tolerance, as ``_describe_tolerances`` gives it.
    tolerances: dict[str, int]


class RunSearcher:
    """It builds its index once, in the process that first has a spectrum to search."""

    def __init__(self, database: Database, threads: int) -> None:
        self._database = database
        self._threads = threads

    @cached_property
    def _index(self) -> SageIndex:
        return SageIndex(self._database)

    def __call__(self, source: Path) -> tuple[pl.DataFrame, SearchCounts]:
        """Returns the run's ``HITS``."""
        analyser = with_spectra(source, partial(examine_run, source), with_ms1=False)
        search = partial(_search, source, lambda: self._index, self._database.settings, analyser, self._threads)
        return with_spectra(source, search, with_ms1=True)


def _search(
    source: Path,
    index: Callable[[], SageIndex],
    settings: SearchSettings,
    unnamed_analyser: Analyser,
    threads: int,
    spectra: Iterator[Recorded],
) -> tuple[pl.DataFrame, SearchCounts]:
    counts = Counter[str]()
    tolerances = Counter[str]()
    without_charge = set()

    def searchable() -> Iterator[Recorded]:
        for scan in spectra:
            if scan.activation in ELECTRON_ACTIVATIONS:
                counts["n_electron"] += 1
                continue
            if scan.level == 2 and not scan.charge >= 1:
                without_charge.add(scan.scan_number)
            yield scan

    parts = [HITS.to_frame()]
    for scans, fragments in fragment_batches(source, searchable(), SplitSettings(ms1_check=True), counts):
        scan_table = pl.DataFrame(
            {
                "scan": [scan.scan_number for scan in scans],
                "rt_seconds": [float(scan.rt_seconds) for scan in scans],
                "analyser": [analyser_named(scan.acquisition.analyser) or unnamed_analyser for scan in scans],
                "has_charge": [scan.scan_number not in without_charge for scan in scans],
                "survey_start": fragments.survey_start,
            }
        )
        for analyser, n_scans in scan_table["analyser"].value_counts().iter_rows():
            tolerances[_describe_tolerances(_scoring(settings, analyser, is_added=False))] += n_scans
        selected = scan_table.with_columns(spectrum=pl.int_range(pl.len()), is_added=False, n_pairs=0)
        found = _best_matches(index(), fragments, selected, settings, threads)
        if not settings.no_split and _scoring(settings, "high", is_added=True).is_accurate:
            split, added = _added_spectra(fragments, scan_table)
            found += _best_matches(index(), split, added, settings, threads)
            counts["n_added"] += added.height
        matched = pl.concat(found, how="vertical_relaxed")
        parts.append(
            matched.with_columns(n_ms1_isotopes=_ms1_isotopes(matched, fragments)).select(HITS.names()).cast(HITS)
        )
    hits = pl.concat(parts).sort("scan", "is_added", "expmass", "peptide")
    return hits, SearchCounts(scans=dict(counts), tolerances=dict(sorted(tolerances.items())))


def _added_spectra(fragments: Fragments, scans: pl.DataFrame) -> tuple[SplitSpectra, pl.DataFrame]:
    """The split spectra, and a row for each that is of a further precursor.

    The selected precursor is searched in the scan as it was recorded, which finds more. So splitting only adds.
    """
    is_splittable = (scans["analyser"] != "low").to_numpy()
    split, _ = split_spectra(fragments._replace(is_splittable=is_splittable), SplitSettings())
    rows = scans[split.source].with_columns(
        spectrum=pl.int_range(pl.len()), is_added=split.part > 0, n_pairs=split.n_pairs, has_charge=True
    )
    return split, rows.filter("is_added")


def _best_matches(
    index: SageIndex, spectra: Fragments | SplitSpectra, rows: pl.DataFrame, settings: SearchSettings, threads: int
) -> list[pl.DataFrame]:
    """The hits of some ``rows``, in a table for each way of scoring."""
    parts = []
    for (analyser, is_added), alike in rows.group_by("analyser", "is_added"):
        scoring = _scoring(settings, analyser, is_added=is_added)
        matches = index.match(spectra, alike["spectrum"].to_numpy(), alike["has_charge"].to_numpy(), scoring, threads)
        parts.append(alike.join(matches, on="spectrum"))
    return parts


def _ms1_isotopes(matches: pl.DataFrame, fragments: Fragments) -> Ints:
    """How many of each peptide's first isotopes, in a row, the MS1 scan before its spectrum shows."""
    # Each MS1 scan is moved to a stretch of its own, so that one search serves all.
    starts = np.unique(np.r_[0, fragments.survey_start.clip(0)])
    stretch = np.repeat(starts, np.diff(starts, append=fragments.survey_mz.size)) * _LARGEST_MZ
    places = stretch + fragments.survey_mz.clip(max=_LARGEST_MZ)
    mass, charge, start = (matches[name].to_numpy()[:, None] for name in ("calcmass", "charge", "survey_start"))
    mz = (mass + _ISOTOPE_STEP * np.arange(_N_ISOTOPES)) / charge + PROTON_MASS
    low, high = (np.searchsorted(places, start * _LARGEST_MZ + mz * (1 + side * _MS1_PPM / 1e6)) for side in (-1, 1))
    return np.cumprod(high > low, axis=1).sum(axis=1)


def _scoring(settings: SearchSettings, analyser: Analyser, *, is_added: bool) -> Scoring:
    fragment_ppm = None if settings.fragment_da else settings.fragment_ppm or _FRAGMENT_PPM.get(analyser)
    return Scoring(
        precursor_ppm=settings.precursor_ppm or _PRECURSOR_PPM[analyser],
        # An added precursor's mass is the sum of two monoisotopic fragments.
        most_isotope_error=0 if is_added else _MOST_ISOTOPE_ERROR,
        fragment_tolerance=fragment_ppm or settings.fragment_da or _FRAGMENT_DA,
        is_in_ppm=fragment_ppm is not None,
        are_deisotoped=is_added,
    )


def _describe_tolerances(scoring: Scoring) -> str:
    unit = "ppm" if scoring.is_in_ppm else "Da"
    return f"{scoring.precursor_ppm:g} ppm for precursors and {scoring.fragment_tolerance:g} {unit} for fragments"
