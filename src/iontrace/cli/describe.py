"""Results and runs, put into words."""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from iontrace.errors import counted, listing, sized
from iontrace.notes import without
from iontrace.pipeline.engine.notes import written_file
from iontrace.store.layout import finished_store
from iontrace.store.summaries import stored_summary

if TYPE_CHECKING:
    import xarray as xr

_LABEL_WIDTH = 11
_MOST_ROWS = 30
#: The columns of the table of runs: heading, variable and format.
_RUN_COLUMNS = (
    ("PSMs", "n_psms", ",d"),
    ("identified", "n_identified", ",d"),
    ("transferred", "n_transferred", ",d"),
    ("error ppm", "mass_offset_ppm", "+.1f"),
    ("window ppm", "tolerance_ppm", ".1f"),
    ("peak s", "peak_width_seconds", ".1f"),
    ("warp", "alignment", "s"),
    ("spread s", "rt_spread_seconds", ".1f"),
)


def print_sections(sections: Mapping[str, Sequence[str]]) -> None:
    for label, lines in sections.items():
        for position, line in enumerate(lines):
            print(f"{'' if position else label:<{_LABEL_WIDTH}}{line}", flush=True)


def print_summary(folder: Path, seconds: float | None = None) -> None:
    _, record = finished_store(folder)
    summary = stored_summary(record)
    file_names = [line.facts["file_name"] for line in summary["written"] if written_file.matches(line)]
    nothing = "nothing, unless a warning below says so" if summary["warnings"] else "nothing"
    print_sections(
        {
            "Read": summary["read"],
            "Left out": summary["left_out"] or [nothing],
            "Found": summary["found"],
            "Written": [f"{folder}: {', '.join(file_names)}", *without(summary["written"], written_file)],
            "Work": summary["work"],
            "Backend": [f"{record['backend']}: {record['backend_reason']}"],
            "Time": [] if seconds is None else [f"{seconds:.1f} s"],
            "Warning": summary["warnings"],
        }
    )


def print_result(folder: Path) -> None:
    from iontrace.schema import RUNS, SCHEMAS
    from iontrace.store.results import open_datasets

    _, record = finished_store(folder)
    schemas = [schema for schema in SCHEMAS if schema.name in record["datasets"]]
    datasets = dict(zip(record["datasets"], open_datasets(folder, *schemas), strict=True))
    settings = [f"{name}={_short(name, value)}" for name, value in record["settings"].items() if value is not None]
    print_sections(
        {
            "Result": [
                f"of `iontrace {record['command']}`, version {record['versions']['iontrace']}; "
                f"store format {record['format_version']}"
            ],
            "Settings": [", ".join(settings[at : at + 5]) for at in range(0, len(settings), 5)],
        }
    )
    print_summary(folder)

    cube = datasets["cube"]
    shifts = datasets["normalization"]["log2_shift"].values
    samples = {"sample": list(cube["sample"].values)}
    if "condition" in cube.coords:
        samples["condition"] = list(cube["condition"].values)
    samples["ions"] = _formatted(datasets["tally"]["sample_n_values"].values, ",d")
    print_table(samples | {"factor": _formatted(2**shifts, ".3f")})
    if RUNS.name in datasets:
        runs = datasets[RUNS.name]
        columns = {heading: _formatted(runs[name].values, style) for heading, name, style in _RUN_COLUMNS}
        print_table({"run": list(runs["run"].values)} | columns)


def print_plan(plan: "xr.Dataset") -> None:
    worker = "worker" if plan.attrs["in_processes"] else "thread"
    print_sections(
        {
            "Plan": [
                plan.attrs["input"],
                f"{counted(plan.attrs['workers'], worker)} within {sized(plan.attrs['memory_bytes'])}; "
                f"{sized(plan.attrs['free_bytes'])} of disk is free",
                "Bytes are estimates, for a job that starts from nothing. Nothing was written.",
            ]
        }
    )
    tasks, memory, disk, files = (
        plan[name].values.tolist() for name in ("tasks", "memory_bytes", "disk_bytes", "files")
    )
    print_table(
        {
            "stage": [*plan["stage"].values.tolist(), "in all"],
            "tasks": [f"{count:,}" for count in (*tasks, sum(tasks))],
            "memory": [sized(size) for size in (*memory, max(memory))],
            "disk": [sized(size) for size in (*disk, sum(disk))],
            "files": [f"{count:,}" for count in (*files, sum(files))],
        }
    )
    if max(memory) > plan.attrs["memory_bytes"]:
        print_sections(
            {"Warning": [f"The job may take {sized(max(memory))}, which is over the budget. Raise --memory."]}
        )


def print_map(lcms: "xr.Dataset") -> None:
    from iontrace.signal.maps import scan_counts, warning_of_turns, what_was_done, what_was_set_aside

    seconds = lcms["rt_seconds"].values
    mz = lcms["mz"].values
    n_scans = lcms.sizes["scan"]
    ms1 = [f"{counted(n_scans, 'scan')} from {seconds[0]:,.1f} to {seconds[-1]:,.1f} s"]
    if mz.size:
        ms1.append(
            f"{counted(mz.size, 'peak')} from m/z {mz.min():.2f} to {mz.max():.2f}; {mz.size / n_scans:,.0f} a scan"
        )
    ms1 += what_was_done(scan_counts(lcms))
    if volts := sorted({volt for volt in lcms["faims_volts"].values.tolist() if volt == volt}):
        ms1.append(f"FAIMS at {', '.join(f'{volt:g}' for volt in volts)} V")
    ms2 = [counted(lcms.sizes["ms2_scan"], "scan")]
    set_aside = what_was_set_aside(scan_counts(lcms))
    warnings = warning_of_turns(scan_counts(lcms))
    print_sections({"Run": [lcms.attrs["run"]], "MS1": ms1, "MS2": ms2, "Set aside": set_aside, "Warning": warnings})


def _short(name: str, value: object) -> object:
    if isinstance(value, list):
        return counted(len(value), "protein") if name == "housekeeping" else listing(value, 9)
    return value


def _formatted(values: Any, style: str) -> list[str]:
    return [format(value, style) if value == value else "-" for value in values.tolist()]


def print_table(columns: dict[str, list[str]]) -> None:
    n_rows = len(next(iter(columns.values())))
    cells = [[heading, *values[:_MOST_ROWS]] for heading, values in columns.items()]
    widths = [max(map(len, column)) for column in cells]
    print()
    for first, *others in zip(*cells, strict=True):
        print(
            first.ljust(widths[0]),
            *(cell.rjust(width) for cell, width in zip(others, widths[1:], strict=True)),
            sep="  ",
        )
    if n_rows > _MOST_ROWS:
        print(f"and {n_rows - _MOST_ROWS:,} more")
    sys.stdout.flush()
