"""Every choice a user can make, with its default and its check. Imports nothing numerical.

A name that is imported ``as`` itself was defined here in a release, and can still be imported from here.
"""
# ruff: noqa: RUF009 - setting() returns a dataclass field

from collections.abc import Sequence
from dataclasses import dataclass, fields
from math import inf
from typing import Any, Literal, TypeVar

from iontrace.declared import ALWAYS_REDONE, check_declared, setting
from iontrace.declared import check_choice as check_choice
from iontrace.declared import check_range as check_range
from iontrace.errors import InputError
from iontrace.labels import LABELS, Channels, parse_labels
from iontrace.paths import PathLike as PathLike
from iontrace.paths import Paths as Paths
from iontrace.paths import local_path as local_path
from iontrace.resources import BASE_BYTES as BASE_BYTES
from iontrace.resources import DEFAULT_BYTES as DEFAULT_BYTES
from iontrace.resources import BackendName as BackendName
from iontrace.resources import Resources as Resources
from iontrace.resources import available_cores as available_cores
from iontrace.resources import parse_bytes as parse_bytes
from iontrace.transfer_methods import TRANSFER_METHODS, Transfer, TransferMethod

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
Settings = TypeVar("Settings")

#: Runs give each ion a time, which a table may lack.
DEFAULT_RUN_NORMALIZATION: Normalization = "rt"
#: What ICan puts in the place of a missing intensity.
ICAN_BASELINE = 1000.0
#: A weak channel of a sound precursor has a far higher q-value than the precursor has.
DEFAULT_MAX_CHANNEL_Q = 0.1
_PRESET = "a paper's workflow; other options override it"
#: The headings of the help.
_TO_IONS = "from runs to ions"
_TO_PROTEINS = "from ions to proteins"
_LABELLED = "labelled runs"
_TRANSFER = "match between runs (transfer)"
_TABLE = "reading another tool's table"
_CONSTANTS = "constants"


def stored_settings(kind: type[Settings], stored: dict[str, Any]) -> Settings:
    """Those of one kind, from all that a result's record has."""
    names = {field.name for field in fields(kind)} & stored.keys()  # type: ignore[arg-type]
    # JSON has turned the tuples into lists.
    return kind(**{name: tuple(stored[name]) if isinstance(stored[name], list) else stored[name] for name in names})


@dataclass(frozen=True, kw_only=True)
class QuantSettings:
    """From the cube to proteins."""

    #: The other fields hold the preset's values already. Its name is kept, since it also sets the comparison.
    preset: Preset | None = setting(None, _PRESET, step=ALWAYS_REDONE)
    normalize: Normalization = setting(
        "directlfq", "how to even out the samples' loads", step=("fraction", "normalisation"), group=_TO_PROTEINS
    )
    normalize_within: Grouping | None = setting(
        None, "normalise each of these by itself", step="normalisation", group=_TO_PROTEINS
    )
    normalize_channels: bool = setting(
        False, "even out the channels of a run too, and so their mixing ratio", step="normalisation", group=_TO_PROTEINS
    )
    #: The command line takes them from a file.
    housekeeping: tuple[str, ...] | None = setting(
        None, "normalise on these proteins only", step="normalisation", has_flag=False
    )
    method: Estimator = setting("directlfq", "protein estimator", step="proteins", group=_TO_PROTEINS)
    min_ions: int = setting(1, "ions a protein needs in a sample", step="proteins", metavar="N", group=_TO_PROTEINS)
    fill_ions: IonFill | None = setting(
        None,
        "stands in for a missing ion",
        step="proteins",
        default_means=f"none; ican {ICAN_BASELINE:g}",
        metavar="none|lowest|X",
        group=_TO_PROTEINS,
    )
    center_batches: bool = setting(
        False, "give each protein the same mean in every batch", step="proteins", group=_TO_PROTEINS
    )
    peptides: bool = setting(False, "also write peptides.tsv", step=ALWAYS_REDONE, group=_TO_PROTEINS)
    #: directLFQ shifts the other traces to the median of these. Only ``lfq`` has the two flags.
    linked_samples: int = setting(
        50,
        "samples that directLFQ links pair by pair",
        step=("fraction", "normalisation"),
        within=(1, 1000),
        has_flag=False,
    )
    linked_ions: int = setting(10, "ions that directLFQ links pair by pair", step="proteins", has_flag=False)
    max_ions: int = setting(100, "the most ions that directLFQ takes of a protein", step="proteins", has_flag=False)

    def __post_init__(self) -> None:
        check_declared(self)
        check_range("min_ions (--min-ions)", self.min_ions, 1, self.max_ions)
        check_range("linked_ions (--linked-ions)", self.linked_ions, 1, self.max_ions)
        if self.housekeeping is not None and self.normalize == "none":
            raise InputError("Housekeeping proteins were given, but normalisation is off. Drop one of the two.")
        if self.normalize_within is not None and self.normalize == "none":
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
        if self.fill_ions is not None:
            return self.fill_ions
        return ICAN_BASELINE if self.method == "ican" else "none"


