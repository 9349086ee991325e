"""``features_to_cube``: unidentified features as ions, each of which is a protein by itself."""

import polars as pl
import xarray as xr

from iontrace.cube import make_cube
from iontrace.errors import InputError
from iontrace.feature_names import name_features

_OF_FEATURE = ("mz", "charge", "faims_volts", "reference_rt_seconds")


def features_to_cube(features: xr.Dataset) -> xr.Dataset:
    """Make a cube of DeMix-Q's unidentified features, to be normalised and compared as ions are.

    Parameters
    ----------
    features
        What ``open_features`` returned, or the evidence of ``match_between_runs(method="demixq")``.

    Returns
    -------
    xarray.Dataset
        The cube of raw areas, with a sample for each run. A feature is named by its m/z, time and charge, as in
        ``mz0523.2841_1234.5s/2``, and that is the name of its protein too. Lazy areas stay lazy.

    Examples
    --------
    >>> import iontrace as it
    >>> proteins = it.run("data/runs", ids="data/psms.tsv", transfer="demixq", out="demixq")
    >>> cube = it.features_to_cube(it.open_features("demixq"))
    >>> cube.intensity.dims, bool((cube.protein == cube.ion).all())
    (('sample', 'ion'), True)
    """
    prefix = "feature_" if isinstance(features, xr.Dataset) and "feature_area" in features else ""
    if (
        not isinstance(features, xr.Dataset)
        or any(prefix + name not in features for name in ("area", *_OF_FEATURE))
        or "feature" not in features.dims
    ):
        raise InputError(
            "The dataset has no unidentified features. Open those of a result with iontrace.open_features."
        )
    places = pl.DataFrame({name: features[prefix + name].values for name in _OF_FEATURE})
    names = name_features(places).to_list()
    return make_cube(
        features[prefix + "area"].transpose("run", "feature").data,
        protein=names,
        ion=names,
        sample=features["run"].values,
        rt_seconds=places["reference_rt_seconds"].to_numpy(),
    )
