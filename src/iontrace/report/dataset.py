"""A user's cube or proteins, as the plots see them."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from importlib.metadata import version
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from iontrace import __version__
from iontrace.cube import APPLIED, as_intensity, check_cube, require_unique_samples, sample_labels, sort_ions, table_of
from iontrace.errors import InputError
from iontrace.quant.blocks import even_slices
from iontrace.quant.normalizer import no_normalization
from iontrace.quant.proteins import quantify
from iontrace.report.notes import reported_dataset
from iontrace.report.result import Result
from iontrace.report.style import Absent
from iontrace.schema import NORMALIZATION, PROTEINS, TALLY
from iontrace.settings import PathLike
from iontrace.store.chunks import HeldMatrix, readable
from iontrace.store.tiles import ALL

_BLOCK_CELLS = 1 << 22


@contextmanager
def open_result(source: PathLike | xr.Dataset) -> Iterator[Result]:
    """A result folder or a dataset. The scratch files of a lazy dataset last as long as the context."""
    with ExitStack() as cleanup:
        yield DatasetResult(source, cleanup) if isinstance(source, xr.Dataset) else Result(source)


class DatasetResult(Result):
    """A cube's proteins are those that ``quantify`` gives by default, under the normalisation that the cube has."""

    has_runs = False

    def __init__(self, dataset: xr.Dataset, cleanup: ExitStack) -> None:
        table = table_of(dataset)[0]
        if table not in ("ions", "proteins"):
            raise InputError(f"The dataset holds {table}. Pass a cube, proteins or a result folder.")
        self.has_ions = table == "ions"
        if self.has_ions:
            check_cube(dataset)
            dataset = sort_ions(dataset)
        require_unique_samples(dataset)
        self._dataset = dataset.transpose("sample", ...)
        self._cleanup = cleanup
        self.name = "cube" if self.has_ions else "proteins"
        self.place = f"the {self.name}"
        self.settings = self._settings()
        self.record = {"command": None, "versions": {"iontrace": __version__, "xarray": version("xarray")}}
        sizes = {str(dim): size for dim, size in self._dataset["intensity"].sizes.items()}
        read = [reported_dataset(self.name, sizes)]
        self.record["summary"] = {"read": read, "left_out": [], "found": [], "warnings": []}

    @cached_property
    def labels(self) -> xr.Dataset:
        proteins = list(dict.fromkeys(map(str, self._dataset["protein"].values)))
        return PROTEINS.build(None, protein=proteins, **sample_labels(self._dataset))

    @cached_property
    def proteins(self) -> xr.Dataset:
        """A cube's proteins are computed here, and held in memory."""
        if not self.has_ions:
            return self._dataset
        cube = self._dataset.assign(self.normalization.data_vars) if "log2_shift" in self._dataset else self._dataset
        if cube["intensity"].chunks:
            # In blocks of all samples, as the estimator takes them.
            chunks = (-1, max(1, _BLOCK_CELLS // cube.sizes["sample"]))
            values = da.from_array(self._intensity, chunks, name=False, fancy=False, meta=np.empty((0, 0), np.float32))
        else:
            values = self._intensity[ALL, ALL]
        # Threads, as only this machine has the scratch files.
        return quantify(cube.assign(intensity=(("sample", "ion"), values))).compute(scheduler="threads")

    @cached_property
    def protein_intensity(self) -> Any:
        return HeldMatrix(self.proteins["intensity"].data) if self.has_ions else self._intensity

    @cached_property
    def tally(self) -> xr.Dataset:
        self._require_ions()
        n_samples, n_ions = self._intensity.shape
        n_values = np.zeros(n_samples, np.int64)
        has_value = np.zeros(n_ions, bool)
        for samples in even_slices(n_samples, n_ions, cells=_BLOCK_CELLS):
            is_present = self._intensity[samples, ALL] > 0
            n_values[samples] = is_present.sum(axis=1)
            has_value |= is_present.any(axis=0)
        return TALLY.build(sample_n_values=n_values, ion_has_value=has_value)

    @cached_property
    def normalization(self) -> xr.Dataset:
        self._require_ions()
        unshifted = no_normalization(self._dataset.sizes["sample"], self._dataset.sizes["ion"])
        if "log2_shift" not in self._dataset:
            return unshifted
        names = [variable.name for variable in NORMALIZATION if variable.name in self._dataset]
        fit = self._dataset[names].compute().as_numpy()
        return unshifted.assign({name: fit[name].variable for name in names})

    @cached_property
    def _intensity(self) -> HeldMatrix:
        return self._cleanup.enter_context(readable(self._dataset["intensity"].data, as_intensity))

    def _require_ions(self) -> None:
        if not self.has_ions:
            raise Absent("This needs the ions. Pass a cube or a result folder, in place of proteins.")

    def _settings(self) -> dict[str, Any]:
        """The settings that the dataset's attributes tell of."""
        attrs = self._dataset.attrs
        has_fit = "log2_shift" in self._dataset or not self.has_ions
        settings = {"normalize": attrs.get("normalization", "none") if has_fit else "none"}
        if has_fit and "normalize_within" in attrs:
            settings["normalize_within"] = attrs["normalize_within"]
        if APPLIED in attrs:
            settings[APPLIED] = attrs[APPLIED]
        if self.has_ions:
            return settings | {"method": "directlfq"}
        return settings | {name: attrs[name] for name in ("method", "min_ions") if name in attrs}
