"""From proteins and a design to the proteins that changed."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from iontrace import presets
from iontrace.cube import sample_labels
from iontrace.errors import InputError, listing
from iontrace.io.design.design import read_design
from iontrace.io.export.comparison import check_comparison_path, write_comparison
from iontrace.io.frames import Frame, as_files, table_path
from iontrace.io.ions.protein_table import read_proteins
from iontrace.io.ions.table import LARGEST_LOGARITHM
from iontrace.notes import Note
from iontrace.paths import PathLike, local_path
from iontrace.pipeline import notes
from iontrace.pipeline.cube.comparison import settings_for, stored_table
from iontrace.pipeline.engine.executor import local_executor, progress_bars
from iontrace.pipeline.features import cube_of_features
from iontrace.quant.normalization import normalize
from iontrace.quant.proteins import quantify
from iontrace.resources import Resources
from iontrace.schema import PROTEINS
from iontrace.settings import CompareSettings, Correction, Imputation, Preset, Test
from iontrace.stats.comparison import ProteinTable, compare_table
from iontrace.stats.groups import DesignError
from iontrace.store.durable import durable_write
from iontrace.store.layout import STORE, finished_store
from iontrace.store.output import TEXT_FILES, unwritable
from iontrace.store.results import library_run_names, open_variables
from iontrace.summary import Summary

Contrast = str | tuple[str, str]


def compare(
    source: PathLike | xr.Dataset | Frame,
    *,
    design: PathLike | Frame | None = None,
    out: PathLike | None = None,
    contrast: str | Iterable[Contrast] | None = None,
    exclude: str | Iterable[str] = (),
    preset: Preset | None = None,
    test: Test | None = None,
    correction: Correction | None = None,
    null: str | None = None,
    alpha: float | None = None,
    min_fold: float | None = None,
    min_signal_to_noise: float | None = None,
    impute: Imputation | None = None,
    impute_value: float | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Test which proteins differ between conditions. This is ``iontrace compare``.

    Parameters
    ----------
    source
        A result folder; a protein table, as a file or a data frame; or proteins as ``quantify`` returns them.
        Unidentified features, from ``open_features`` or ``features.tsv``, are normalised and then tested one by one.
    design
        A file or a data frame. Without it, the source's own ``condition``, ``replicate`` and ``batch`` are used.
    out
        A file to write the calls to, as a table.
    contrast
        ``"B vs A"``, or a list of such contrasts or of pairs. By default, all pairs of conditions are compared.
    exclude
        Samples that take no part. They need no row in the design.
    preset
        The settings of a published workflow; by default a result's own. An argument that is None takes its value.
    test, correction
        The statistical test, and the correction for multiple testing.
    null
        A control condition, or a contrast of two, to make an experimental null of. It replaces the correction.
    alpha, min_fold, min_signal_to_noise
        A call has at most this q-value, at least this fold change, and more than this signal-to-noise ratio.
    impute, impute_value
        How missing values are filled in, and the value that ``"constant"`` gives them.
    workers
        The threads to use.
    progress
        Show progress bars in a terminal.

    Returns
    -------
    xarray.Dataset
        ``log2_fold_change``, ``p_value``, ``q_value`` and ``significant`` for each contrast and protein, in memory.

    Examples
    --------
    >>> import iontrace as it, polars as pl
    >>> cube = it.make_cube([[100, 50], [110, 52], [400, 51], [440, 49]], protein=["P1", "P2"], sample=list("wxyz"))
    >>> design = pl.DataFrame({"sample": list("wxyz"), "condition": ["a", "a", "b", "b"]})
    >>> it.compare(it.quantify(cube), design=design).log2_fold_change.sel(contrast="b vs a").values.round(1).tolist()
    [2.0, -0.0]
    """
    resources = Resources.resolve("numpy", workers, None)
    out = None if out is None else local_path(out)
    if out:
        check_comparison_path(out)
        if out.name in TEXT_FILES and (out.parent / STORE).exists():
            raise InputError(f"{out}: this name belongs to the result in that folder. Choose another for --out.")
    warnings: list[Note] = []
    library_runs: list[str] = []
    resolve: Callable[..., CompareSettings] = partial(presets.resolve, CompareSettings)
    with as_files(source, "proteins") as source_file:
        path = None if isinstance(source, xr.Dataset) else table_path(source_file)
        is_table = path is not None and not path.is_dir()
        if (cube := cube_of_features(source_file)) is not None:
            table = protein_table(quantify(normalize(cube.compute(), method="rt"), method="sum"))
            warnings.append(notes.features_normalized_for_comparison())
        elif path is None:
            table = protein_table(source_file)
        elif is_table:
            proteins = read_proteins(path)
            table = protein_table(proteins)
            if (largest := float(proteins["intensity"].max())) < LARGEST_LOGARITHM:
                warnings.append(notes.protein_table_may_be_logarithms(file=path, largest_value=largest))
            warnings += _unlinked_in_result_beside(path)
        else:
            store, record = finished_store(path)
            table = stored_table(store / PROTEINS.name)
            library_runs = library_run_names(store, record)
            if not preset:
                preset = record["settings"].get("preset")
                resolve = partial(settings_for, table)
    excluded = sorted({exclude} if isinstance(exclude, str) else set(exclude))
    rows = _kept(table.labels["sample"], excluded, f"{path}: " if path else "")
    labels = _of_rows(table.labels, rows)
    with as_files(design, "design") as design_source:
        design_file = None if design is None else table_path(design_source)
        if design_file:
            is_renamed = None if is_table else "condition" in table.labels
            match = partial(read_design, design_file, ignoring=library_runs, is_renamed=is_renamed)
            try:
                matched = match(table.labels["sample"])
                labels = _of_rows(matched.labels, rows)
            except InputError:  # an excluded sample needs no row
                if not excluded:
                    raise
                matched = match(labels["sample"])
                labels = matched.labels
            warnings += matched.warnings
    table = table._replace(labels=labels)
    if excluded:
        sample_group = None if table.sample_group is None else _Rows(table.sample_group, rows)
        table = table._replace(intensity=_Rows(table.intensity, rows), sample_group=sample_group)

    if isinstance(contrast, str):
        contrast = [contrast]
    settings = resolve(
        preset,
        contrast=None if contrast is None else tuple(contrast),
        test=test,
        correction=correction,
        null=null,
        alpha=alpha,
        min_fold=min_fold,
        min_signal_to_noise=min_signal_to_noise,
        impute=impute,
        impute_value=impute_value,
    )
    with progress_bars(progress) as bars, local_executor(resources.workers, "numpy", bars) as executor:
        try:
            found = compare_table(table, settings, executor.map)
        except DesignError as error:
            place = design_file or path
            raise InputError(f"{place}: {error}" if place else str(error)) from None
    summary = Summary(
        read=found.read, left_out=list(found.left_out), found=found.found, warnings=warnings + found.warnings
    )
    if excluded:
        summary.left_out.insert(0, notes.excluded_samples(samples=excluded))
    summary.log_warnings()
    if out:
        try:
            with durable_write(out) as draft:
                write_comparison(found.dataset, draft, out.name)
        except OSError as error:
            raise unwritable(out, error) from None
    calls = found.dataset.assign_attrs(summary.as_attrs())
    return calls.assign_attrs(preset=preset) if preset else calls


