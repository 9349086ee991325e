"""Donors: the identified peaks that tell other runs where an ion is, and what it looks like."""

from typing import NamedTuple

import numpy as np
import polars as pl

from iontrace.identity.alignment import Warp
from iontrace.signal.calibration import Calibration

#: In each fraction and group.
DONORS_PER_ION = 9
#: What a donor's peak is judged by.
PEAK_METRICS = ("area", "width_seconds", "envelope_cosine", "lower_share", "mass_error_ppm", "psm_lag_seconds")
#: The fractional parts of its multiples spread evenly from 0 to 1. They serve as random numbers that can be repeated.
GOLDEN = (5**0.5 - 1) / 2
#: The fraction of a library run, which donates to all.
EVERY_FRACTION = -1
_IS_OF_LIBRARY = pl.col("fraction") == EVERY_FRACTION
#: Donors are on different peaks if they lie farther apart than a peak's width and so many of the warp's deviations.
_SAME_PEAK_SPREADS = 4
_MERGED_WIDTHS = 0.4
#: What decides where a donor's ion is sought.
PLACE = ("fraction", "group")
_KEY = ("precursor", "faims_volts", *PLACE)
#: A donor's merit is its quality and its lot. This many bits tell the lots of a million runs apart.
_ABOVE_MERIT = 4
_MERIT_BITS = 28


class RunFit(NamedTuple):
    """How a run differs from the consensus."""

    calibration: Calibration
    warp: Warp
    log2_load: float = 0.0
    mobility_factor: float = 1.0


class Donors(NamedTuple):
    """Medians of the donors' peak metrics, with their number and the share of them that are on another peak."""

    #: A row for each ion, fraction and group.
    summary: pl.DataFrame
    #: For each peptide: of the rivals, where most donors have one.
    rivals: pl.DataFrame
    #: For each peptide: of the donors that are on another peak than most.
    strays: pl.DataFrame
    #: For each peptide: of the donors that give it its time. These three serve only to fit a model.
    peptides: pl.DataFrame = pl.DataFrame()


def offer_donors(peaks: pl.DataFrame, fit: RunFit, run: int, fraction: int, group: str) -> pl.DataFrame:
    """A run's identified ions, on the consensus scales."""
    width = fit.calibration.width_seconds

    def metrics(prefix: str) -> pl.Expr:
        area, peak_width, cosine, lower, error, lag = (pl.col(prefix + name).fill_nan(None) for name in PEAK_METRICS)
        return pl.struct(
            log2_area=area.log(2) - fit.log2_load,
            log2_width=(peak_width / width).log(2),
            misfit=(1.001 - cosine).log(),
            lower_share=lower,
            mass_error=error / fit.calibration.tolerance_ppm,
            lag=lag / width,
            distance_to_psm=lag.abs() / width,
        )

    # A neighbour this near would merge with the ion's own peak, and so would not mislead as to its time.
    is_rival_apart = (pl.col("rival_psm_lag_seconds") - pl.col("psm_lag_seconds")).abs() > _MERGED_WIDTHS * width
    return peaks.select(
        "precursor",
        "faims_volts",
        fraction=pl.lit(fraction, pl.Int64),
        group=pl.lit(group),
        # A PSM's time, or a peak cut off by the end of a run, counts only for an ion that has nothing better.
        quality=pl.col("is_anchor").cast(pl.Int8) + pl.col("area").is_not_nan().cast(pl.Int8),
        lot=(pl.col("precursor") + run) * GOLDEN % 1,
        seconds=pl.Series(fit.warp.to_reference(peaks["seconds"].to_numpy())),
        mobility=(pl.col("mobility") / fit.mobility_factor).fill_nan(None),
        apart_seconds=pl.lit(np.hypot(width, _SAME_PEAK_SPREADS * np.nan_to_num(fit.warp.spread_seconds))),
        peak=metrics(""),
        rival=pl.when(is_rival_apart).then(metrics("rival_")),
    )


def best_donors(offers: list[pl.DataFrame]) -> pl.DataFrame:
    """Drawn by lot. In a large cohort, the most intense would be the few that took a larger neighbour for the ion."""
    # Only the keys are sorted. Copies of whole rows would take several times the memory of the donors.
    keys = pl.concat(offer.select(*_KEY, "quality", "lot") for offer in offers)
    key = keys["precursor"].to_numpy().astype(np.int64)
    for name in _KEY[1:]:
        distinct = keys[name].unique().sort()
        if distinct.len() > 1:
            key = key * distinct.len() + distinct.search_sorted(keys[name]).to_numpy()
    # Within each key, the better donors come first.
    merit = keys["quality"].to_numpy() + keys["lot"].to_numpy()
    order = np.argsort((key << _MERIT_BITS) - (merit / _ABOVE_MERIT * 2**_MERIT_BITS).astype(np.int64))
    is_kept = np.ones(keys.height, bool)
    ordered_keys = key[order]
    is_kept[order[DONORS_PER_ION:]] = ordered_keys[DONORS_PER_ION:] != ordered_keys[:-DONORS_PER_ION]
    return pl.concat(offers).filter(is_kept)


def donors_in_group(donors: Donors, group: str) -> pl.DataFrame:
    """The rows of the summary that a group may use. Library runs donate to all."""
    return donors.summary.filter(_IS_OF_LIBRARY | (pl.col("group") == group)) if group else donors.summary


def donors_for(donors: Donors, fraction: int, group: str) -> pl.DataFrame:
    """A row for each ion that may be sought in a fraction: from that one, else a neighbour, else a library run."""
    distance = pl.when(_IS_OF_LIBRARY).then(1.5).otherwise((pl.col("fraction") - fraction).abs())
    near = donors_in_group(donors, group).with_columns(distance=distance).filter(pl.col("distance") < 2)
    if near["ion"].is_unique().all():  # as without fractions; the summary is in order of ions
        return near
    return near.sort("ion", "distance", -pl.col("log2_area"), "fraction").filter(pl.col("ion").is_first_distinct())
