"""Protein estimators. directLFQ and ``weighted`` run on any backend, and the others on the CPU."""

from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from iontrace.backends import get_backend
from iontrace.backends.batches import in_batches
from iontrace.backends.protocol import Backend, Bulk, Floats, Ints, to_device_of
from iontrace.notes import Note
from iontrace.quant import directlfq, notes
from iontrace.quant.estimators.batch import Batch, Found, IonFit, Ions, Method, Study
from iontrace.quant.estimators.centring import centre_batches
from iontrace.quant.normalizer import Scaling
from iontrace.quant.sample_groups import IonLinks, count_groups, sample_groups
from iontrace.schema import IonStatus
from iontrace.settings import Estimator, QuantSettings

#: Module and name. They are imported on first use.
_METHODS: dict[Estimator, tuple[str, str]] = {
    "weighted": ("weighted", "WEIGHTED"),
    "maxlfq": ("maxlfq", "MAXLFQ"),
    "ican": ("ican", "ICAN"),
    "ionstar": ("ionstar", "IONSTAR"),
    "farms": ("farms", "FARMS"),
    "sum": ("sums", "SUM"),
    "top3": ("sums", "TOP3"),
    "ibaq": ("sums", "IBAQ"),
    "median-polish": ("polish", "MEDIAN_POLISH"),
}
_COMMON = ("intensity", "n_ions", "sample_group", "n_sample_groups", "ion_log2_shift", "ion_status", "ion_sample_group")
#: A protein is held whole, so it is cut to its most complete ions beyond this many cells, or this many ions.
_PROTEIN_CELLS, _MOST_IONS = 1 << 22, 2000


def variables_of(estimator: Estimator) -> tuple[str, ...]:
    """The variables that an estimator gives, of the proteins and of the ions."""
    method = _method(estimator)
    return (*_COMMON, "ion_weight", *method.extras) if method else _COMMON


def takes_any_backend(estimator: Estimator) -> bool:
    method = _method(estimator)
    return method is None or method.takes_any_backend


def lowest_log2(block: Bulk, seconds: Floats, scaling: Scaling, backend: Backend) -> float:
    """The lowest of a block's normalised values."""
    least = np.fmin.reduce(backend.to_host(scaling.bend(block, seconds, backend)), axis=1, initial=np.inf)
    return float((np.log2(least, dtype=np.float64) + scaling.log2_shift).min())


def _method(estimator: Estimator) -> Method | None:
    if estimator == "directlfq":
        return None
    module, name = _METHODS[estimator]
    return getattr(import_module(f"{__name__}.{module}"), name)


