"""``evidence_to_cube``: from the areas of runs to the intensities of samples."""

from functools import partial
from typing import Any

import numpy as np
import polars as pl
import xarray as xr
from numpy.typing import NDArray

from iontrace.backends.choice import choose_backend
from iontrace.backends.protocol import Backend, Ints
from iontrace.errors import InputError
from iontrace.identity.channels import resolve_labels
from iontrace.io.design.design import Design
from iontrace.io.design.of_runs import RUN_LABELS, design_of_runs
from iontrace.labels import Channels, parse_labels
from iontrace.quant.mixtures import pool
from iontrace.quant.normalization import fit_in_memory
from iontrace.quant.normalizer import NormalizationSpec, Normalizer
from iontrace.quant.notes import matched_without_fractions
from iontrace.quant.samples import ByChannel, SummedFractions, cube_labels, multiplets_of, scale_fractions
from iontrace.schema import CUBE, CUBE_FEATURES, EVIDENCE, LIBRARY
from iontrace.settings import DEFAULT_RUN_NORMALIZATION, BackendName, Normalization, QuantSettings
from iontrace.summary import Summary


def evidence_to_cube(
    evidence: xr.Dataset,
    *,
    design: Any = None,
    normalize: Normalization = DEFAULT_RUN_NORMALIZATION,
    backend: BackendName = "auto",
) -> xr.Dataset:
    """Turn runs into samples: sum each sample's fractions, and make each channel of a labelled run a sample.

    Parameters
    ----------
    evidence
        What ``match_between_runs`` or ``open_evidence`` returned, or a selection of it. To leave values out, set their
        ``area`` to NaN.
    design
        A file or a data frame, as ``run`` takes it. By default, the evidence's own ``sample``, ``condition`` and
        ``fraction`` are used where it has them.
    normalize
        How each fraction's runs are normalised among themselves before they are summed. Without fractions, the
        intensities are the areas as they are.
    backend
        ``"auto"``, ``"cuda"``, ``"numba"`` or ``"numpy"``.

    Returns
    -------
    xarray.Dataset
        The cube of raw intensities over ``(sample, ion)``, in memory. DeMix-Q's unidentified features come with it
        where each run is a sample, and ``normalize(method="rt")`` uses them.

    Examples
    --------
    >>> import iontrace as it
    >>> evidence = it.open_evidence("result")
    >>> identified = evidence.assign(area=evidence.area.where(evidence.origin == it.Origin.IDENTIFIED))
    >>> cube = it.evidence_to_cube(identified, design="data/design.tsv")
    >>> cube.intensity.dims, cube.condition.values.tolist()
    (('sample', 'ion'), ['A', 'A', 'B', 'B'])
    """
    EVIDENCE.validate(evidence)
    LIBRARY.validate(evidence)
    settings = QuantSettings(normalize=normalize)
    names = evidence["run"].values.tolist()
    channels = _channels(evidence)
    matched = _design(evidence, design, list(channels))
    multiplets = _multiplets(evidence, channels)
    cube = cube_labels(evidence, matched, multiplets)
    areas = evidence["area"].to_numpy().astype(np.float32)

    source: Any = areas
    warnings = list(matched.warnings)
    if len(matched.fractions) > 1:
        if "fraction" not in evidence.coords:
            warnings.append(matched_without_fractions())
        fit = partial(_normalize_fraction, areas, multiplets, settings, choose_backend(backend, "directlfq").backend)
        scales = scale_fractions(names, matched, cube["reference_rt_seconds"].values, normalize, fit, {})
        source = SummedFractions.of(areas.__getitem__, evidence["reference_rt_seconds"].values, matched, scales)
        warnings += scales.summary.warnings
    if multiplets is not None:
        source = ByChannel(source, multiplets)
    Summary(warnings=warnings).log_warnings()
    cube = cube.assign(CUBE.build(intensity=source[slice(None), slice(None)]).data_vars)
    if "feature_area" in evidence and cube.sizes["sample"] == len(names):
        features = CUBE_FEATURES.build(
            feature_intensity=evidence["feature_area"].to_numpy(),
            feature_reference_rt_seconds=evidence["feature_reference_rt_seconds"].to_numpy(),
        )
        cube = cube.assign(features.data_vars)
    return cube


def _channels(evidence: xr.Dataset) -> Channels:
    """The evidence's channels, of which only the names and the order matter here."""
    if "channel" not in evidence.coords:
        return {}
    if not evidence.attrs.get("labels"):
        raise InputError(
            "The evidence has channels, but has lost the attribute `labels`, which gives their order. "
            "Set it to the labels of the runs, as in evidence.assign_attrs(labels='silac')."
        )
    channels = parse_labels(evidence.attrs["labels"])
    resolve_labels(channels)
    return channels


def _multiplets(evidence: xr.Dataset, channels: Channels) -> Ints | None:
    if channels:
        ions = pl.DataFrame({name: evidence[name].values.tolist() for name in ("protein", "multiplet")})
        if (ions.group_by(ions.columns).len()["len"] != len(channels)).any():
            raise InputError("Some multiplets have lost channels. Select whole ones, or set the areas to NaN instead.")
    return multiplets_of(evidence, channels)


def _design(evidence: xr.Dataset, design: Any, channels: list[str]) -> Design:
    names = evidence["run"].values.tolist()
    if design is not None:
        return design_of_runs(design, names, channels=channels)
    roles = [role for role in RUN_LABELS if role in evidence.coords]
    known = {role: evidence[role].values.tolist() for role in roles if evidence[role].values.any()}
    has_fractions = len(set(known.get("sample", names))) < len(names) or len(set(known.get("fraction", ()))) > 1
    if has_fractions and (channels or "fraction" not in known):
        raise InputError("Some runs are fractions of one sample, and the evidence does not say which. Pass design=.")
    if channels or (known.keys() <= {"sample"} and known.get("sample", names) == names):
        return design_of_runs(None, names, channels=channels)
    return design_of_runs(pl.DataFrame({"run": names} | known), names)


def _normalize_fraction(
    areas: NDArray[np.float32],
    multiplets: Ints | None,
    settings: QuantSettings,
    backend: Backend,
    number: int,
    runs: Ints,
    spec: NormalizationSpec,
    earlier: Normalizer | None,
) -> tuple[xr.Dataset, None] | None:
    block = areas[runs] if multiplets is None else pool([areas[runs][:, ions] for ions in multiplets.T])
    if not (block > 0).any():
        return None
    return fit_in_memory(block, spec, settings, backend), None
