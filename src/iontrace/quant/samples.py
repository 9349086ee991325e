"""From runs to samples. Each fraction's runs are normalised among themselves, a sample is the sum of its runs, and each
channel of a labelled run is a sample of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from iontrace.backends import get_backend
from iontrace.backends.protocol import Floats, Ints
from iontrace.identity.channels import multiplet_ions
from iontrace.io.design.design import Design
from iontrace.labels import Channels
from iontrace.quant.drift import Drift, drift_knots
from iontrace.quant.levels import CURVED
from iontrace.quant.normalization import normalization_warnings
from iontrace.quant.normalizer import NormalizationSpec, Normalizer
from iontrace.quant.notes import summed_fractions
from iontrace.schema import CUBE
from iontrace.settings import Normalization
from iontrace.summary import Summary

#: Normalises some runs, of the fraction with this number, perhaps by an earlier fit. None if they have no value.
FractionNormalizer = Callable[
    [int, Ints, NormalizationSpec, Normalizer | None], tuple[xr.Dataset, Normalizer | None] | None
]


class FractionFit(NamedTuple):
    """What further runs of a fraction are normalised with."""

    normalizer: Normalizer | None
    log2_centre: float


class FractionScales(NamedTuple):
    """What is added to each run's log2 areas before its sample's runs are summed."""

    log2_shift: Floats
    drift: Drift
    #: By the fraction's number.
    fits: dict[int, FractionFit]
    summary: Summary


@dataclass(frozen=True)
class SummedFractions:
    """Reads as a matrix with a row for each sample, or for each mixture of labelled samples."""

    #: Gives the areas of some runs.
    read_runs: Callable[[Ints], NDArray[np.float32]]
    #: Per ion
    seconds: Floats
    #: Per run
    row: Ints
    log2_shift: Floats
    drift: Drift

    @classmethod
    def of(
        cls, read_runs: Callable[[Ints], NDArray[np.float32]], seconds: Floats, design: Design, scales: FractionScales
    ) -> "SummedFractions":
        row = np.array(design.sample) // design.n_channels
        return cls(read_runs=read_runs, seconds=seconds, row=row, log2_shift=scales.log2_shift, drift=scales.drift)

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.row.max()) + 1, self.seconds.size

    def __getitem__(self, key: tuple[slice, slice]) -> NDArray[np.float32]:
        rows = range(self.shape[0])[key[0]]
        block = np.empty((len(rows), self.shape[1]), np.float32)
        for total, row in zip(block, rows, strict=True):
            runs = np.flatnonzero(self.row == row)
            drift = self.drift._replace(log2=self.drift.log2[runs])
            areas = drift.apply(self.read_runs(runs), self.seconds, get_backend("numpy"))
            total[:] = np.exp2(self.log2_shift[runs]) @ np.nan_to_num(areas)
        return np.where(block > 0, block, np.float32(np.nan))[:, key[1]]


@dataclass(frozen=True)
class ByChannel:
    """Reads a matrix with a column for each channel's ion as one with a row for each channel."""

    source: Any
    #: The column of each (multiplet, channel).
    ions: Ints

    def __getitem__(self, key: tuple[slice, slice]) -> NDArray[np.float32]:
        n_channels = self.ions.shape[1]
        start, stop, _ = key[0].indices(self.source.shape[0] * n_channels)
        mixtures = slice(start // n_channels, -(-stop // n_channels))
        block = self.source[mixtures, slice(None)][:, self.ions[key[1]].T]
        return block.reshape(-1, block.shape[2])[start % n_channels :][: stop - start]


def multiplets_of(targets: xr.Dataset, channels: Channels) -> Ints | None:
    """The ion of each (multiplet, channel) in a library without decoys; None if there are no labels."""
    if not channels:
        return None
    return multiplet_ions(targets.assign(is_decoy=("ion", np.zeros(targets.sizes["ion"], bool))), channels)


def cube_labels(targets: xr.Dataset, design: Design, multiplets: Ints | None) -> xr.Dataset:
    """The cube without its intensities. The ions of a multiplet's channels are one ion there."""
    ions = {name: targets[name].values for name in ("ion", "protein", "reference_rt_seconds", "shared")}
    if multiplets is not None:
        ions["ion"] = targets["multiplet"].values
        ions = {name: values[multiplets[:, 0]] for name, values in ions.items()}
    return CUBE.build(None, **ions, **design.labels)


def scale_fractions(
    run_names: list[str],
    design: Design,
    seconds: Floats,
    method: Normalization,
    normalize_fraction: FractionNormalizer,
    earlier_fits: dict[int, FractionFit],
) -> FractionScales:
    """Normalise each fraction's runs among themselves.

    ``seconds`` are the ions' times. Labelled runs are compared by the sums of their multiplets, and then the times are
    the multiplets'.

    All ions count here. Housekeeping proteins act on the sums, as a fraction may hold none of them.
    """
    knots = drift_knots(seconds)
    fraction = np.array(design.fraction)
    # A fraction holds only some of the ions, so its runs get one factor each, or a drift; curves are for the sums.
    spec = NormalizationSpec(
        "directlfq" if method in CURVED else method, times=[seconds], housekeeping=None, n_curve_knots=0
    )
    shifts = np.zeros(fraction.size)
    drifts = np.zeros((fraction.size, knots.size), np.float32)
    fits = dict(earlier_fits)
    summary = Summary()
    to_normalize = [] if method == "none" else np.unique(fraction).tolist()
    for number in to_normalize:
        runs = np.flatnonzero(fraction == number)
        earlier = earlier_fits.get(number)
        normalised = normalize_fraction(number, runs, spec, earlier.normalizer if earlier else None)
        if normalised is None:
            continue
        normalization, normalizer = normalised
        summary.warnings += normalization_warnings(normalization, np.array(run_names)[runs], are_runs=True)
        # The fraction as a whole keeps its scale, so that it counts in a sum for what it holds.
        is_aligned = ~normalization["unaligned"].values
        if is_aligned.any():
            aligned_shifts = normalization["log2_shift"].values[is_aligned]
            fits[number] = earlier or FractionFit(normalizer, float(np.median(aligned_shifts)))
            shifts[runs[is_aligned]] = aligned_shifts - fits[number].log2_centre
        if "log2_drift" in normalization:
            drifts[runs] = normalization["log2_drift"].values
    factors = np.exp2(shifts)
    summary.found.append(summed_fractions(design.fractions, factors.min(), factors.max()))
    return FractionScales(shifts, Drift(drifts, knots), fits, summary)