class Estimation(NamedTuple):
    """All that blocks of proteins have in common."""

    settings: QuantSettings
    study: Study
    scaling: Scaling

    @property
    def method(self) -> Method | None:
        return _method(self.settings.method)

    @property
    def takes_any_backend(self) -> bool:
        return takes_any_backend(self.settings.method)

    @property
    def sample_shifts(self) -> Floats:
        return self.scaling.log2_shift

    @property
    def most_ions(self) -> int:
        """The most ions of one protein that the estimator takes."""
        if self.method is None:
            return self.settings.max_ions
        fitting = min(max(_PROTEIN_CELLS // self.sample_shifts.size, self.settings.max_ions), _MOST_IONS)
        return 2**62 if self.method.is_additive else fitting

    def estimate(
        self, block: Bulk, offsets: Ints, ions: Ions, backend: Backend, earlier: IonFit | None = None
    ) -> dict[str, Any]:
        """The variables of the proteins whose ions are the columns ``offsets[p]:offsets[p + 1]``, and of those ions.

        The block has been bent by the scaling, but not shifted. Matrices are sample × protein. With an ``earlier`` fit,
        nothing is learned from these samples.
        """
        found = self._estimate(block, offsets, ions, backend, earlier)
        if earlier:
            is_used = earlier.is_used
            ion_groups = earlier.sample_group
        else:
            is_used = backend.to_host(found["ion_status"]) == IonStatus.USED
            links = IonLinks(offsets, is_used, backend)
            links.add_samples(block)
            ion_groups = links.ion_groups()
            found["n_sample_groups"] = count_groups(ion_groups, offsets, is_used)
        found["ion_sample_group"] = ion_groups
        found["sample_group"] = sample_groups(block, offsets, is_used, ion_groups, backend)
        return self.centred(found, backend)

    def centred(self, found: dict[str, Any], backend: Backend) -> dict[str, Any]:
        if self.study.batch is None:
            return found
        centred = centre_batches(backend.to_host(found["intensity"]), self.study.batch)
        return found | {"intensity": to_device_of(found["intensity"], centred, backend)}

    def of_samples(self, samples: Ints) -> "Estimation":
        """For the part of the work that goes sample by sample."""
        study = self.study._replace(condition=None, batch=None)
        return Estimation(self.settings, study, self.scaling.of_samples(samples))

    def remarks(self, found: dict[str, Any], is_fitted: bool) -> list[Note]:
        """What a user should know of how these proteins were made."""
        lines = []
        if not np.isnan(self.study.log2_fill):
            lines.append(notes.filled_missing_ions(2**self.study.log2_fill))
        if self.settings.method == "maxlfq" and is_fitted:
            from iontrace.quant.estimators.maxlfq import MOST_SAMPLES, PARTNERS

            if self.sample_shifts.size > MOST_SAMPLES:
                lines.append(notes.limited_maxlfq_pairs(MOST_SAMPLES, PARTNERS))
        if is_fitted and (n_split := (found["n_sample_groups"] > 1).sum()):
            lines.append(notes.proteins_with_sample_groups(n_split))
        return lines

    def _estimate(
        self, block: Bulk, offsets: Ints, ions: Ions, backend: Backend, earlier: IonFit | None
    ) -> dict[str, Any]:
        if self.method is None:
            arguments = block, offsets, self.sample_shifts, self.settings, backend
            if earlier:
                return directlfq.apply_ion_shifts(earlier.log2_shift, *arguments)._asdict()
            return directlfq.estimate_proteins(*arguments)._asdict()
        engine = backend if self.takes_any_backend else get_backend("numba")
        values = block if self.takes_any_backend else backend.to_host(block)

        def work(proteins: slice) -> dict[str, Any]:
            edges = offsets[proteins.start : proteins.stop + 1]
            columns = slice(edges[0], edges[-1])
            fit = earlier.take(columns) if earlier else None
            found = self._batch(values[:, columns], edges - edges[0], ions.take(columns), fit, engine)
            return {
                name: to_device_of(block, part, backend) if part.ndim == 2 else part for name, part in found.items()
            }

        parts = [part for _, part in in_batches(engine, np.diff(offsets) * len(values), work)]
        return {name: np.concatenate([part[name] for part in parts]).T for name in parts[0]}

    def _batch(self, block: Bulk, offsets: Ints, ions: Ions, fit: IonFit | None, backend: Backend) -> dict[str, Any]:
        method = self.method
        assert method
        xp = backend.xp
        traces = backend.log2_traces(block.T, self.sample_shifts)
        found = Found()
        protein = np.repeat(np.arange(offsets.size - 1), np.diff(offsets))

        def batch_of(rows: Ints) -> Batch:
            log2 = traces.values if rows.size == protein.size else traces.values.take(backend.to_device(rows), axis=0)
            if not np.isnan(self.study.log2_fill):
                log2 = xp.where(xp.isnan(log2), self.study.log2_fill, log2)
            return Batch(log2, np.searchsorted(rows, offsets), ions.take(rows), self.study, self.sample_shifts, backend)

        if fit is None:
            present = np.flatnonzero(traces.n_values)
            kept = np.sort(directlfq.best(present, protein, self.most_ions, -traces.log2_sum, -traces.n_values)[0])
            kept_fit, found = method.fit(batch_of(kept))
            fit = IonFit.unused(traces.n_values)
            fit.log2_shift[kept] = kept_fit.log2_shift
            fit.weight[kept] = kept_fit.weight
            fit.status[kept] = kept_fit.status
        used = np.flatnonzero(fit.is_used)
        if "intensity" not in found:
            found |= method.profile(batch_of(used), fit.take(used))
        n_ions = backend.count_in_groups(traces.values, used, np.searchsorted(used, offsets))
        for name in [name for name, values in found.items() if values.ndim == 2]:
            found[name] = xp.where(n_ions >= self.settings.min_ions, found[name], np.nan).astype(np.float32)
        return found | fit.as_variables() | {"n_ions": xp.minimum(n_ions, 2**16 - 1).astype(np.uint16)}
