"""Choosing each ion's donors among all runs, which gives the library its reference times and FAIMS voltages."""

from collections.abc import Sequence
from typing import NamedTuple

import polars as pl
import xarray as xr

from iontrace.identity.channels import choose_leaders, seen_in_all_channels
from iontrace.identity.cohort import Run, RunReader
from iontrace.identity.donor_consensus import settle_donors
from iontrace.identity.donors import DONORS_PER_ION, Donors, best_donors, offer_donors
from iontrace.identity.library import split_by_voltage
from iontrace.labels import Channels


class Offers(NamedTuple):
    """What some runs have to give."""

    donors: pl.DataFrame
    #: The runs that identified each precursor at each voltage.
    seen: pl.DataFrame


def gather_offers(reader: RunReader, runs: Sequence[Run]) -> Offers:
    """In memory that does not grow with the runs."""
    held: list[Offers] = []
    for run in runs:
        peaks = reader.peaks(run)
        seen = peaks.select("precursor", "faims_volts", n_runs=pl.lit(1, pl.Int64))
        held.append(Offers(offer_donors(peaks, run.fit, run.number, run.fraction, run.group), seen))
        if len(held) > DONORS_PER_ION:
            held = [merge_offers(held)]
    return merge_offers(held)


def merge_offers(parts: Sequence[Offers]) -> Offers:
    return Offers(
        donors=best_donors([part.donors for part in parts]),
        seen=pl.concat([part.seen for part in parts]).group_by("precursor", "faims_volts").sum(),
    )


def choose_donors(
    offers: Offers, precursors: xr.Dataset, channels: Channels
) -> tuple[xr.Dataset, pl.DataFrame, Donors]:
    """Returns the library, the ``ion`` for each precursor and voltage, and the donors."""
    seen = seen_in_all_channels(offers.seen, len(channels)) if channels else offers.seen
    library, ions = split_by_voltage(precursors, seen)
    library, donors = settle_donors(library, offers.donors.join(ions, on=["precursor", "faims_volts"]))
    if channels:
        library, donors = choose_leaders(library, donors, channels)
    return library, ions, donors
