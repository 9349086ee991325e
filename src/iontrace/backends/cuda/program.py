"""The CUDA program: its text, its compiler options, and each kernel's declared signature."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

#: Joined as text, because CuPy's cache would not notice a change to an included file.
SOURCE_FILES = (
    *("teams.cuh", "median.cuh", "logarithm.cu", "shift.cu", "link.cu", "groups.cu", "effects.cu"),
    *("xics.cu", "peaks.cu", "candidates.cu"),
)
#: Fused multiply-adds would round differently from the CPU, and so could move a peak's border.
OPTIONS = ("--std=c++17", "--fmad=false")

#: These repeat constants of the sources, and a test holds them equal.
WARP = 32
BLOCK = 256
REGISTER_GROUP = 16
SHARED_GROUP = 128
PER_PAIR, PER_TRACE, PER_GROUP = 2, 2, 5
MERGED_INTO, IS_UNSURE = 1, 4
MZ_BINS, DROPPED_BITS, LOWEST_MZ_BITS = 8192, 13, 0x42800000
PEAK_COLUMNS, CANDIDATE_COLUMNS = 7, 5

_DTYPES: dict[str, type[np.number]] = {"float": np.float32, "double": np.float64, "int": np.int32, "i64": np.int64}


class Parameter(NamedTuple):
    name: str
    c_type: str

    @property
    def is_array(self) -> bool:
        return self.c_type.endswith("*")

    @property
    def dtype(self) -> type[np.number]:
        return _DTYPES[self.c_type.removeprefix("const ").removesuffix("*")]


class Kernel(NamedTuple):
    parameters: tuple[Parameter, ...]
    #: The threads that work on one item.
    team: int


#: The kinds of a kernel, each with its team and with the type that is written ``Real`` below.
_Kinds = dict[str, tuple[int, str]]
_TEAMS: _Kinds = {"by_warp": (WARP, "double"), "by_block": (BLOCK, "double")}
_TEAMS_OF_TRACES = _TEAMS | {"coarse": (BLOCK, "float")}


def _precisions(team: int) -> _Kinds:
    return {"exact": (team, "double"), "coarse": (team, "float")}


def _declare(name: str, kinds: int | _Kinds, *parameters: str) -> dict[str, Kernel]:
    """``kinds`` is just the team for a kernel that has only one."""

    def parsed(real: str) -> tuple[Parameter, ...]:
        written = ",".join(parameters).replace("Real", real).split(",")
        return tuple(Parameter(*reversed(each.strip().rsplit(" ", 1))) for each in written)

    if isinstance(kinds, int):
        return {name: Kernel(parsed(""), kinds)}
    return {f"{name}_{kind}": Kernel(parsed(real), team) for kind, (team, real) in kinds.items()}


_LOGARITHM = "const float* intensity, const Real* shift, const Real* origins, i64 n_traces, i64 length, Real* traces"
_GROUPED = "const Real* traces, const i64* rows, const i64* offsets"
_PAIRED = f"{_GROUPED}, const i64* squares, i64 n_groups, i64 length"
_MEDIANS = (
    f"{_GROUPED}, const Real* shifts, const double* levels, const i64* groups, i64 n_groups, i64 length,"
    "double* medians, int* counts"
)
_INDEX = (
    "const float* peak_mz, const float* peak_intensity, const float* peak_mobility, const int* peak_scan,"
    "const i64* bin_offsets"
)
_RULE = "const double* smoothing, i64 n_taps, i64 max_points, double valley, double cutoff, double excess"

KERNELS = {
    **_declare(
        "find_origins",
        WARP,
        "const float* intensity, const float* shift, i64 n_traces, i64 length, i64 trace_stride, i64 position_stride",
        "float* origins",
    ),
    **_declare("log2_rows", _precisions(1), _LOGARITHM),
    **_declare("log2_columns", _precisions(BLOCK), _LOGARITHM),
    **_declare("sum_traces", _TEAMS_OF_TRACES, "const Real* traces, i64 n_traces, i64 length, double* sums"),
    **_declare(
        "shift",
        _TEAMS_OF_TRACES,
        "const Real* traces, const i64* rows, const double* references, const i64* groups, i64 n_rows, i64 length",
        "double* shifts",
    ),
    **_declare(
        "shift_by_ratios", BLOCK, "const float* intensity, const float* inverse, i64 n_rows, i64 length, double* shifts"
    ),
    **_declare("compare_all", _TEAMS_OF_TRACES, _PAIRED, "double zero, double error, double* pairs"),
    **_declare(
        "start_links",
        WARP,
        "const i64* offsets, const i64* squares, i64 n_groups, const double* all_pairs",
        "int* all_tallies, int* merges, double* all_shifts",
    ),
    **_declare(
        "choose_merges",
        _TEAMS_OF_TRACES,
        _PAIRED,
        "const Real* merged, double* pairs, int* tallies, int* merges, double* distances, double* shifts",
    ),
    **_declare(
        "merge_traces",
        _TEAMS_OF_TRACES,
        _GROUPED,
        "i64 n_groups, i64 length, i64 n_parts, const int* merges, const double* distances, Real* merged",
    ),
    **_declare(
        "compare_merged",
        _TEAMS_OF_TRACES,
        _PAIRED,
        "double zero, double error, const Real* merged, const int* tallies, const int* merges, double* pairs",
    ),
    **_declare("medians_in_registers", _precisions(1), _MEDIANS),
    **_declare("medians_in_shared", _precisions(BLOCK), _MEDIANS),
    **_declare("medians_by_selection", _precisions(WARP), _MEDIANS),
    **_declare(
        "count_in_groups",
        1,
        "const double* traces, const i64* rows, const i64* offsets, i64 n_groups, i64 length, int* counts",
    ),
    **_declare(
        "prepare_ions",
        _TEAMS,
        "const double* log2, const float* precisions, i64 n_precisions, double first_log2, double step_log2",
        "i64 learns, i64 n_ions, i64 length, double* ions, float* cells",
    ),
    **_declare("round_ions", 1, "const double* ions, i64 n_ions, float* rounded"),
    **_declare(
        "fit_sample_effects",
        1,
        "const float* cells, const float* rounded, const i64* offsets, const float* halves, double gap_slope",
        "i64 n_proteins, i64 length, float* samples",
    ),
    **_declare(
        "fit_ion_effects",
        _TEAMS,
        "const float* samples, const i64* offsets, i64 learns, i64 n_proteins, i64 length, double* ions, float* cells",
    ),
    **_declare(
        "extract_xics",
        WARP,
        _INDEX,
        "const double* mz, const double* half_width, const double* mobility, const i64* first_scan, const i64* n_scans",
        "i64 n_targets, i64 n_isotopes, i64 n_points, i64 with_moment, i64 with_mobility",
        "float* intensity, float* moment",
    ),
    **_declare(
        "measure_peaks",
        WARP,
        "const float* intensity, const float* moment, const i64* first_scan, const i64* n_scans",
        "const double* rt_seconds, const double* scan_seconds, const double* envelope",
        "const double* expected_seconds, const double* reach_seconds",
        _RULE,
        "i64 n_targets, i64 n_isotopes, i64 n_points, double* work, double* peaks",
    ),
    **_declare(
        "follow_peaks",
        WARP,
        _INDEX,
        "const double* rt_seconds, const double* scan_seconds, i64 n_run_scans",
        "const double* mz, const double* mobility, const double* envelope, const double* seconds",
        "const double* window_seconds, const double* places",
        "i64 n_targets, i64 n_isotopes, i64 n_places, i64 with_mobility, double relative_width, double reach_seconds",
        _RULE,
        "i64 narrow, i64 wide, i64 slack, i64 most_extent, float* xics, double* work, double* peaks",
    ),
    **_declare(
        "mark_candidates",
        1,
        "const double* peaks, const double* seconds, const double* window_seconds",
        "i64 n_targets, i64 n_isotopes, i64 n_places, int* is_candidate",
    ),
    **_declare(
        "describe_candidates",
        WARP,
        _INDEX,
        "i64 n_run_scans, const double* peaks, const i64* starts, const double* pair_mz, const double* mobility",
        "i64 n_candidates, i64 n_isotopes, i64 n_places, i64 with_mobility, double relative_width, i64 half",
        "float* xics, double* candidates",
    ),
}


@cache
def source() -> str:
    """The whole program. The files are beside this module in a wheel, and in ``kernels/`` in a checkout."""
    here = Path(__file__).parent
    folder = here / "sources" if (here / "sources").is_dir() else here.parents[3] / "kernels"
    return "".join(f'#line 1 "{name}"\n{(folder / name).read_text(encoding="utf-8")}' for name in SOURCE_FILES)
