"""Donors: the identified peaks that tell other runs where an ion is, and what it looks like."""

from typing import NamedTuple

import numpy as np
import polars as pl
import xarray as xr

from iontrace.backends.protocol import Floats
from iontrace.identity.alignment import Warp
from iontrace.schema import LIBRARY
from iontrace.signal.calibration import Calibration

#: In each fraction.
DONORS_PER_ION = 9
#: What a donor's peak is judged by.
PEAK_METRICS = ("area", "width_seconds", "envelope_cosine", "lower_share", "mass_error_ppm", "psm_lag_seconds")
#: The fractional parts of its multiples spread evenly from 0 to 1. They serve as random numbers that can be repeated.
GOLDEN = (5**0.5 - 1) / 2
#: The fraction of a library run, which donates to all.
EVERY_FRACTION = -1
#: In peak widths. Donors farther apart are on different peaks.
_SAME_PEAK = 1.5
_KEY = ("precursor", "faims_volts", "fraction")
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

    #: A row for each ion and fraction.
    summary: pl.DataFrame
    #: The same of the rivals, where most donors have one.
    rivals: pl.DataFrame
    #: The same of the donors that are on another peak than most.
    strays: pl.DataFrame


def offer_donors(peaks: pl.DataFrame, fit: RunFit, run: int, fraction: int) -> pl.DataFrame:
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

    return peaks.select(
        "precursor",
        "faims_volts",
        fraction=pl.lit(fraction, pl.Int64),
        # A PSM's time, or a peak cut off by the end of a run, counts only for an ion that has nothing better.
        quality=pl.col("is_anchor").cast(pl.Int8) + pl.col("area").is_not_nan().cast(pl.Int8),
        lot=(pl.col("precursor") + run) * GOLDEN % 1,
        seconds=pl.Series(fit.warp.to_reference(peaks["seconds"].to_numpy())),
        mobility=(pl.col("mobility") / fit.mobility_factor).fill_nan(None),
        apart_seconds=pl.lit(_SAME_PEAK * width + 3 * np.nan_to_num(fit.warp.spread_seconds)),
        peak=metrics(""),
        rival=metrics("rival_"),
    )


def best_donors(offers: list[pl.DataFrame]) -> pl.DataFrame:
    """Drawn by lot. In a large cohort, the most intense would be the few that took a larger neighbour for the ion."""
    # Only the keys are sorted. Copies of whole rows would take several times the memory of the donors.
    keys = pl.concat(offer.select(*_KEY, "quality", "lot") for offer in offers)
    group = keys["precursor"].to_numpy().astype(np.int64)
    for name in ("faims_volts", "fraction"):
        distinct = np.sort(keys[name].unique().to_numpy())
        group = group * distinct.size + np.searchsorted(distinct, keys[name].to_numpy())
    # The group leads the sort key, and the better donors come first in it.
    merit = keys["quality"].to_numpy() + keys["lot"].to_numpy()
    order = np.argsort((group << _MERIT_BITS) - (merit / _ABOVE_MERIT * 2**_MERIT_BITS).astype(np.int64))
    is_kept = np.ones(keys.height, bool)
    ordered_groups = group[order]
    is_kept[order[DONORS_PER_ION:]] = ordered_groups[DONORS_PER_ION:] != ordered_groups[:-DONORS_PER_ION]
    return pl.concat(offers).filter(is_kept)


def settle_donors(library: xr.Dataset, donors: pl.DataFrame) -> tuple[xr.Dataset, Donors]:
    """Give the library its reference times and mobilities, from donors that have their ``ion``."""
    is_timed = pl.col("quality") == pl.col("quality").max().over("ion")
    donors = donors.with_columns(is_timed=is_timed).sort("ion", pl.col("peak").struct["distance_to_psm"], "lot")
    seconds = pl.col("seconds").filter("is_timed")
    # The median of two peaks lies between them, so it only chooses the donor that the others must agree with.
    middle = seconds.get((seconds - seconds.median()).abs().round(3).arg_min())
    donors = donors.join(donors.group_by("ion").agg(middle=middle), on="ion")
    donors = donors.with_columns(agrees=(pl.col("seconds") - pl.col("middle")).abs() <= pl.col("apart_seconds"))

    places = donors.filter("agrees", "is_timed").group_by("ion").agg(pl.col("seconds", "mobility").median())
    library = library.assign(
        LIBRARY.build(
            reference_rt_seconds=_by_ion(places, "seconds", library.sizes["ion"]),
            reference_mobility=_by_ion(places, "mobility", library.sizes["ion"]),
        ).data_vars
    )
    peaks = donors.filter(pl.col("quality") > 0)
    group = ("ion", "fraction")
    by_fraction = _summarise(peaks, "peak", pl.col("agrees") | ~pl.col("agrees").any().over(group))
    rivals = _summarise(peaks, "rival", pl.col("rival").struct["log2_area"].is_not_null())
    strays = _summarise(peaks, "peak", ~pl.col("agrees") & (pl.col("agrees").sum().over(group) > 1))
    return library, Donors(by_fraction, rivals.filter(pl.col("dissent") <= 0.5), strays)


def _summarise(donors: pl.DataFrame, metrics: str, counts: pl.Expr) -> pl.DataFrame:
    """The medians of the struct ``metrics`` over the donors that count. ``dissent`` is the share of the others."""
    group = ("ion", "fraction")
    rows = donors.select(*group, metrics, counts=counts).with_columns(dissent=1 - pl.col("counts").mean().over(group))
    rows = rows.filter("counts").drop("counts").unnest(metrics)
    return rows.group_by(group).agg(pl.all().median(), n_donors=pl.len()).sort(group)


def donors_for(donors: Donors, fraction: int) -> pl.DataFrame:
    """A row for each ion that may be sought in a fraction: from that one, else a neighbour, else a library run."""
    distance = pl.when(pl.col("fraction") == EVERY_FRACTION).then(1.5).otherwise((pl.col("fraction") - fraction).abs())
    near = donors.summary.with_columns(distance=distance).filter(pl.col("distance") < 2)
    if near["ion"].is_unique().all():  # as without fractions; the summary is in order of ions
        return near
    return near.sort("ion", "distance", -pl.col("log2_area"), "fraction").filter(pl.col("ion").is_first_distinct())


def _by_ion(rows: pl.DataFrame, name: str, n_ions: int) -> Floats:
    values = np.full(n_ions, np.nan)
    values[rows["ion"].to_numpy()] = rows[name].to_numpy()
    return values
