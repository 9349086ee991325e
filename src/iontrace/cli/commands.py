"""One function per command. Each imports what it needs, and prints."""

import shlex
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import iontrace
from iontrace.cli import describe, directlfq
from iontrace.cli.export import main as export  # noqa: F401
from iontrace.cli.report import main as report  # noqa: F401
from iontrace.errors import counted, listing
from iontrace.paths import local_path
from iontrace.settings import SimulationSettings
from iontrace.store.layout import STORE, finished_store, read_record


def run(**options: Any) -> None:
    _job(iontrace.run, options, options["out"])


def lfq(beside: str | None = None, **options: Any) -> None:
    """``beside`` starts the names of directLFQ's tables."""
    if beside:
        directlfq.check_tables(local_path(beside), local_path(options["out"]))
    _job(iontrace.lfq, options, options["out"])
    if beside and not options.get("dry_run"):
        describe.print_sections(directlfq.write_tables(local_path(beside), local_path(options["out"])))


def add(**options: Any) -> None:
    _job(iontrace.add, options | {"new": options.get("new") or None}, options["result"])


def compare(**options: Any) -> None:
    calls = iontrace.compare(**options, progress=True).attrs
    statistic = "p" if calls["correction"] == "none" else "q"
    cuts = f"{statistic} ≤ {calls['alpha']:g}"
    if calls["min_fold"] > 1:
        cuts += f", at least {calls['min_fold']:g}-fold"
    if calls["min_signal_to_noise"]:
        cuts += f", signal-to-noise above {calls['min_signal_to_noise']:g}"
    correction = f"the experimental null of {calls['null']}" if "null" in calls else calls["correction"]
    describe.print_sections(
        {
            "Read": [f"{options['source']}: {line}" for line in calls["read"]],
            "Preset": [calls["preset"]] if "preset" in calls else [],
            "Test": [f"{calls['test']}; correction: {correction}; imputation: {calls['impute']}; a call has {cuts}"],
            "Left out": calls["left_out"],
            "Found": calls["found"],
            "Written": [options["out"]],
            "Warning": calls["warnings"],
        }
    )


def split_chimeras(**options: Any) -> None:
    started = time.perf_counter()
    split = iontrace.split_chimeras(**options, progress=True)
    account = split.attrs
    files = [Path(file) for file in split["file"].values]
    written = f"{files[0].parent}: {listing((file.name for file in files), 3)}" if len(files) > 1 else str(files[0])
    describe.print_sections(
        {
            "Read": account["read"],
            "Left out": account["left_out"] or ["nothing"],
            "Found": account["found"],
            "Written": [written],
            "Work": [f"reused: {counted(account['n_reused'], 'file')}"] if account["n_reused"] else [],
            "Time": [f"{time.perf_counter() - started:.1f} s"],
            "Next": ["search these spectra, then give `iontrace run` the original runs and the PSMs"],
            "Warning": account["warnings"],
        }
    )


def info(path: Path) -> None:
    from iontrace.io.run_files import is_run_folder

    if path.is_dir() and ((path / STORE).exists() or not is_run_folder(path)):
        describe.print_result(path)
    else:
        describe.print_map(iontrace.read_map(path))


def plot(out: Path, **options: Any) -> None:
    from iontrace.store.output import unwritable

    if out.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise iontrace.InputError(f"{out}: the kind of picture is unknown. End the name with .png, .pdf or .svg.")
    figure = iontrace.plot_xics(**options)
    try:
        with local_path(out).open("xb") as stream:
            figure.savefig(stream, format=out.suffix[1:].lower(), dpi=150)
    except OSError as error:
        raise unwritable(out, error) from None
    describe.print_sections({"Written": [str(out)]})


def simulate(out: Path, **options: Any) -> None:
    from iontrace.simulate.cohort import simulate_cohort

    cohort = simulate_cohort(out, SimulationSettings(**options), progress=True)
    flags = ""
    if options.get("library_runs"):
        flags += f" --library-runs {out}/runs/library*"
    if "labels" in options:
        flags += f" --labels {options['labels']}"
    describe.print_sections(
        {
            "Simulated": [cohort.description],
            "Written": [f"{out}: runs/, proteins.fasta, psms.tsv, design.tsv, truth_ions.tsv, truth_proteins.tsv"],
            "Next": [f"iontrace run {out}/runs{flags} --ids {out}/psms.tsv --design {out}/design.tsv --out result"],
        }
    )


def demo(out: Path) -> None:
    from iontrace.simulate.accuracy import compare_with_truth
    from iontrace.simulate.cohort import MARKER, simulate_cohort
    from iontrace.store.output import require_empty

    data = out / "data"
    result = out / "result"
    if (data / MARKER).exists():
        describe.print_sections({"Simulated": [f"earlier, in {data}"]})
    else:
        require_empty(out)
        describe.print_sections({"Simulated": [simulate_cohort(data, SimulationSettings(), progress=True).description]})
    given = {"runs": data / "runs", "ids": data / "psms.tsv", "design": data / "design.tsv", "out": result}
    _job(iontrace.run, given, result, is_last=False)
    accuracy = compare_with_truth(data, iontrace.open_evidence(result), iontrace.open_proteins(result))
    describe.print_sections({"Truth": accuracy.lines(), "Report": [str(iontrace.write_report(result))]})


def doctor(json: Path | None = None) -> int:
    from iontrace.cli.doctor import examine

    return 0 if examine(json) else 1


def _job(function: Callable[..., Any], options: dict[str, Any], out: str | Path, is_last: bool = True) -> None:
    from iontrace.io.files import read_lines

    started = time.perf_counter()
    folder = local_path(out)
    before = read_record(folder / STORE)
    if "housekeeping" in options:
        options["housekeeping"] = read_lines(options["housekeeping"])
    outcome = function(**options, progress=True)
    if options.get("dry_run"):
        describe.print_plan(outcome)
        if outcome.attrs["shortage"]:
            raise iontrace.InputError(outcome.attrs["shortage"])
    elif finished_store(folder)[1] != before or function is not iontrace.add:
        describe.print_summary(folder, seconds=time.perf_counter() - started)
        if is_last:
            describe.print_sections({"Next": [f"iontrace report {shlex.quote(str(folder))}"]})
