"""All that touches Sage: its index of a database, and its best peptide for each spectrum.

sagepy's bindings are used without its Python wrappers, which take only Unimod's modifications.
"""

import re
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from iontrace.backends.protocol import Flags, Ints
from iontrace.extras import import_extra
from iontrace.identity.search.database import DECOY_PREFIX, Database
from iontrace.identity.unimod import find_modification
from iontrace.io.spectra.split_files import SplitSpectra
from iontrace.search_settings import CLEAVAGES
from iontrace.signal.chimeras import Fragments

Spectra = Fragments | SplitSpectra

#: Sage's signs for the termini of a peptide. Those of a protein are ours.
_SITES = {"n": "^", "c": "$"}
_BUCKET_SIZE = 8192
_PEPTIDE_MASSES = (500.0, 7000.0)
#: The first two fragments of each series are too common to tell peptides apart.
_LEAST_ORDINAL = 2
_ACCURATE_DA = 0.05
_MOST_PEAKS = 150
_LEAST_MATCHED_PEAKS = 4
#: Tried for a precursor without a charge.
_CHARGES = (2, 4)
#: What Sage says of a match.
MATCH_COLUMNS = (
    *("charge", "expmass", "calcmass", "isotope_error", "hyperscore", "delta_next", "poisson", "average_ppm"),
    *("matched_peaks", "matched_intensity_pct", "longest_b", "longest_y_pct", "peptide_len", "missed_cleavages"),
)
MATCHES = pl.Schema(
    {"spectrum": pl.Int64(), "peptide": pl.String(), "proteins": pl.List(pl.String()), "is_decoy": pl.Boolean()}
    | dict.fromkeys(MATCH_COLUMNS, pl.Float64())
)


class Scoring(NamedTuple):
    """How some spectra are matched."""

    precursor_ppm: float
    #: The instrument may have picked up to this isotope in the place of the first.
    most_isotope_error: int
    fragment_tolerance: float
    is_in_ppm: bool
    #: They hold singly charged fragments only, as those that have been split do.
    are_deisotoped: bool

    @property
    def is_accurate(self) -> bool:
        """The tolerance tells a fragment's isotopes apart at any charge."""
        return self.is_in_ppm or self.fragment_tolerance <= _ACCURATE_DA


