"""What the donors agree on. A peptide's charge states elute together, so all of their donors vote on its time."""

import numpy as np
import polars as pl
import xarray as xr

from iontrace.backends.protocol import Floats, Ints
from iontrace.identity.donors import PLACE, Donors
from iontrace.identity.relatives import peptide_numbers
from iontrace.schema import LIBRARY


def settle_donors(library: xr.Dataset, donors: pl.DataFrame) -> tuple[xr.Dataset, Donors]:
    """Give the library its reference times and mobilities, from donors that have their ``ion``."""
    peptide = peptide_numbers(library)
    donors = _voted(donors.with_columns(peptide=peptide[donors["ion"].to_numpy()]))
    seconds = donors.filter("agrees", "is_timed").group_by("peptide").agg(pl.col("seconds").median())
    # Each charge has its own mobility. Donors on another peak tell it only for an ion that has no others.
    merit = 2 * pl.col("quality") + pl.col("agrees").cast(pl.Int8)
    mobility = donors.filter(merit == merit.max().over("ion")).group_by("ion").agg(pl.col("mobility").median())
    library = library.assign(
        LIBRARY.build(
            reference_rt_seconds=_looked_up(seconds, peptide),
            reference_mobility=_looked_up(mobility, np.arange(peptide.size)),
        ).data_vars
    )

    peaks = donors.filter(pl.col("quality") > 0)
    of_ion = ("ion", *PLACE)
    voters = peaks.filter("is_timed")
    has_rival = pl.col("rival").struct["log2_area"].is_not_null()
    is_outvoted = ~pl.col("agrees") & (pl.col("agrees").sum().over("peptide") > 1)
    return library, Donors(
        summary=_summarise(peaks, of_ion, "peak", pl.col("agrees") | ~pl.col("agrees").any().over(of_ion)),
        peptides=_summarise(voters, ("peptide",), "peak", pl.col("agrees")),
        rivals=_summarise(voters.filter("agrees"), ("peptide",), "rival", has_rival).filter(pl.col("dissent") < 0.5),
        strays=_summarise(voters, ("peptide",), "peak", is_outvoted),
    )


def _voted(donors: pl.DataFrame) -> pl.DataFrame:
    """Add whether a donor ``is_timed`` as well as any of its peptide, and whether it ``agrees`` with most of those."""
    is_timed = pl.col("quality") == pl.col("quality").max().over("peptide")
    donors = donors.with_columns(is_timed=is_timed).sort("peptide", pl.col("peak").struct["distance_to_psm"], "lot")
    seconds = pl.col("seconds").filter("is_timed")
    # The median of two peaks lies between them, so it only chooses the donor that the others must agree with.
    middle = seconds.get((seconds - seconds.median()).abs().round(3).arg_min())
    donors = donors.join(donors.group_by("peptide").agg(middle=middle), on="peptide")
    return donors.with_columns(agrees=(pl.col("seconds") - pl.col("middle")).abs() <= pl.col("apart_seconds"))


def _summarise(donors: pl.DataFrame, keys: tuple[str, ...], metrics: str, counts: pl.Expr) -> pl.DataFrame:
    """The medians of the struct ``metrics`` over the donors that count. ``dissent`` is the share of the others."""
    rows = donors.select(*keys, metrics, counts=counts).with_columns(dissent=1 - pl.col("counts").mean().over(keys))
    rows = rows.filter("counts").drop("counts").unnest(metrics)
    return rows.group_by(keys).agg(pl.all().median(), n_donors=pl.len()).sort(keys)


def _looked_up(table: pl.DataFrame, numbers: Ints) -> Floats:
    """From a table of a number and a value. A number that it lacks gets NaN."""
    values = np.full(numbers.max(initial=0) + 1, np.nan)
    values[table[:, 0].to_numpy()] = table[:, 1].to_numpy()
    return values[numbers]
