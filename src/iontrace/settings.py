"""Every choice a user can make, with its default and its check. Imports nothing numerical."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args

from iontrace.errors import InputError, listing
from iontrace.labels import Channels, parse_labels
from iontrace.transfer_methods import TRANSFER_METHODS, Transfer, TransferMethod

BackendName = Literal["auto", "cuda", "numba", "numpy"]
Estimator = Literal[
    "directlfq", "weighted", "maxlfq", "ican", "ionstar", "farms", "sum", "top3", "ibaq", "median-polish"
]
Normalization = Literal["directlfq", "rt", "loess", "quantile", "median", "total", "upper-quartile", "max", "none"]
Grouping = Literal["condition", "batch"]
IonFill = Literal["none", "lowest"] | float
Test = Literal["moderated", "student", "welch", "anova"]
Correction = Literal["bh", "holm", "sequential-fisher", "none"]
Imputation = Literal["none", "lowest", "constant", "normal", "neighbours"]
Preset = Literal["demixq", "ican", "ionstar"]
Alignment = Literal["auto", "ids", "signal"]
Quantity = Literal["precursors", "fragments"]
SplitFormat = Literal["mgf", "mzML"]
PathLike = str | os.PathLike[str]
Paths = PathLike | Iterable[PathLike]
Settings = TypeVar("Settings")

#: The budget is this much, or 1 GB a thread if that is more and the machine has it.
DEFAULT_BYTES = 2 * 10**9
#: What the interpreter, its libraries and the kernels take before any work.
BASE_BYTES = 500 * 10**6
#: Runs give each ion a time, which a table may lack.
DEFAULT_RUN_NORMALIZATION: Normalization = "rt"
#: What ICan puts in the place of a missing intensity.
ICAN_BASELINE = 1000.0
#: A weak channel of a sound precursor has a far higher q-value than the precursor has.
DEFAULT_MAX_CHANNEL_Q = 0.1
_LEAST_MEMORY_BYTES = 10**6
_MOST_REDUCERS = 16


def check_choice(setting: str, value: str, choices: Sequence[str]) -> None:
    if value not in choices:
        raise InputError(f"{setting} is {value!r}. Choose one of {listing(choices, most=20)}.")


def check_range(setting: str, value: float, least: float, most: float = float("inf")) -> None:
    if not least <= value <= most:
        allowed = f"at least {least:g}" if most == float("inf") else f"from {least:g} to {most:g}"
        raise InputError(f"{setting} is {value:g}. It must be {allowed}.")


def stored_settings(kind: type[Settings], stored: dict[str, Any]) -> Settings:
    """Those of one kind, from all that a result's record has."""
    names = {field.name for field in fields(kind)} & stored.keys()  # type: ignore[arg-type]
    return kind(**{name: tuple(own) if isinstance(own := stored[name], list) else own for name in names})


def local_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A path is needed, but this is a {type(path).__name__}. Write it to a file, and give that.")
    if re.match(r"\w{2,}://", os.fspath(path)):
        raise InputError(f"{path}: iontrace uses only local files. Copy or mount it first.")
    return Path(os.path.expanduser(path))  # noqa: PTH111 - Path.expanduser raises for a name such as ~draft


