"""The two tables that directLFQ writes: ``protein_intensities`` and ``ion_intensities``.

In both, missing is 0. Its ions are normalised, and each is then shifted onto one ion of its protein, the anchor.
"""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iontrace.backends import get_backend
from iontrace.backends.protocol import Flags, Floats
from iontrace.cube import protein_offsets
from iontrace.io.export import grid
from iontrace.io.export.grid import Grid, gather
from iontrace.pipeline.export.tables import Tables
from iontrace.quant import directlfq
from iontrace.quant.blocks import protein_bounds
from iontrace.schema import ION_FIT, IonStatus
from iontrace.settings import QuantSettings


def with_zeros(table: Grid) -> Grid:
    read = table.layers[table.quantity]
    return table._replace(layers={table.quantity: lambda samples, keys: np.fmax(read(samples, keys), 0)})


def aligned_ions(tables: Tables, settings: dict[str, Any]) -> tuple[Grid, Flags]:
    """An ion that was not used has no value. Also returns the ions that are within their protein's limit."""
    ions, sample_shifts = tables.bent_ions()
    fit = tables.dataset(ION_FIT)
    status = fit["ion_status"].values
    shifts = fit["ion_log2_shift"].values
    if settings.get("method", "directlfq") == "directlfq":
        max_ions = settings.get("max_ions") or QuantSettings.max_ions
        linked_ions = settings.get("linked_ions") or QuantSettings.linked_ions
        shifts = _from_anchors(shifts, _link(ions, sample_shifts, max_ions, linked_ions), ions)
    factors = np.exp2(np.where(status == IonStatus.USED, shifts, np.nan))

    def read(samples: slice, keys: slice) -> NDArray[np.float32]:
        block = ions.layers["intensity"](samples, keys) * np.exp2(sample_shifts[samples, None])
        block *= factors[keys]
        return block.astype(np.float32)

    return ions._replace(layers={"intensity": read}), status != IonStatus.OVER_LIMIT


def _from_anchors(stored: Floats, linked: Floats, ions: Grid) -> Floats:
    """The stored shifts lay each ion on its protein. They differ from those of linking by one number per protein."""
    offsets = protein_offsets(ions.keys["protein"].to_numpy())
    protein = np.repeat(np.arange(offsets.size - 1), np.diff(offsets))
    anchor = np.lexsort((np.abs(linked), np.isnan(stored), protein))[offsets[:-1]]
    shifts = stored - (stored - np.nan_to_num(linked))[anchor][protein]
    # A protein that has too few ions in every sample has no stored shifts.
    return np.where(np.isnan(shifts), linked, shifts)


def _link(ions: Grid, sample_shifts: Floats, max_ions: int, linked_ions: int) -> Floats:
    """Link the ions that the estimator linked, in its order, as the store does not name the anchors. Others get NaN."""
    backend = get_backend("numba")
    n_samples, n_ions = ions.shape
    ranks = [directlfq.ion_ranks(block, sample_shifts, backend) for _, block in ions.by_keys()]
    n_values, log2_sum = map(np.concatenate, zip(*ranks, strict=True))
    protein = ions.keys["protein"].rle_id().to_numpy().astype(np.int64)
    kept, _ = directlfq.best(np.flatnonzero(n_values), protein, max_ions, -log2_sum, -n_values)
    linked, _ = directlfq.best(kept, protein, linked_ions, -n_values)
    linked = linked[n_values[linked] >= min(n_samples, 2)]
    shifts = np.full(n_ions, np.nan)
    offsets = protein_offsets(protein[linked])
    for first, end in pairwise(protein_bounds(offsets, grid.BLOCK_CELLS // n_samples) if linked.size else []):
        block_ions = linked[offsets[first] : offsets[end]]
        groups = offsets[first : end + 1] - offsets[first]
        block = gather(ions.layers["intensity"], slice(0, n_samples), block_ions)
        traces = backend.log2_traces(block.T, sample_shifts, coarse=True)
        shifts[block_ions] = np.nan_to_num(backend.link_traces(traces.values, np.arange(block_ions.size), groups))
    return shifts