@dataclass(frozen=True, kw_only=True)
class CompareSettings:
    """From proteins to calls."""

    contrast: tuple[str | tuple[str, str], ...] | None = setting(
        None, "B over A", default_means="every pair of conditions", metavar="B:A"
    )
    test: Test = setting("moderated", "the test", default_means="moderated, which allows for batches")
    correction: Correction = setting("bh", "for testing many proteins")
    #: The control condition, or the contrast of two controls, that the experimental null is made of.
    null: str | None = setting(
        None, "choose the cut-offs by this experimental null, not by a correction", metavar="CONTROL|C2:C1"
    )
    alpha: float = setting(0.05, "call proteins up to this q-value", metavar="Q", within=(0, 1))
    min_fold: float = setting(1.0, "and from this fold change on, up or down", metavar="X", within=(1, inf))
    min_signal_to_noise: float = setting(0.0, "and above this, for --method farms", metavar="X", within=(0, inf))
    impute: Imputation = setting("none", "for missing proteins")
    impute_value: float = setting(ICAN_BASELINE, "the constant", metavar="X", within=(1e-30, 1e30))

    def __post_init__(self) -> None:
        check_declared(self)
        if self.null and self.correction != CompareSettings.correction:
            raise InputError("The experimental null takes the place of a correction. Drop --null or --correction.")
        if self.null and self.test == "anova":
            raise InputError("The experimental null sets two groups against each other. Choose another --test.")
        if self.impute_value != ICAN_BASELINE and self.impute != "constant":
            raise InputError("--impute-value is only for --impute constant. Add that, or drop the value.")