def available_cores() -> int:
    """Cores this process may use, which on a cluster node is fewer than the node has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def parse_bytes(size: str | int) -> int:
    match = re.fullmatch(r"\s*(\d+\.?\d*)\s*(?:([kmgt])(i?))?b?\s*", str(size).lower())
    if match:
        number, prefix, binary = match.groups()
        n_bytes = int(float(number) * (1024 if binary else 1000) ** " kmgt".index(prefix or " "))
        if n_bytes >= _LEAST_MEMORY_BYTES:
            return n_bytes
    raise InputError(f"memory is {size!r}. Give a size of at least 1MB with its unit, such as 2GB.")


@dataclass(frozen=True, kw_only=True)
class Resources:
    """How a job is computed. None of these changes a result."""

    backend: BackendName
    #: The threads of one process, and the memory that they share.
    workers: int
    memory_bytes: int
    is_memory_given: bool
    #: The threads of all processes.
    slots: int

    @classmethod
    def resolve(
        cls, backend: BackendName, workers: int | None, memory: str | int | None, scheduler: object = None
    ) -> "Resources":
        check_choice("backend", backend, get_args(BackendName))
        if scheduler is not None and workers is not None:
            raise InputError("With a scheduler, the threads are those of its workers. Drop --workers.")
        workers = available_cores() if workers is None else workers
        check_range("workers", workers, 1)
        n_bytes = _default_bytes(workers) if memory is None else parse_bytes(memory)
        return cls(
            backend=backend, workers=workers, memory_bytes=n_bytes, is_memory_given=memory is not None, slots=workers
        )

    @property
    def reducers(self) -> int:
        """The parts that a reduce over all runs is cut into. Their outcomes are all held at once."""
        return min(self.slots, _MOST_REDUCERS)

    @property
    def working_bytes(self) -> int:
        """What is left for the tasks. A budget too small for the interpreter still gives small tasks."""
        return max(self.memory_bytes - BASE_BYTES, self.memory_bytes // 4)


def _default_bytes(workers: int) -> int:
    if workers * 10**9 <= DEFAULT_BYTES:
        return DEFAULT_BYTES
    from distributed.system import memory_limit  # knows the limits of containers and batch systems

    return max(min(workers * 10**9, int(0.7 * memory_limit())), DEFAULT_BYTES)


@dataclass(frozen=True, kw_only=True)
class QuantSettings:
    """From the cube to proteins."""

    normalize: Normalization = "directlfq"
    method: Estimator = "directlfq"
    housekeeping: tuple[str, ...] | None = None
    min_ions: int = 1
    #: Normalise each condition or batch by itself.
    normalize_within: Grouping | None = None
    #: Give each channel of a labelled run a factor of its own.
    normalize_channels: bool = False
    center_batches: bool = False
    #: None takes the estimator's own.
    fill_ions: IonFill | None = None
    #: Also write each peptide's intensity.
    peptides: bool = False
    #: Its settings are resolved into these. It is kept for the comparison.
    preset: Preset | None = None
    #: directLFQ links this many traces pair by pair, and shifts the others to their median.
    linked_samples: int = 50
    linked_ions: int = 10
    #: directLFQ estimates a protein from at most this many ions.
    max_ions: int = 100

    def __post_init__(self) -> None:
        check_choice("normalize", self.normalize, get_args(Normalization))
        check_choice("method", self.method, get_args(Estimator))
        check_range("min_ions (--min-ions)", self.min_ions, 1, self.max_ions)
        check_range("linked_samples (--linked-samples)", self.linked_samples, 1, 1000)
        check_range("linked_ions (--linked-ions)", self.linked_ions, 1, self.max_ions)
        if self.housekeeping is not None and self.normalize == "none":
            raise InputError("Housekeeping proteins were given, but normalisation is off. Drop one of the two.")
        if self.normalize_within is not None:
            check_choice("normalize_within", self.normalize_within, get_args(Grouping))
            if self.normalize == "none":
                raise InputError("--normalize-within was given, but normalisation is off. Drop one of the two.")
        if self.normalize_channels and self.normalize == "none":
            raise InputError("--normalize-channels was given, but normalisation is off. Drop one of the two.")
        if isinstance(self.ion_fill, str):
            check_choice("fill_ions, unless it is a number,", self.ion_fill, ("none", "lowest"))
        else:
            check_range("fill_ions (--fill-ions)", self.ion_fill, 1e-30, 1e30)
        if self.ion_fill != "none" and self.method in ("directlfq", "weighted"):
            raise InputError(f"The {self.method} estimator has its own rule for missing ions. Drop --fill-ions.")

    @property
    def ion_fill(self) -> IonFill:
        return self.fill_ions if self.fill_ions is not None else ICAN_BASELINE if self.method == "ican" else "none"


@dataclass(frozen=True, kw_only=True)
class CompareSettings:
    """From proteins to calls."""

    #: None takes every pair of conditions.
    contrast: tuple[str | tuple[str, str], ...] | None = None
    test: Test = "moderated"
    correction: Correction = "bh"
    #: The control, or the contrast of two, that the experimental null is made of. It replaces the correction.
    null: str | None = None
    #: A call has at most this q-value, at least this fold change, and more than this signal-to-noise ratio.
    alpha: float = 0.05
    min_fold: float = 1.0
    min_signal_to_noise: float = 0.0
    impute: Imputation = "none"
    impute_value: float = ICAN_BASELINE

    def __post_init__(self) -> None:
        check_choice("test", self.test, get_args(Test))
        check_choice("correction", self.correction, get_args(Correction))
        check_choice("impute", self.impute, get_args(Imputation))
        check_range("alpha (--alpha)", self.alpha, 0, 1)
        check_range("min_fold (--min-fold)", self.min_fold, 1)
        check_range("min_signal_to_noise (--min-signal-to-noise)", self.min_signal_to_noise, 0)
        check_range("impute_value (--impute-value)", self.impute_value, 1e-30, 1e30)
        if self.null and self.correction != CompareSettings.correction:
            raise InputError("The experimental null takes the place of a correction. Drop --null or --correction.")
        if self.null and self.test == "anova":
            raise InputError("The experimental null sets two groups against each other. Choose another --test.")
        if self.impute_value != ICAN_BASELINE and self.impute != "constant":
            raise InputError("--impute-value is only for --impute constant. Add that, or drop the value.")


@dataclass(frozen=True, kw_only=True)
class RunSettings:
    """From runs and identifications to the cube."""

    max_q: float = 0.01
    #: Besides the usual decoy prefixes.
    decoy_prefix: str | None = None
    #: For a PSM table of another layout, as ``spell_columns`` gives them.
    columns: Sequence[str] = ()
    #: Fixed modifications that the identifications leave unwritten, such as ``Carbamidomethyl@C``.
    fixed_mods: Sequence[str] = ()
    #: The hits of a spectrum that count. A chimeric search gives each co-isolated peptide a rank.
    max_rank: int = 1
    #: Half-width of the m/z window. None takes it from each run's calibration.
    tolerance_ppm: float | None = None
    #: For the cohort's peptides and proteins. None takes ``max_q``.
    library_fdr: float | None = None
    #: Half-width of the ion mobility window, as a share of the ion's mobility.
    mobility_window: float = 0.04
    align: Alignment = "auto"
    transfer: Transfer = "learned"
    transfer_fdr: float = 0.01
    #: Full widths of a frame.
    frame_ppm: float = 10.0
    frame_seconds: float = 150.0
    labels: str | None = None
    #: The channels that an ion needs in a run. None takes all but one.
    min_channels: int | None = None

    def __post_init__(self) -> None:
        check_choice("transfer", self.transfer, get_args(Transfer))
        check_range("max_q (--max-q)", self.max_q, 0, 1)
        check_range("max_rank (--max-rank)", self.max_rank, 1)
        check_choice("align", self.align, get_args(Alignment))
        check_range("transfer_fdr (--transfer-fdr)", self.transfer_fdr, 1e-6, 1)
        check_range("mobility_window (--mobility-window)", self.mobility_window, 1e-3, 1)
        if self.library_fdr is not None:
            check_range("library_fdr (--library-fdr)", self.library_fdr, 0, 1)
        if self.tolerance_ppm is not None:
            check_range("ppm", self.tolerance_ppm, 0.1, 500)
        if self.decoy_prefix == "":
            raise InputError("decoy_prefix is empty, which would make every protein a decoy. Leave it out.")
        if self.channels:
            check_range("min_channels (--min-channels)", self.least_channels, 1, len(self.channels))
        elif self.min_channels is not None:
            raise InputError("--min-channels is for labelled runs. Add --labels, or drop it.")

    @property
    def transfer_method(self) -> TransferMethod:
        return TRANSFER_METHODS[self.transfer]

    @property
    def traced_mobility_window(self) -> float | None:
        """None where ion mobility is summed over."""
        return None if self.transfer_method.detects_features else self.mobility_window

    @property
    def cohort_fdr(self) -> float:
        return self.max_q if self.library_fdr is None else self.library_fdr

    @property
    def channels(self) -> Channels:
        return {} if self.labels is None else parse_labels(self.labels)

    @property
    def least_channels(self) -> int:
        return len(self.channels) - 1 if self.min_channels is None else self.min_channels


@dataclass(frozen=True, kw_only=True)
class TableSettings:
    """From another tool's ion table to the cube."""

    #: As ``spell_columns`` gives them.
    columns: Sequence[str] = ()
    #: None takes precursors, where the table has them.
    quantity: Quantity | None = None
    max_q: float = 0.01
    keep_contaminants: bool = False
    #: The path of MaxQuant's proteinGroups.txt.
    protein_groups: str | None = None
    #: For the channels of plexDIA. None takes the default of ``channel_q_limit``.
    max_channel_q: float | None = None
    #: Of a workbook. None takes the sheet that has the columns.
    sheet: str | None = None

    def __post_init__(self) -> None:
        check_range("max_q (--max-q)", self.max_q, 0, 1)
        if self.quantity is not None:
            check_choice("quantity", self.quantity, get_args(Quantity))
        check_range("max_channel_q (--max-channel-q)", self.channel_q_limit, 0, 1)

    @property
    def channel_q_limit(self) -> float:
        return max(DEFAULT_MAX_CHANNEL_Q, self.max_q) if self.max_channel_q is None else self.max_channel_q