def _unlinked_in_result_beside(table: Path) -> list[Note]:
    """A table cannot say which of its values are linked by ions, but the result that it is part of can."""
    if table.name != "proteins.tsv":
        return []
    try:
        n_groups = open_variables(finished_store(table.parent)[0], PROTEINS, ["n_sample_groups"]).get("n_sample_groups")
    except InputError:  # there is no result
        return []
    if n_groups is None or not (n_unlinked := int((n_groups > 1).sum())):
        return []
    return [notes.protein_table_hides_unlinked_samples(file=table, result=table.parent, n_proteins=n_unlinked)]


def _kept(samples: Sequence[str], excluded: list[str], place: str) -> list[int]:
    gone = set(excluded)
    if unknown := sorted(gone - set(samples)):
        raise InputError(f"{place}there is no sample {listing(unknown)} to exclude. It has {listing(samples)}.")
    if len(excluded) == len(samples):
        raise InputError(f"{place}every sample is excluded. Keep some.")
    return [at for at, name in enumerate(samples) if name not in gone]


def _of_rows(labels: Mapping[str, Sequence[str]], rows: list[int]) -> dict[str, list[str]]:
    return {role: [names[at] for at in rows] for role, names in labels.items()}


class _Rows:
    """Some samples of a matrix that is read by whole columns."""

    def __init__(self, matrix: Any, rows: list[int]) -> None:
        self._matrix = matrix
        self._rows = rows

    def __getitem__(self, region: Any) -> Any:
        return self._matrix[region][self._rows]


class _Columns:
    """Reads a lazy array, or one on a device."""

    def __init__(self, array: xr.Variable) -> None:
        self._array = array

    def __getitem__(self, region: Any) -> Any:
        block = self._array[region].compute(scheduler="synchronous").to_numpy()
        if ((block < 0) | (block == float("inf"))).any():
            raise InputError("The proteins have negative or infinite values. Pass intensities, not logarithms.")
        return block


def protein_table(proteins: xr.Dataset) -> ProteinTable:
    if "intensity" not in proteins or set(proteins["intensity"].dims) != {"sample", "protein"}:
        raise InputError("The dataset has no intensity per sample and protein. Make one with iontrace.quantify.")
    if not proteins["intensity"].size:
        raise InputError("The dataset has no sample or no protein. Check the selection that made it.")
    intensity = proteins["intensity"].variable.transpose("sample", "protein")
    signal_to_noise = proteins["signal_to_noise"].to_numpy() if "signal_to_noise" in proteins else None
    width = min(max(intensity.chunks[1]), 256) if intensity.chunks else 1
    labels = {"sample": list(map(str, proteins["sample"].values))} | sample_labels(proteins)
    groups = proteins["sample_group"].variable.transpose("sample", "protein") if "sample_group" in proteins else None
    return ProteinTable(
        _Columns(intensity),
        labels=labels,
        proteins=list(map(str, proteins["protein"].values)),
        signal_to_noise=signal_to_noise,
        tile_width=width,
        attrs=proteins.attrs,
        sample_group=None if groups is None else _Columns(groups),
    )