@dataclass(frozen=True, kw_only=True)
class RunSettings:
    """From runs and identifications to the cube."""

    max_q: float = setting(
        0.01, "accept PSMs up to this q-value", step=("PSMs", "library"), metavar="Q", within=(0, 1), group=_TO_IONS
    )
    library_fdr: float | None = setting(
        None,
        "for the cohort's peptides and proteins",
        step="library",
        default_means="--max-q",
        metavar="Q",
        within=(0, 1),
        group=_TO_IONS,
    )
    #: As ``spell_columns`` gives them.
    columns: Sequence[str] = setting(
        (), "for a PSM table of another layout", step="PSMs", metavar="ROLE=COLUMN", group=_TO_IONS
    )
    fixed_mods: Sequence[str] = setting(
        (),
        "of a search, or those that the peptides of --ids leave unwritten, such as Carbamidomethyl@C; or none",
        default_means="in a search, Carbamidomethyl@C",
        step="PSMs",
        metavar="MOD@SITE",
        group=_TO_IONS,
    )
    max_rank: int = setting(
        1,
        "use this many hits of a spectrum, as after a chimeric search",
        step="PSMs",
        metavar="N",
        within=(1, inf),
        group=_TO_IONS,
    )
    decoy_prefix: str | None = setting(
        None,
        "marks decoy proteins, besides DECOY_, rev_ and the like",
        step=("PSMs", "library"),
        metavar="TEXT",
        group=_TO_IONS,
    )
    #: Half the width of the m/z window.
    tolerance_ppm: float | None = setting(
        None,
        "trace peaks within this tolerance",
        step="survey",
        default_means="from each run's calibration",
        within=(0.1, 500),
        group=_TO_IONS,
        keyword="ppm",
    )
    #: Half the width of the window.
    mobility_window: float = setting(
        0.04,
        "trace peaks within this share of the ion's mobility",
        step="survey",
        metavar="SHARE",
        within=(1e-3, 1),
        group=_TO_IONS,
    )
    labels: str | None = setting(
        None,
        f"{', '.join(LABELS)}; or channels like {LABELS['silac']}",
        step=("PSMs", "library"),
        metavar="NAME|CHANNELS",
        group=_LABELLED,
    )
    min_channels: int | None = setting(
        None,
        "channels that an ion needs in a run",
        step="transfer",
        default_means="all but one",
        metavar="N",
        group=_LABELLED,
    )
    transfer: Transfer = setting(
        "learned", "how to measure ions in runs that did not identify them", step="transfer", group=_TRANSFER
    )
    transfer_fdr: float = setting(
        0.01, "accept transfers up to this q-value", step="transfer", metavar="Q", within=(1e-6, 1), group=_TRANSFER
    )
    transfer_within: str | None = setting(
        None,
        "transfer only between runs that are alike in this column of the design, such as the tissue",
        step="alignment",
        metavar="COLUMN",
        group=_TRANSFER,
    )
    align: Alignment = setting(
        "auto",
        "what runs are aligned by",
        step="alignment",
        default_means="auto, which is by signal where identifications are few",
        group=_TRANSFER,
    )
    frame_ppm: float = setting(10.0, "the full width of a frame in m/z", step="transfer", has_flag=False)
    frame_seconds: float = setting(150.0, "the full width of a frame in time", step="transfer", has_flag=False)

    def __post_init__(self) -> None:
        check_declared(self)
        if self.decoy_prefix == "":
            raise InputError("decoy_prefix is empty, which would make every protein a decoy. Leave it out.")
        if self.transfer_within is not None and not (self.transfer_within and self.transfer_method.seeks_ions):
            raise InputError(
                "--transfer-within needs the name of a column, and transfer must be on. Correct or drop it."
            )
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
    """From another tool's ion table to the cube. That is one step, which depends on all of these."""

    #: As ``spell_columns`` gives them.
    columns: Sequence[str] = setting(
        (),
        "for protein, ion, charge, modifications, sample, channel, intensity, q_value, decoy or contaminant; "
        "for a wide table, intensity='* Area'",
        metavar="ROLE=COLUMN",
        group=_TABLE,
    )
    quantity: Quantity | None = setting(
        None, "fragments come with MS1", default_means="precursors, if there", group=_TABLE
    )
    max_q: float = setting(0.01, "keep rows up to this q-value", metavar="Q", within=(0, 1), group=_TABLE)
    max_channel_q: float | None = setting(
        None,
        "keep plexDIA channels up to this q-value",
        default_means=f"{DEFAULT_MAX_CHANNEL_Q}, or --max-q if higher",
        metavar="Q",
        within=(0, 1),
        group=_TABLE,
    )
    sheet: str | None = setting(
        None, "of a workbook", default_means="the sheet that has the columns", metavar="NAME", group=_TABLE
    )
    keep_contaminants: bool = setting(False, "also quantify what the tool marks as a contaminant", group=_TABLE)
    protein_groups: str | None = setting(
        None, "MaxQuant's proteinGroups.txt, to name proteins by their groups", metavar="FILE", group=_TABLE
    )

    def __post_init__(self) -> None:
        check_declared(self)

    @property
    def channel_q_limit(self) -> float:
        return max(DEFAULT_MAX_CHANNEL_Q, self.max_q) if self.max_channel_q is None else self.max_channel_q


def _constant(default: Any, meaning: str, metavar: str, within: tuple[float, float]) -> Any:
    return setting(default, meaning, metavar=metavar, within=within, group=_CONSTANTS)