@dataclass(frozen=True, kw_only=True)
class SplitSettings:
    """From a fragment scan to a spectrum for each precursor in it. Widths are in Th."""

    # SuperQuant's constants
    charges: tuple[int, ...] = (2, 3, 4)
    min_pairs: int = 3
    group_ppm: float = 5.0
    widen_below: float = 0.6
    widen_above: float = 0.0
    immonium_ppm: float = 10.0
    #: Paired peaks are raised by this many times the base peak.
    boost: float = 1.0
    ms1_check: bool = False

    # What the paper leaves open
    #: The selected mass comes from another scan than the fragments, so it agrees with them less well.
    primary_ppm: float = 10.0
    isotope_ppm: float = 15.0
    max_fragment_charge: int = 3
    ms1_ppm: float = 10.0
    #: Chance groups grow with a high power of the peaks. These bound the work and the output of a crowded scan.
    max_peaks: int = 300
    max_precursors: int = 20
    default_window: float = 2.0
    default_charge: int = 2

    def __post_init__(self) -> None:
        if not self.charges:
            raise InputError("charges (--charges) is empty. Give at least one, such as 2.")
        for charge in self.charges:
            check_range("a charge (--charges)", charge, 1, 10)
        bounds = {
            **dict.fromkeys(("group_ppm", "primary_ppm", "isotope_ppm", "ms1_ppm"), (0.1, 100)),
            **dict.fromkeys(("widen_below", "widen_above", "immonium_ppm", "boost"), (0, 100)),
            **dict.fromkeys(("max_fragment_charge", "default_charge"), (1, 10)),
            **{"min_pairs": (1, 100), "max_peaks": (2, 2000), "max_precursors": (0, 500), "default_window": (0.1, 100)},
        }
        for name, (least, most) in bounds.items():
            check_range(f"{name} (--{name.replace('_', '-')})", getattr(self, name), least, most)


