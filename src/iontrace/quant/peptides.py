"""Peptide intensities from a cube in memory or behind Dask."""

from itertools import pairwise
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import delayed

from iontrace.backends.protocol import Backend, Bulk, Floats, Ints, is_on_device, to_device_of
from iontrace.cube import check_cube, protein_offsets
from iontrace.quant import blocks
from iontrace.quant.estimators.batch import add_rows
from iontrace.quant.normalizer import Scaling
from iontrace.quant.proteins import cut_cube, normalization_of
from iontrace.quant.study import number_peptides
from iontrace.schema import PEPTIDES


def sum_peptides(cube: xr.Dataset) -> xr.Dataset:
    """Sum the charge states of each modified peptide, after the cube's normalisation, if any.

    Parameters
    ----------
    cube
        A cube whose ions are named by peptide and charge, as in ``PEPTIDEK/2``.

    Returns
    -------
    xarray.Dataset
        ``intensity`` for each sample and peptide, with each peptide's ``protein``. It is lazy if the cube is.

    Examples
    --------
    >>> import iontrace as it
    >>> cube = it.make_cube([[1, 2, 4]], protein=["P1"] * 3, ion=["PEPTIDEK/2", "PEPTIDEK/3", "SAMPLER/2"])
    >>> it.sum_peptides(cube).intensity.values.tolist()
    [[3.0, 4.0]]
    """
    check_cube(cube)
    cut = cut_cube(cube, "cuda" if is_on_device(cube["intensity"].data) else "numpy")
    frame = number_peptides(cut.cube)
    offsets = protein_offsets(cut.cube["protein"].values)
    number = frame["number"].to_numpy().astype(np.int64)
    intensity = cut.cube["intensity"].data
    spans = [slice(offsets[first], offsets[end]) for first, end in pairwise(cut.bounds)]
    parts = [
        delayed(_sum_block)(block, number[ions] - number[ions].min(), cut.seconds[ions], cut.scaling, cut.backend)
        for block, ions in zip(cut.blocks, spans, strict=True)
    ]
    if blocks.is_lazy(intensity):
        shapes = [(intensity.shape[0], int(np.ptp(number[ions])) + 1) for ions in spans]
        arrays = [blocks.gather(intensity, part, shape, np.float32) for part, shape in zip(parts, shapes, strict=True)]
        joined = da.hstack(arrays)
    else:
        joined = np.concatenate(blocks.compute_now(cut.backend, *parts), axis=1)
    names = frame.unique("number").sort("number").drop("number").to_dict()
    attrs = {"normalization": normalization_of(cube)}
    labels = {name: label for name, label in cube.coords.items() if label.dims == ("sample",)}
    return PEPTIDES.build(attrs, intensity=joined, **names).assign_coords(labels)


def _sum_block(block: Bulk, peptide: Ints, seconds: Floats, scaling: Scaling, backend: Backend) -> Any:
    linear = np.nan_to_num(backend.to_host(scaling.bend(block, seconds, backend)).T.astype(np.float64))
    sums = add_rows(linear, peptide, peptide.max() + 1) * np.exp2(scaling.log2_shift)
    return to_device_of(block, np.where(sums > 0, sums, np.nan).T.astype(np.float32), backend)
