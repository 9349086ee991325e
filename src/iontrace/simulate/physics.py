"""The simulated sample, column and instrument. The defaults follow Orbitrap runs of a HEK293 digest.

A ``spread`` is a standard deviation.
"""

from dataclasses import dataclass, replace
from typing import Any

from iontrace.settings import SimulationSettings


@dataclass(frozen=True, kw_only=True)
class Physics:
    # The sample
    peptides_per_protein: float = 8.0
    shared_share: float = 0.03
    #: Peptides that no search can identify, for each one that it can.
    background_ratio: float = 0.7
    #: The share of peptides with an isomer among the background, and how far off it elutes.
    isomer_share: float = 0.15
    isomer_seconds: float = 45.0
    #: The shares of identifiable peptides that are a deamidated form of another, and a positional isomer of another.
    deamidated_share: float = 0.0
    positional_share: float = 0.0
    second_charge_share: float = 0.3
    #: Of those that have a second.
    third_charge_share: float = 0.0
    median_log2_area: float = 20.7
    background_log2_offset: float = -0.5
    protein_log2_spread: float = 1.6
    peptide_log2_spread: float = 1.5

    #: A peptide spreads over fractions with this deviation, in fractions.
    fraction_spread: float = 0.4
    #: The share of the background that is in a blank too, as keratin and trypsin are.
    blank_background_share: float = 0.15

    # Differences between runs
    changed_share: float = 0.15
    #: Besides, so many proteins fall 10-fold, and as many 50-fold.
    fallen_share: float = 0.0
    biological_log2_spread: float = 0.1
    ion_log2_spread: float = 0.1
    loading_log2_spread: float = 0.3
    spray_log2_spread: float = 0.2

    # The column
    #: The gradient's length, which sets how crowded a scan is.
    seconds_per_peptide: float = 0.19
    least_gradient_seconds: float = 240.0
    #: Time before and after the gradient.
    margin_seconds: float = 90.0
    peak_sigma_seconds: float = 5.0
    #: The exponential tail's time constant, over the Gaussian's sigma.
    tailing: float = 1.0
    shift_spread_seconds: float = 20.0
    warp_spread_seconds: float = 12.0
    jitter_seconds: float = 2.5
    #: Between the charge states of a peptide.
    charge_jitter_seconds: float = 0.0
    #: On a new column, each peptide moves by about so many peak sigmas, the same in every run.
    new_column_sigmas: float = 1.5
    #: A peptide elutes this much earlier for each atom of deuterium.
    deuterium_lead_seconds: float = 0.4

    # The instrument
    cycle_seconds: float = 2.0
    mz_range: tuple[float, float] = (300.0, 1650.0)
    resolution_at_400: float = 60_000.0
    detection_limit: float = 5000.0
    noise_peaks_per_scan: int = 360
    contaminant_ions: int = 20
    #: Of a timsTOF.
    lone_counts_per_frame: int = 3000
    flicker: float = 0.05
    mass_offset_spread_ppm: float = 3.0
    mass_drift_spread_ppm: float = 1.2
    #: Of a strong centroid, and of one at the detection limit.
    strong_spread_ppm: float = 0.5
    weak_spread_ppm: float = 2.2

    # Sampling for MS2, and the search
    top_n: int = 14
    #: Picking is not strictly by intensity: the instrument also fails to tell charges and monoisotopes.
    picking_log2_spread: float = 1.5
    exclusion_seconds: float = 30.0
    isolation_th: float = 2.0
    #: A correct match's mean score at the detection limit, and its gain per doubling. Wrong ones are N(0, 1).
    score_at_limit: float = 2.2
    score_per_log2: float = 0.7
    #: The share of the variance of a wrong match's score that its peptide has in every run. If there is any, the
    #: wrong peptide is always the same one too.
    repeating_share: float = 0.0
    #: How often a spectrum passes for that of an isomer: one of the background, and a positional one.
    mistaken_share: float = 0.03
    mislocalised_share: float = 0.08
    #: PSMs are listed up to this q-value.
    listed_q: float = 0.05
    lists_decoys: bool = True
    #: Without them the files are written twice as fast, and the PSMs and MS1 scans are the same.
    writes_fragments: bool = True


#: What each option of ``SimulationSettings`` changes.
_OPTIONS: dict[str, dict[str, Any]] = {
    "charge_states": {"second_charge_share": 0.8, "third_charge_share": 0.35, "charge_jitter_seconds": 0.3},
    "isomers": {"deamidated_share": 0.05, "positional_share": 0.04},
    "repeating_errors": {"repeating_share": 0.7},
    "no_decoys": {"listed_q": 0.01, "lists_decoys": False},
    # Its raw peaks merge by themselves.
    "timstof": {"resolution_at_400": 1e12, "noise_peaks_per_scan": 100},
    "large_changes": {"fallen_share": 0.08},
    "short_gradient": {
        "seconds_per_peptide": 0.0,
        "least_gradient_seconds": 300.0,
        "margin_seconds": 30.0,
        "peak_sigma_seconds": 1.8,
        "isomer_seconds": 10.0,
        "shift_spread_seconds": 4.0,
        "warp_spread_seconds": 2.5,
        "jitter_seconds": 0.9,
        "cycle_seconds": 0.8,
        "exclusion_seconds": 10.0,
    },
}


def with_options(physics: Physics, settings: SimulationSettings) -> Physics:
    for option, constants in _OPTIONS.items():
        if getattr(settings, option):
            physics = replace(physics, **constants)
    return physics