@dataclass(frozen=True, kw_only=True)
class SimulationSettings:
    """The size of a simulated cohort. Its physics is in ``simulate.physics``."""

    peptides: int = 2000
    conditions: int = 2
    replicates: int = 3
    seed: int = 0
    fractions: int = 1
    #: Of the samples, against a bulk digest. Library runs have the whole load.
    load: float = 1.0
    blanks: int = 0
    library_runs: int = 0
    #: A third of the proteins are of a second species, which every other replicate lacks.
    two_species: bool = False
    #: As in the iPRG 2015 study: replicates are injections of one digest, and only six spiked proteins change.
    spike_in: bool = False
    labels: str | None = None
    #: The channels' proportions; empty for equal ones.
    mix: Sequence[float] = ()

    def __post_init__(self) -> None:
        if self.mix and len(self.mix) != len(parse_labels(self.labels) if self.labels else ()):
            raise InputError("--mix needs --labels, and a number for each of its channels.")
        for part in self.mix:
            check_range("a part of --mix", part, 1e-6, 1e6)
        check_range("peptides", self.peptides, 20)
        check_range("conditions", self.conditions, 1, 26)
        check_range("replicates", self.replicates, 1)
        check_range("fractions", self.fractions, 1)
        check_range("load", self.load, 0.01, 100)
        for name in ("seed", "blanks", "library_runs"):
            check_range(name, getattr(self, name), 0)
