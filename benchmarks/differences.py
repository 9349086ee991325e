"""How far the values of two results are apart."""

from pathlib import Path

import numpy as np
import xarray as xr

import iontrace as it
from benchmarks.harness import Finding

_OPENERS = {"ion": it.open_cube, "protein": it.open_proteins}


def difference(work: str, found: Path, expected: Path, levels: tuple[str, ...] = ("ion", "protein")) -> Finding:
    """The largest difference among the values that both results have, and the count of those that one lacks."""
    phrases, figures = [], {}
    for level in levels:
        intensities = [_OPENERS[level](result)["intensity"].reset_coords(drop=True) for result in (found, expected)]
        ours, theirs = xr.align(*intensities, join="outer")
        log2_ratio = xr.apply_ufunc(np.log2, ours.astype(float) / theirs, dask="allowed")
        totals = {
            "largest_log2": abs(log2_ratio).fillna(0).max(),
            "shared": log2_ratio.count(),
            "unequal": (abs(log2_ratio) > 0).sum(),
            "unshared": (ours.isnull() != theirs.isnull()).sum(),
        }
        total = {name: float(value) for name, value in xr.Dataset(totals).compute().items()}
        phrases.append(
            f"{level}s: {total['unequal']:,.0f} of {total['shared']:,.0f} values differ, by at most "
            f"{total['largest_log2']:.2g} log2, and {total['unshared']:,.0f} more are in only one result"
        )
        figures.update({f"{level}_{name}": value for name, value in total.items()})
    return Finding(work, "; ".join(phrases), figures)
