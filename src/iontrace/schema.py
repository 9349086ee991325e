"""Every variable of every dataset. Validation, stored attributes and the format page come from here."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

import numpy as np
import xarray as xr

from iontrace.errors import InputError, listing


class Origin(IntEnum):
    """Where an ion's value in a run came from, or why there is none. The codes are stored.

    Examples
    --------
    >>> import iontrace as it
    >>> origin = it.open_evidence("result").origin
    >>> n_transferred = (origin == it.Origin.TRANSFERRED).sum("ion")
    >>> n_transferred.dims, it.Origin(3).name
    (('run',), 'NO_SIGNAL')
    """

    NOT_IDENTIFIED = 0
    IDENTIFIED = 1
    TRANSFERRED = 2
    NO_SIGNAL = 3
    OUTSIDE_RUN = 4
    PEAK_TAKEN = 5
    WRONG_MONOISOTOPE = 6
    SHARED_FRAME = 7
    ABOVE_FDR = 8
    NO_DONOR = 9
    OTHER_FRACTION = 10
    OTHER_VOLTAGE = 11
    FEW_CHANNELS = 12
    OTHER_GROUP = 13


#: The ion is not expected in the run, so it was not sought and does not count as missing.
NOT_SOUGHT = [Origin.OTHER_FRACTION, Origin.OTHER_VOLTAGE, Origin.OTHER_GROUP]


class IonStatus(IntEnum):
    """Whether an ion counted towards its protein, or why not. The codes are stored."""

    USED = 0
    NO_VALUE = 1
    SINGLE_VALUE = 2
    NO_OVERLAP = 3
    OVER_LIMIT = 4
    SHARED = 5
    OUTLYING_ION = 6
    OUTLYING_PEPTIDE = 7
    LOW_WEIGHT = 8
    NOT_TOP = 9
    NO_SEQUENCE = 10


#: The ``sample_group`` of a value that no ion links to any other.
NO_SAMPLE_GROUP = 2**16 - 1


@dataclass(frozen=True)
class Variable:
    name: str
    dims: tuple[str, ...]
    dtype: str
    meaning: str
    unit: str = ""
    codes: type[IntEnum] | None = None
    optional: bool = False

    @property
    def is_label(self) -> bool:
        """Text variables label the others, so they are xarray coordinates."""
        return self.dtype == "str"

    @property
    def numpy_dtype(self) -> np.dtype[Any]:
        return np.dtype(object if self.is_label else self.dtype)

    @property
    def fill(self) -> float | str:
        if self.is_label:
            return ""
        return np.nan if self.numpy_dtype.kind == "f" else 0

    @property
    def attrs(self) -> dict[str, Any]:
        attrs: dict[str, Any] = {"long_name": self.meaning}
        if self.unit:
            attrs["units"] = self.unit
        if self.codes:
            attrs["flag_values"] = [code.value for code in self.codes]
            attrs["flag_meanings"] = " ".join(code.name.lower() for code in self.codes)
        return attrs

    def wrap(self, values: Any) -> xr.Variable:
        if self.is_label or not hasattr(values, "astype") or np.isscalar(values):
            values = np.asarray(values, dtype=self.numpy_dtype)
        elif values.dtype != self.numpy_dtype:
            values = values.astype(self.numpy_dtype)
        return xr.Variable(self.dims, values, self.attrs)


class Schema:
    """The variables of one dataset."""

    def __init__(self, name: str, *variables: Variable, made_by: str = "") -> None:
        self.name = name
        self._made_by = made_by
        self._variables = {variable.name: variable for variable in variables}

    def __iter__(self) -> Iterator[Variable]:
        return iter(self._variables.values())

    def __getitem__(self, name: str) -> Variable:
        return self._variables[name]

    @property
    def matrices(self) -> list[Variable]:
        """The variables with a value for each sample or run and each ion, feature or protein. They are tiled."""
        column_dims = (("ion",), ("feature",), ("protein",))
        return [
            variable for variable in self if variable.dims[0] in ("sample", "run") and variable.dims[1:] in column_dims
        ]

    def build(self, attrs: dict[str, Any] | None = None, **arrays: Any) -> xr.Dataset:
        """Give arrays their declared dimensions, types and attributes."""
        wrapped = {name: self[name].wrap(values) for name, values in arrays.items()}
        labels = {name: wrapped.pop(name) for name in arrays if self[name].is_label}
        return xr.Dataset(wrapped, coords=labels, attrs=attrs)

    def validate(self, dataset: xr.Dataset) -> None:
        remedy = f"Make one with {self._made_by}."
        if not isinstance(dataset, xr.Dataset):
            raise InputError(f"The {self.name} is a {type(dataset).__name__}, not a Dataset. {remedy}")
        absent = [v.name for v in self if not v.optional and v.name not in dataset.variables]
        if absent:
            raise InputError(f"The {self.name} lacks {listing(absent)}. {remedy}")
        if empty := [dim for dim in ("sample", "ion", "scan") if dataset.sizes.get(dim) == 0]:
            raise InputError(f"The {self.name} has no {empty[0]}. Check the selection that made it.")
        for variable in self:
            found = dataset.variables.get(variable.name)
            if found is not None and found.dims != variable.dims:
                raise InputError(
                    f"The {self.name}'s {variable.name!r} has dimensions {found.dims}, not {variable.dims}. {remedy}"
                )

    def conform(self, dataset: xr.Dataset) -> xr.Dataset:
        """Validate a dataset, load it, and give it back the types that ``where`` or a file may have changed."""
        self.validate(dataset)
        if dataset.sizes.get("psm") == 0 or dataset.sizes.get("run") == 0:
            raise InputError(f"Nothing is left of the {self.name}. Check the selection that made that.")
        dataset = dataset.compute()
        for variable in self:
            found = dataset.variables.get(variable.name)
            if found is None or found.dtype == variable.numpy_dtype:
                continue
            if variable.numpy_dtype.kind in "iub" and found.isnull().any():
                raise InputError(
                    f"In the {self.name}, {variable.name!r} has missing values. Select with isel, or with "
                    "where(..., drop=True)."
                )
            restored = {variable.name: variable.wrap(found.values)}
            dataset = dataset.assign_coords(restored) if variable.is_label else dataset.assign(restored)
        return dataset


_SAMPLE = Variable("sample", ("sample",), "str", "sample name")
_ION = Variable("ion", ("ion",), "str", "ion name")
_ION_PROTEIN = Variable("protein", ("ion",), "str", "protein group that the ion counts towards")
_ION_SECONDS = Variable("reference_rt_seconds", ("ion",), "float64", "apex time on the consensus time scale", "s")
DESIGN_VARIABLES = (
    Variable("condition", ("sample",), "str", "condition, from the design", optional=True),
    Variable("replicate", ("sample",), "str", "replicate, from the design", optional=True),
    Variable("batch", ("sample",), "str", "batch, from the design", optional=True),
    Variable("channel", ("sample",), "str", "channel of a labelled run", optional=True),
    Variable("mixture", ("sample",), "str", "the run, or first fraction, that the channel is of", optional=True),
)

MAP = Schema(
    "map",
    Variable("rt_seconds", ("scan",), "float64", "start time of the MS1 scan, ascending", "s"),
    Variable("scan_number", ("scan",), "int64", "number of the MS1 scan in the file"),
    Variable("first_peak", ("scan",), "int64", "position of the scan's first peak along `peak`"),
    Variable("n_peaks", ("scan",), "int64", "peaks in the scan"),
    Variable("faims_volts", ("scan",), "float32", "FAIMS compensation voltage", "V"),
    Variable("mz", ("peak",), "float32", "centroid m/z, uncalibrated, ascending within a scan", "Th"),
    Variable("intensity", ("peak",), "float32", "centroid intensity"),
    Variable("mobility", ("peak",), "float32", "ion mobility, in the file's unit", optional=True),
    Variable("ms2_scan_number", ("ms2_scan",), "int64", "number of the fragment scan in the file"),
    Variable("ms2_rt_seconds", ("ms2_scan",), "float64", "start time of the fragment scan", "s"),
    Variable("ms2_faims_volts", ("ms2_scan",), "float32", "voltage of the fragment scan", "V", optional=True),
    Variable("ms2_mobility", ("ms2_scan",), "float32", "ion mobility of the precursor", optional=True),
    Variable("ms2_precursor_mz", ("ms2_scan",), "float32", "m/z of a timsTOF's precursor", "Th", optional=True),
    made_by="iontrace.read_map",
)

LIBRARY = Schema(
    "library",
    _ION,
    _ION_PROTEIN,
    Variable("peptide", ("ion",), "str", "modified peptide, in ProForma"),
    Variable("sequence", ("ion",), "str", "bare amino acid sequence"),
    Variable("channel", ("ion",), "str", "channel that the peptide is labelled for", optional=True),
    Variable("multiplet", ("ion",), "str", "the ion without its labels, as the cube names it", optional=True),
    Variable("charge", ("ion",), "int8", "charge"),
    Variable("mz", ("ion",), "float64", "monoisotopic m/z", "Th"),
    Variable("envelope", ("ion", "isotope"), "float32", "share of the ion in M, M+1, M+2 and M+3"),
    Variable("faims_volts", ("ion",), "float32", "FAIMS compensation voltage; NaN without FAIMS", "V"),
    _ION_SECONDS,
    Variable("reference_mobility", ("ion",), "float64", "ion mobility on the consensus scale"),
    Variable("n_runs_identified", ("ion",), "int32", "runs with an accepted PSM"),
    Variable("shared", ("ion",), "bool", "the peptide also occurs in another protein group"),
    made_by="iontrace.match_between_runs or open_evidence",
)

EVIDENCE = Schema(
    "evidence",
    Variable("run", ("run",), "str", "run name"),
    _ION,
    Variable("area", ("run", "ion"), "float32", "ion current of the whole envelope, integrated over seconds"),
    Variable("apex_rt_seconds", ("run", "ion"), "float32", "apex time in the run", "s"),
    Variable("start_rt_seconds", ("run", "ion"), "float32", "time of the first integrated scan", "s"),
    Variable("end_rt_seconds", ("run", "ion"), "float32", "time of the last integrated scan", "s"),
    Variable("mass_error_ppm", ("run", "ion"), "float32", "mass error left after calibration", "ppm"),
    Variable("envelope_cosine", ("run", "ion"), "float32", "cosine of isotope areas and envelope"),
    Variable("q_value", ("run", "ion"), "float32", "q-value of the transfer, or else of the best PSM"),
    Variable("origin", ("run", "ion"), "uint8", "source of the value, or why it is missing", codes=Origin),
    made_by="iontrace.match_between_runs or open_evidence",
)

#: An attribute of the features of runs without identifications, which are the ions of the cube too.
ARE_IONS = "are_ions"
FEATURES = Schema(
    "features",
    Variable("run", ("run",), "str", "run name"),
    Variable("mz", ("feature",), "float64", "calibrated monoisotopic m/z of the unidentified feature", "Th"),
    Variable("charge", ("feature",), "int8", "charge"),
    Variable("faims_volts", ("feature",), "float32", "FAIMS compensation voltage; NaN without FAIMS", "V"),
    Variable("reference_rt_seconds", ("feature",), "float64", _ION_SECONDS.meaning, "s"),
    Variable("area", ("run", "feature"), "float32", "as in the evidence"),
    Variable("q_value", ("run", "feature"), "float32", "q-value of the assignment"),
)

RUNS = Schema(
    "runs",
    Variable("run", ("run",), "str", "run name"),
    Variable("map_file", ("run",), "str", "the run's file in `maps/`"),
    Variable(
        "run_sample", ("run",), "str", "the sample or mixture that the run counts towards; empty for a library run"
    ),
    Variable("fraction", ("run",), "str", "fraction, from the design"),
    Variable("alignment", ("run",), "str", "kind of time warp: curve, line, shift, signal, reference or none"),
    Variable("n_psms", ("run",), "int32", "accepted PSMs"),
    Variable("n_identified", ("run",), "int32", "identified ions with a value"),
    Variable("n_transferred", ("run",), "int32", "transferred ions with a value"),
    Variable("peak_width_seconds", ("run",), "float64", "median peak width at half height", "s"),
    Variable("mass_offset_ppm", ("run",), "float64", "median mass error before calibration", "ppm"),
    Variable("tolerance_ppm", ("run",), "float64", "half-width of the m/z window", "ppm"),
    Variable("rt_spread_seconds", ("run",), "float64", "robust deviation of apexes from the warp", "s"),
    Variable("mobility_factor", ("run",), "float64", "the run's ion mobilities over the consensus"),
    Variable("fraction_log2_shift", ("run",), "float64", "added to log2 areas before fractions are summed"),
    Variable("warp_rt_seconds", ("run", "knot"), "float64", "knots of the time warp", "s"),
    Variable("warp_offset_seconds", ("run", "knot"), "float64", "consensus time less the run's, there", "s"),
    Variable("drift_rt_seconds", ("run", "knot"), "float64", "knots of the mass error over time", "s"),
    Variable("drift_ppm", ("run", "knot"), "float64", "mass error there", "ppm"),
    Variable("bias_mz", ("run", "knot"), "float64", "knots of the mass error over m/z", "Th"),
    Variable("bias_ppm", ("run", "knot"), "float64", "further mass error there", "ppm"),
    Variable(
        "score", ("score_bin",), "float64", "middle of a bin of transfer scores; the ends are open", optional=True
    ),
    Variable("n_targets", ("score_bin",), "float64", "targets there, over `n_scored_runs` runs", optional=True),
    Variable("n_accepted", ("score_bin",), "float64", "those of them that pass the transfer FDR", optional=True),
    Variable("n_decoys", ("score_bin",), "float64", "decoys there, weighted as in the FDR", optional=True),
)

CUBE = Schema(
    "cube",
    _SAMPLE,
    _ION,
    _ION_PROTEIN,
    Variable("intensity", ("sample", "ion"), "float32", "raw intensity; ions sorted by protein, then name"),
    replace(_ION_SECONDS, optional=True),
    Variable("shared", ("ion",), "bool", "the peptide also occurs in another protein group", optional=True),
    *DESIGN_VARIABLES,
    made_by="iontrace.make_cube, read_ions or open_cube",
)

TALLY = Schema(
    "tally",
    Variable("sample_n_values", ("sample",), "int64", "ions that have a value in the sample"),
    Variable("ion_has_value", ("ion",), "bool", "the ion has a value in some sample"),
)

NORMALIZATION = Schema(
    "normalization",
    Variable("log2_shift", ("sample",), "float64", "added to the sample's log2 intensities"),
    Variable("unaligned", ("sample",), "bool", "the sample overlaps no other, and is left unshifted"),
    Variable("log2_reference", ("ion",), "float64", "reference trace that samples are shifted to"),
    Variable("log2_drift", ("sample", "drift_knot"), "float32", "also added, at each ion's time", optional=True),
    Variable("drift_knot_seconds", ("drift_knot",), "float64", "consensus time of the knot", "s", optional=True),
    Variable("curve_log2_intensity", ("sample", "curve_knot"), "float32", "raw intensity at the knot", optional=True),
    Variable("curve_log2_shift", ("sample", "curve_knot"), "float32", "also added, at that intensity", optional=True),
)

PROTEINS = Schema(
    "proteins",
    _SAMPLE,
    Variable("protein", ("protein",), "str", "protein group"),
    Variable("intensity", ("sample", "protein"), "float32", "normalised protein intensity"),
    Variable("n_ions", ("sample", "protein"), "uint16", "used ions that have a value in the sample"),
    Variable("log2_error", ("sample", "protein"), "float32", "standard error, from `weighted`", optional=True),
    Variable("signal_to_noise", ("protein",), "float64", "from `farms`, given two peptides", optional=True),
    Variable(
        "sample_group", ("sample", "protein"), "uint16", "values are linked by ions only within a group", optional=True
    ),
    Variable("n_sample_groups", ("protein",), "int64", "groups of samples that share no used ion", optional=True),
    *DESIGN_VARIABLES,
)

PEPTIDES = Schema(
    "peptides",
    _SAMPLE,
    Variable("peptide", ("peptide",), "str", "ion name, less the charge"),
    Variable("protein", ("peptide",), "str", "protein group that the peptide counts towards"),
    Variable("intensity", ("sample", "peptide"), "float32", "sum of the normalised ions"),
)

_CALL = ("contrast", "protein")
COMPARISON = Schema(
    "comparison",
    Variable("contrast", ("contrast",), "str", "`B vs A`: B over A"),
    Variable("protein", ("protein",), "str", "protein group"),
    Variable("log2_fold_change", _CALL, "float64", "difference of the mean log2 intensities"),
    Variable("p_value", _CALL, "float64", "two-sided"),
    Variable("q_value", _CALL, "float64", "corrected within the contrast"),
    Variable("significant", _CALL, "bool", "passes every cut-off"),
    Variable("n_numerator", _CALL, "int32", "biological replicates of B with a measured value"),
    Variable("n_denominator", _CALL, "int32", "those of A"),
    Variable("n_imputed", _CALL, "int32", "further replicates of both, whose values were imputed"),
    Variable(
        "unlinked", _CALL, "bool", "no ion links the two conditions, so there is no ratio and no test", optional=True
    ),
)

ION_FIT = Schema(
    "ion_fit",
    _ION,
    Variable("ion_protein", ("ion",), "str", _ION_PROTEIN.meaning),
    Variable("ion_log2_shift", ("ion",), "float64", "lays the normalised log2 trace on its protein's"),
    Variable("ion_weight", ("ion",), "float64", "from `weighted` and `farms`; else 1 if used", optional=True),
    Variable("ion_sample_group", ("ion",), "uint16", "the `sample_group` of the samples that have it", optional=True),
    Variable("ion_status", ("ion",), "uint8", "whether the ion was used, or why not", codes=IonStatus),
)

PSMS = Schema(
    "PSMs",
    Variable("run", ("psm",), "str", "run name"),
    Variable("peptide", ("psm",), "str", LIBRARY["peptide"].meaning),
    Variable("proteins", ("psm",), "str", "the peptide's proteins, with `;` between them"),
    Variable("charge", ("psm",), "int64", "charge"),
    Variable("scan", ("psm",), "int64", "number of the fragment scan; -1 if the file has none"),
    Variable("rt_seconds", ("psm",), "float64", "time of the fragment scan", "s"),
    Variable("q_value", ("psm",), "float64", "q-value"),
    Variable("score", ("psm",), "float64", "the search engine's score, turned so that higher is better"),
    Variable("is_decoy", ("psm",), "bool", "the peptide is a decoy"),
    Variable("faims_volts", ("psm",), "float64", "FAIMS compensation voltage", "V"),
    Variable("mobility", ("psm",), "float64", "ion mobility of the precursor"),
    Variable("file", ("psm",), "str", "the file that the PSM was read from"),
    Variable("score_name", ("psm",), "str", "that file's name for the score"),
    Variable("file_has_decoys", ("psm",), "bool", "that file has decoys, accepted or not"),
    made_by="iontrace.read_psms",
)

PRECURSORS = Schema(
    "library with decoys",
    *LIBRARY,
    Variable("is_decoy", ("ion",), "bool", "the peptide is a decoy; those come last"),
    Variable("psm_rt_seconds", ("ion",), "float64", "median time of the ion's PSMs, over all runs", "s", optional=True),
    Variable("evidence", ("ion",), "float64", "score of the best PSM, or else its q-value, negated"),
    Variable(
        "n_psms_by_tier", ("ion", "tier"), "float32", "PSMs without decoys, by their rank in the run", optional=True
    ),
    Variable("n_errors_by_tier", ("ion", "tier"), "float32", "the errors that those expect", optional=True),
    made_by="iontrace.build_library",
)

_CALIBRATION = [
    RUNS[name]
    for name in (
        *("peak_width_seconds", "mass_offset_ppm", "tolerance_ppm"),
        *("drift_rt_seconds", "drift_ppm", "bias_mz", "bias_ppm"),
    )
]
#: What match between runs scores a peak by.
_PEAK_SHAPE = [
    *(
        replace(EVIDENCE[name], dims=("peak",), dtype="float64")
        for name in ("area", "mass_error_ppm", "envelope_cosine")
    ),
    Variable("width_seconds", ("peak",), "float64", "width at half height", "s"),
    Variable("lower_share", ("peak",), "float64", "signal one isotope below the monoisotope, as a share"),
    Variable("psm_lag_seconds", ("peak",), "float64", "time of the nearest PSM less that of the apex", "s"),
]
PEAKS = Schema(
    "peaks",
    Variable("peak_run", ("peak",), "str", "run name"),
    Variable("peak_ion", ("peak",), "str", "ion name"),
    Variable("precursor", ("peak",), "int64", "the ion's place in the library"),
    Variable("faims_volts", ("peak",), "float64", LIBRARY["faims_volts"].meaning, "V"),
    Variable("is_decoy", ("peak",), "bool", "the peptide is a decoy"),
    Variable("q_value", ("peak",), "float64", "q-value of the best PSM"),
    Variable("mz", ("peak",), "float64", "monoisotopic m/z, where this run shows it", "Th"),
    Variable("charge", ("peak",), "int64", "charge"),
    Variable("mobility", ("peak",), "float64", "ion mobility at the apex"),
    replace(EVIDENCE["origin"], dims=("peak",)),
    Variable("seconds", ("peak",), "float64", "apex time, or else the PSM's", "s"),
    Variable("apex_scan", ("peak",), "int64", "place of the apex among the voltage's scans; -1 without a peak"),
    Variable("is_anchor", ("peak",), "bool", "the peak is whole, so it aligns runs and can be a donor"),
    *(replace(EVIDENCE[f"{point}_rt_seconds"], dims=("peak",), dtype="float64") for point in ("apex", "start", "end")),
    *_PEAK_SHAPE,
    *(
        replace(metric, name=f"rival_{metric.name}", meaning=f"`{metric.name}` of a nearby other peak")
        for metric in _PEAK_SHAPE
    ),
    RUNS["run"],
    RUNS["n_psms"],
    Variable("has_mobility", ("run",), "bool", "the run has ion mobility"),
    Variable("n_voltages", ("run",), "int64", "FAIMS voltages of the run; 1 without FAIMS"),
    Variable("run_faims_volts", ("run", "voltage"), "float64", "those voltages", "V"),
    *_CALIBRATION,
    made_by="iontrace.measure_ions",
)

ALIGNED_RUNS = Schema(
    "aligned runs",
    RUNS["run"],
    Variable("sample", ("run",), "str", RUNS["run_sample"].meaning),
    *(replace(variable, dims=("run",)) for variable in DESIGN_VARIABLES[:3]),
    replace(RUNS["fraction"], optional=True),
    Variable("fraction_number", ("run",), "int64", "place of the run's fraction; negative for a library run"),
    *(RUNS[name] for name in ("alignment", "rt_spread_seconds", "warp_rt_seconds", "warp_offset_seconds")),
    Variable("local_spread_rt_seconds", ("run", "knot"), "float64", "knots of the spread over time", "s"),
    Variable("local_spread", ("run", "knot"), "float64", "deviation of apexes there, over the whole run's"),
    Variable("n_shared_peaks", ("run",), "int64", "peaks that the warp was fitted to"),
    Variable("log2_load", ("run",), "float64", "the run's areas over those of the richest runs"),
    RUNS["mobility_factor"],
    *_CALIBRATION,
    made_by="iontrace.align_runs",
)

#: DeMix-Q's unidentified features, beside the evidence and beside the cube.
MATCHED_FEATURES = Schema(
    "features of the evidence",
    *(replace(variable, name=f"feature_{variable.name}") for variable in FEATURES if variable.name != "run"),
)
CUBE_FEATURES = Schema(
    "features of the cube",
    Variable("feature_intensity", ("sample", "feature"), "float32", "raw intensity of an unidentified feature"),
    MATCHED_FEATURES["feature_reference_rt_seconds"],
)

#: Those that only the steps return.
STEP_SCHEMAS = (PSMS, PRECURSORS, PEAKS, ALIGNED_RUNS, MATCHED_FEATURES, CUBE_FEATURES)
#: Those that are stored.
SCHEMAS = (MAP, LIBRARY, EVIDENCE, FEATURES, RUNS, CUBE, TALLY, NORMALIZATION, PROTEINS, ION_FIT)