@dataclass(frozen=True, kw_only=True)
class SplitSettings:
    """From a fragment scan to a spectrum for each precursor in it. Widths are in Th."""

    ms1_check: bool = setting(False, "keep only the further precursors that the MS1 scan before shows")

    # SuperQuant's constants
    charges: tuple[int, ...] = _constant((2, 3, 4), "of further precursors", "Z", (1, 10))
    min_pairs: int = _constant(3, "complementary pairs that make a precursor", "N", (1, 100))
    group_ppm: float = _constant(5.0, "pairs within this of each other are of one precursor", "PPM", (0.1, 100))
    widen_below: float = _constant(0.6, "seek precursors this far below the isolation window", "TH", (0, 100))
    widen_above: float = _constant(0.0, "and this far above it", "TH", (0, 100))
    immonium_ppm: float = _constant(10.0, "peaks this near an immonium ion are in no pair", "PPM", (0, 100))
    boost: float = _constant(1.0, "raise paired peaks by this many times the base peak", "X", (0, 100))

    # What the paper leaves open
    #: The selected mass comes from another scan than the fragments, so it agrees with them less well.
    primary_ppm: float = _constant(10.0, "pairs within this of the selected mass are its own", "PPM", (0.1, 100))
    isotope_ppm: float = _constant(15.0, "for the isotopes and charge states of a fragment", "PPM", (0.1, 100))
    max_fragment_charge: int = _constant(3, "in deisotoping", "Z", (1, 10))
    ms1_ppm: float = _constant(10.0, "for --ms1-check", "PPM", (0.1, 100))
    #: Chance groups grow with a high power of the peaks. These bound the work and the output of a crowded scan.
    max_peaks: int = _constant(300, "pair only the highest peaks of a scan", "N", (2, 2000))
    max_precursors: int = _constant(
        20, "keep only the further precursors of a scan that have the most pairs", "N", (0, 500)
    )
    default_window: float = _constant(2.0, "the isolation window's width, where a scan gives none", "TH", (0.1, 100))
    default_charge: int = _constant(2, "the selected ion's charge, where a scan gives none", "Z", (1, 10))

    def __post_init__(self) -> None:
        check_declared(self)
        if not self.charges:
            raise InputError("charges (--charges) is empty. Give at least one, such as 2.")


@dataclass(frozen=True, kw_only=True)
class SimulationSettings:
    """The size of a simulated cohort. Its physics is in ``simulate.physics``."""

    peptides: int = setting(
        2000, "peptides that can be identified; the gradient grows with them", metavar="N", within=(20, inf)
    )
    conditions: int = setting(2, "conditions", metavar="N", within=(1, 26))
    replicates: int = setting(3, "runs per condition", metavar="N", within=(1, inf))
    seed: int = setting(0, "the same seed gives the same files", metavar="N", within=(0, inf))
    fractions: int = setting(1, "runs that each sample is split into", metavar="N", within=(1, inf))
    #: Against a bulk digest. Library runs have the whole load.
    load: float = setting(1.0, "of the samples; single cells have about 0.1", metavar="X", within=(0.01, 100))
    blanks: int = setting(0, "further samples without any identifiable peptide", metavar="N", within=(0, inf))
    library_runs: int = setting(
        0, "further runs at the whole load, named library1 and so on", metavar="N", within=(0, inf)
    )
    two_species: bool = setting(False, "every other replicate lacks a third of the proteins")
    #: Replicates are then injections of one digest.
    spike_in: bool = setting(False, "only six spiked proteins change, as in iPRG 2015")
    large_changes: bool = setting(False, "some proteins fall 10-fold, and some 50-fold")
    charge_states: bool = setting(False, "most peptides have two or three charge states")
    isomers: bool = setting(False, "some peptides are deamidated forms or positional isomers of others")
    short_gradient: bool = setting(False, "all peptides elute within 5 minutes")
    column_change: bool = setting(False, "the later half of each condition's replicates is run on a new column")
    repeating_errors: bool = setting(False, "wrong identifications repeat from run to run")
    no_decoys: bool = setting(False, "the PSMs are filtered at a q-value of 0.01, and have no decoys")
    timstof: bool = setting(False, "the runs are ddaPASEF, written as Bruker's .d folders")
    labels: str | None = setting(None, "each run has its digest in these channels", metavar="NAME|CHANNELS")
    mix: Sequence[float] = setting(
        (), "the channels' proportions", default_means="equal", metavar="X", within=(1e-6, 1e6)
    )

    def __post_init__(self) -> None:
        check_declared(self)
        if self.mix and len(self.mix) != len(parse_labels(self.labels) if self.labels else ()):
            raise InputError("--mix needs --labels, and a number for each of its channels.")
