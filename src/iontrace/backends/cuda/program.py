"""The CUDA program: its text, its compiler options, and each kernel's declared signature."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

#: Joined as text, because CuPy's cache would not notice a change to an included file.
SOURCE_FILES = ("teams.cuh", "median.cuh", "logarithm.cu", "shift.cu", "link.cu", "groups.cu", "xics.cu", "peaks.cu")
#: Fused multiply-adds would round differently from the CPU, and so could move a peak's border.
OPTIONS = ("--std=c++17", "--fmad=false")

#: These repeat constants of the sources, and a test holds them equal.
WARP = 32
BLOCK = 256
REGISTER_GROUP = 16
SHARED_GROUP = 128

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


def _declare(parameters: str, **teams: int) -> dict[str, Kernel]:
    parsed = tuple(Parameter(*reversed(each.strip().rsplit(" ", 1))) for each in parameters.split(","))
    return {name: Kernel(parsed, team) for name, team in teams.items()}


_GROUPED = "const double* traces, const i64* rows, const i64* offsets"
_PAIRS = f"{_GROUPED}, const i64* squares, i64 n_groups, i64 length, double zero, double* variances"

KERNELS = {
    **_declare(
        "const float* intensity, const double* shift, i64 n_traces, i64 length, double* traces",
        log2_rows=1,
        log2_columns=BLOCK,
    ),
    **_declare(
        "const double* traces, i64 n_traces, i64 length, double* sums",
        sum_traces_by_warp=WARP,
        sum_traces_by_block=BLOCK,
    ),
    **_declare(
        "const double* traces, const i64* rows, const double* references, const i64* groups, i64 n_rows, i64 length,"
        "double* shifts",
        shift_by_warp=WARP,
        shift_by_block=BLOCK,
    ),
    **_declare(_PAIRS, variances_by_warp=WARP, variances_by_block=BLOCK),
    **_declare(f"{_PAIRS}, double* merged, int* tallies, double* shifts", link_by_warp=WARP, link_by_block=BLOCK),
    **_declare(
        f"{_GROUPED}, const double* shifts, const i64* groups, i64 n_groups, i64 length, double* medians, int* counts",
        medians_in_registers=1,
        medians_in_shared=BLOCK,
        medians_by_selection=WARP,
    ),
    **_declare(
        "const float* peak_mz, const float* peak_intensity, const i64* scan_offsets, const float* peak_mobility,"
        "const double* mz, const double* half_width, const double* mobility, const i64* first_scan,"
        "const i64* n_scans, i64 n_targets, i64 n_isotopes, i64 n_points, i64 with_moment, i64 with_mobility,"
        "float* intensity, float* moment",
        extract_xics=1,
    ),
    **_declare(
        "const float* intensity, const float* moment, const i64* first_scan, const i64* n_scans,"
        "const double* rt_seconds, const double* scan_seconds, const double* envelope, const i64* strongest,"
        "const double* expected_seconds, const double* reach_seconds, const double* smoothing, i64 n_targets,"
        "i64 n_isotopes, i64 n_points, i64 n_taps, i64 max_points, double valley, double cutoff, double excess,"
        "double* work, i64* scans, double* measures, double* isotope_areas",
        measure_peaks=WARP,
    ),
}


@cache
def source() -> str:
    """The whole program. The files are beside this module in a wheel, and in ``kernels/`` in a checkout."""
    here = Path(__file__).parent
    folder = here / "sources" if (here / "sources").is_dir() else here.parents[3] / "kernels"
    return "".join(f'#line 1 "{name}"\n{(folder / name).read_text(encoding="utf-8")}' for name in SOURCE_FILES)