class SageIndex:
    """A database's fragments, with an index for each labelled channel."""

    def __init__(self, database: Database) -> None:
        self._sage = import_extra("search")
        self._names = database.proteins["protein"].to_list()
        self._has_own_decoys = database.has_own_decoys
        names = {name for mods in database.fixed_mods_of_channels for name in mods.values()}
        names.update(name for _, name in database.variable_mods)
        self._mod_masses = {name: find_modification(name).mass for name in sorted(names)}
        self._indices = [self._build(database, fixed) for fixed in database.fixed_mods_of_channels]

    def match(self, spectra: Spectra, rows: Ints, has_charge: Flags, scoring: Scoring, threads: int) -> pl.DataFrame:
        """The best peptide, if there is any, for each of some ``rows`` of the spectra. The columns are ``MATCHES``."""
        processor = self._sage.py_spectrum.PySpectrumProcessor(
            _MOST_PEAKS, 0.0, scoring.is_accurate and not scoring.are_deisotoped
        )
        processed = processor.process_collection(self._as_sage_spectra(spectra, rows, has_charge), threads)
        scorer = self._scorer(scoring)
        read_columns = attrgetter(*MATCH_COLUMNS)
        found = [
            (row, *self._describe(index[matches[0].peptide_idx]), *read_columns(matches[0]))
            for index in self._indices
            if index.num_peptides
            for row, matches in zip(rows.tolist(), scorer.score_collection(index, processed, threads), strict=True)
            if matches
        ]
        best_first = pl.DataFrame(found, schema=MATCHES, orient="row").sort(
            "spectrum", -pl.col("hyperscore"), "peptide"
        )
        return best_first.filter(pl.col("spectrum").is_first_distinct())

    def _build(self, database: Database, fixed: dict[str, str]) -> Any:
        settings = database.settings
        cleavage = CLEAVAGES[settings.enzyme]
        site_of = self._sage.py_modification.PyModificationSpecificity
        variable: dict[str, list[float]] = {}
        for site, name in database.variable_mods:
            variable.setdefault(_SITES.get(site, site), []).append(self._mod_masses[name])
        # Proteins go by their numbers, since Sage takes any name that holds its tag for a decoy's.
        prefix = pl.when("is_decoy").then(pl.lit(DECOY_PREFIX)).otherwise(pl.lit(""))
        residues = pl.col("sequence").str.replace_all("[^A-Z]", "X")
        entry = pl.format(">{}{}\n{}\n", prefix, pl.int_range(pl.len()), residues)
        parameters = self._sage.py_database.PyParameters(
            bucket_size=_BUCKET_SIZE,
            py_enzyme_builder=self._sage.py_database.PyEnzymeBuilder(
                missed_cleavages=settings.missed_cleavages,
                min_len=settings.min_length,
                max_len=settings.max_length,
                cleave_at=cleavage.residues,
                restrict=cleavage.blocked_by,
                c_terminal=cleavage.cuts_after,
                semi_enzymatic=settings.semi_specific,
            ),
            peptide_min_mass=_PEPTIDE_MASSES[0],
            peptide_max_mass=_PEPTIDE_MASSES[1],
            min_ion_index=_LEAST_ORDINAL,
            static_mods={site_of(_SITES.get(site, site)): self._mod_masses[name] for site, name in fixed.items()},
            variable_mods={site_of(site): masses for site, masses in variable.items()},
            max_variable_mods=settings.max_variable_mods,
            decoy_tag=DECOY_PREFIX,
            generate_decoys=not database.has_own_decoys,
            fasta=database.proteins.select(entry.str.join()).item(),
        )
        return parameters.build_indexed_database()

    def _scorer(self, scoring: Scoring) -> Any:
        tolerance = self._sage.py_mass.PyTolerance
        fragment_limits = -scoring.fragment_tolerance, scoring.fragment_tolerance
        return self._sage.py_scoring.PyScorer(
            precursor_tolerance=tolerance(ppm=(-scoring.precursor_ppm, scoring.precursor_ppm)),
            fragment_tolerance=tolerance(ppm=fragment_limits) if scoring.is_in_ppm else tolerance(da=fragment_limits),
            min_matched_peaks=_LEAST_MATCHED_PEAKS,
            min_isotope_err=0,
            max_isotope_err=scoring.most_isotope_error,
            min_precursor_charge=_CHARGES[0],
            max_precursor_charge=_CHARGES[1],
            chimera=False,
            report_psms=1,
            wide_window=False,
            annotate_matches=False,
            override_precursor_charge=False,
            expected_mods=set(),
            max_fragment_charge=1 if scoring.is_accurate else 2,
            score_type=self._sage.py_scoring.PyScoreType("hyperscore"),
        )

    def _as_sage_spectra(self, spectra: Spectra, rows: Ints, has_charge: Flags) -> list[Any]:
        kinds = self._sage.py_spectrum
        centroids = kinds.PyRepresentation("centroid")
        mz = spectra.mz.astype(np.float32)
        intensity = spectra.intensity.astype(np.float32)
        made = []
        for row, is_known in zip(rows.tolist(), has_charge.tolist(), strict=True):
            peaks = slice(spectra.offsets[row], spectra.offsets[row + 1])
            charge = int(spectra.charge[row]) if is_known else None
            made.append(
                kinds.PyRawSpectrum(
                    file_id=0,
                    ms_level=2,
                    id="",
                    precursors=[kinds.PyPrecursor(spectra.precursor_mz[row], charge=charge)],
                    representation=centroids,
                    scan_start_time=0.0,
                    ion_injection_time=0.0,
                    total_ion_current=0.0,
                    mz=mz[peaks],
                    intensity=intensity[peaks],
                )
            )
        return made

    def _describe(self, peptide: Any) -> tuple[str, list[str], bool]:
        """In ProForma; its proteins; and whether it is a decoy."""
        residues = zip(peptide.sequence, peptide.modifications, strict=True)
        text = "".join(residue + self._tag(mass) if mass else residue for residue, mass in residues)
        if peptide.n_term:
            text = f"{self._tag(peptide.n_term)}-{text}"
        if peptide.c_term:
            text = f"{text}-{self._tag(peptide.c_term)}"
        prefix = DECOY_PREFIX if peptide.decoy and not self._has_own_decoys else ""
        numbers = sorted({int(re.sub(r"\D", "", name)) for name in peptide.proteins})
        return text, [prefix + self._names[number] for number in numbers], peptide.decoy

    def _tag(self, mass: float) -> str:
        name = min(self._mod_masses, key=lambda name: abs(self._mod_masses[name] - mass))
        return f"[{name}]"
