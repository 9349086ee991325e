"""What an estimator is given, and what it returns."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from iontrace.backends.effects import Noise
from iontrace.backends.protocol import Backend, Bulk, Flags, Floats, Ints
from iontrace.schema import IonStatus


class IonFit(NamedTuple):
    """Per ion. With this, further samples can be estimated alone."""

    #: NaN for an ion that is not used.
    log2_shift: Floats
    weight: Floats
    status: NDArray[np.uint8]
    #: An estimator leaves these at 0. They are found afterwards, in one way for all.
    sample_group: NDArray[np.uint16]

    @classmethod
    def of(cls, variables: Any) -> "IonFit":
        shifts = np.asarray(variables["ion_log2_shift"])
        weight = np.asarray(variables["ion_weight"]) if "ion_weight" in variables else 1.0 * ~np.isnan(shifts)
        groups = np.asarray(variables.get("ion_sample_group", np.zeros(shifts.size, np.uint16)))
        return cls(shifts, weight, np.asarray(variables["ion_status"]), groups)

    @classmethod
    def unused(cls, n_values: Ints) -> "IonFit":
        status = np.where(n_values > 0, IonStatus.OVER_LIMIT, IonStatus.NO_VALUE).astype(np.uint8)
        return cls(np.full(status.size, np.nan), np.zeros(status.size), status, np.zeros(status.size, np.uint16))

    def as_variables(self) -> dict[str, Any]:
        return {
            "ion_log2_shift": self.log2_shift,
            "ion_weight": self.weight,
            "ion_status": self.status,
            "ion_sample_group": self.sample_group,
        }

    @property
    def is_used(self) -> Flags:
        return self.status == IonStatus.USED

    def take(self, which: slice | Ints) -> "IonFit":
        return IonFit._make(field[which] for field in self)


class Ions(NamedTuple):
    """What is known of each ion besides its intensities."""

    #: The ions of a peptide have the same number, and no two proteins share a number.
    peptide: Ints
    is_shared: Flags
    #: Its protein's theoretical peptides; 0 if unknown.
    n_theoretical: Ints
    seconds: Floats

    def take(self, which: slice | Ints) -> "Ions":
        return Ions._make(field[which] for field in self)


class Study(NamedTuple):
    """What is known of the cohort."""

    #: Per sample, for the estimators that see the design; -1 for none.
    condition: Ints | None = None
    #: Per sample, if batches are centred.
    batch: Ints | None = None
    #: What stands in for a missing ion, or NaN.
    log2_fill: float = np.nan
    noise: Noise | None = None


class Batch(NamedTuple):
    """Some proteins. A protein may have no ion."""

    #: Normalised, ion × sample. It is on the host, unless the method takes any backend.
    log2: Bulk
    offsets: Ints
    ions: Ions
    study: Study
    #: What normalisation added.
    sample_shifts: Floats
    backend: Backend

    @property
    def protein(self) -> Ints:
        return np.repeat(np.arange(self.offsets.size - 1), np.diff(self.offsets))

    @property
    def linear(self) -> Floats:
        """With 0 for missing."""
        return np.fmax(self.backend.exp2(self.log2), 0)

    def peptides(self) -> tuple[Ints, Ints]:
        """Each ion's peptide, numbered from 0 in the order of the proteins; and each peptide's protein."""
        _, first, peptide = np.unique(self.ions.peptide, return_index=True, return_inverse=True)
        return peptide, self.protein[first]


#: Variables of the proteins, by name. A matrix is protein × sample.
Found = dict[str, Any]


class Method(NamedTuple):
    #: Learns from all samples. It may return variables too, which then take the place of the profile's.
    fit: Callable[[Batch], tuple[IonFit, Found]]
    #: Sample by sample, from the used ions alone. It returns ``intensity`` at least.
    profile: Callable[[Batch, IonFit], Found]
    #: Its variables beyond those that all estimators have.
    extras: tuple[str, ...] = ()
    #: The profile is a plain sum, so a protein of any size can be added up piece by piece.
    is_additive: bool = False
    #: It leaves its matrices to the batch's backend. For any other method, that is ``numba``.
    takes_any_backend: bool = False


def plain_fit(status: NDArray[Any], log2_shift: Floats | float = 0.0, weight: Floats | float = 1.0) -> IonFit:
    is_used = status == IonStatus.USED
    return IonFit(
        log2_shift=np.where(is_used, log2_shift, np.nan),
        weight=is_used * weight * 1.0,
        status=status.astype(np.uint8),
        sample_group=np.zeros(status.size, np.uint16),
    )


def add_rows(values: NDArray[Any], group: Ints, n_groups: int) -> Floats:
    """The sum of each group's rows, in their order."""
    from scipy.sparse import csr_array  # only some estimators wait for this import

    return csr_array((np.ones(group.size), (group, np.arange(group.size))), shape=(n_groups, group.size)) @ values


def by_size(group: Ints, least: int) -> Iterator[Ints]:
    """For each size from ``least`` on, the members of all groups of that size, a group to a row."""
    order = np.argsort(group, kind="stable")
    sizes = np.bincount(group)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes[sizes >= least]):
        yield order[starts[sizes == size, None] + np.arange(size)]


def log2_or_nan(linear: NDArray[Any]) -> Floats:
    return np.log2(linear, where=linear > 0, out=np.full(linear.shape, np.nan))


def condition_means(linear: Floats, condition: Ints) -> Floats:
    """The log2 of each row's mean in each condition, over its values above 0."""
    rows = np.flatnonzero(condition >= 0)
    n_conditions = condition.max() + 1
    total = add_rows(linear.T[rows], condition[rows], n_conditions).T
    count = add_rows(1.0 * (linear > 0).T[rows], condition[rows], n_conditions).T
    return log2_or_nan(total / np.maximum(count, 1))
