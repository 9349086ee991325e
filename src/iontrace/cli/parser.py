"""Commands and their options. An option that is not given takes the library's default."""

from argparse import SUPPRESS, ArgumentParser
from pathlib import Path
from typing import NoReturn, get_args

from iontrace import __version__
from iontrace.cli import directlfq, export, report
from iontrace.cli.declared_options import add_settings
from iontrace.declared import declarations
from iontrace.io.run_formats import format_names
from iontrace.resources import BackendName
from iontrace.search_settings import SearchSettings
from iontrace.settings import (
    DEFAULT_RUN_NORMALIZATION,
    CompareSettings,
    Preset,
    QuantSettings,
    RunSettings,
    SimulationSettings,
    SplitSettings,
    TableSettings,
)

_SKIP = "go on without the runs and identifications that cannot be read"
_RUNS = f"{format_names()}: files, folders, globs or @list.txt"
_SCHEDULER = "of a Dask scheduler, or its scheduler file; its workers do the work"
_PRESET = "a paper's workflow; other options override it"


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"iontrace: error: {message}. See `{self.prog} --help`.\n")


def build_parser() -> ArgumentParser:
    # An abbreviation that works today could become ambiguous with the next new option.
    parser = _Parser(prog="iontrace", description="Label-free MS1 proteomics.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"iontrace {__version__}")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")

    def command(name: str, purpose: str, usage: str | None = None) -> ArgumentParser:
        description = f"{purpose[0].upper()}{purpose[1:]}."
        return commands.add_parser(
            name,
            help=purpose,
            description=description,
            usage=usage,
            argument_default=SUPPRESS,
            allow_abbrev=False,
        )

    run = command(
        "run",
        "quantify LC-MS runs, from a FASTA or from their identifications",
        "%(prog)s RUN... (--fasta FILE | --ids FILE...) --out DIR [options]",
    )
    _add_run_options(run)
    _add_job_options(run, DEFAULT_RUN_NORMALIZATION)

    lfq = command("lfq", "quantify an ion table, or a result's cube", "%(prog)s TABLE|DIR --out DIR [options]")
    lfq.add_argument("source", metavar="TABLE|DIR", help="as DIA-NN, MaxQuant or another tool wrote it; or a result")
    lfq.add_argument("--fasta", metavar="FILE", help="the proteins' sequences, for --method ibaq")
    add_settings(lfq, TableSettings)
    _add_job_options(lfq, f"{QuantSettings.normalize} for a table, and a result's own")
    for declared in declarations(QuantSettings):
        if declared.name in ("linked_samples", "linked_ions"):
            lfq.add_argument(
                declared.flag, type=int, metavar="N", help=f"{declared.meaning} (default: {declared.default})"
            )
    directlfq.add_options(lfq)

    add = command(
        "add",
        "add runs, or a table's samples, to a result, and leave its values as they are",
        "%(prog)s DIR [RUN... [--ids FILE...] | TABLE] [--refit] [options]",
    )
    add.add_argument("result", metavar="DIR", help="a result of run or lfq, whose settings are used")
    add.add_argument("new", nargs="*", metavar="RUN|TABLE", help="runs that the result has already are passed over")
    add.add_argument(
        "--ids",
        nargs="+",
        action="extend",
        metavar="FILE",
        help="the identifications of the new runs; without them, a result that searched does so",
    )
    add.add_argument("--design", metavar="FILE", help="for the new runs or samples")
    add.add_argument("--refit", action="store_true", help="compute the whole cohort anew, from the store alone")
    add.add_argument("--skip-bad-runs", action="store_true", help=_SKIP)
    _add_resource_options(add)

    _add_compare_options(
        command("compare", "test which proteins differ between conditions", "%(prog)s DIR|TABLE --out FILE [options]")
    )

    _add_split_options(
        command(
            "split-chimeras",
            "write a spectrum for each peptide in a fragment scan, for a search engine",
            "%(prog)s RUN... [--out DIR|FILE.mgf|FILE.mzML] [options]",
        )
    )

    export.add_options(command("export", "write a result's tables in a form that other tools read"))
    report.add_options(command("report", "write a result's quality control and calls as one HTML file"))

    info = command("info", "describe a result, or a run")
    info.add_argument("path", type=Path, metavar="DIR|RUN")

    plot = command("plot", "draw an ion's chromatograms across the runs of a result")
    plot.add_argument("result", metavar="DIR")
    plot.add_argument("ion", metavar="ION", help="as in ions.tsv, such as PEPTIDEK/2")
    plot.add_argument("--out", type=Path, required=True, metavar="FILE", help="a new PNG, PDF or SVG file")
    plot.add_argument(
        "--runs", nargs="+", action="extend", metavar="NAME", help="default: all, or an even choice of many"
    )

    _add_simulation_options(
        command("simulate", "write a simulated cohort: runs, a FASTA, PSMs, a design and the truth")
    )

    doctor = command("doctor", "show versions and devices, check every kernel against NumPy, and time a GPU")
    doctor.add_argument("--json", type=Path, metavar="FILE", help="also write the findings there, for a bug report")

    demo = command("demo", "simulate a small cohort, run it, and compare the result with the truth")
    demo.add_argument("--out", type=Path, default=Path("iontrace-demo"), metavar="DIR", help="default: %(default)s")

    for name in ("run", "lfq", "add", "compare", "split-chimeras"):
        commands.choices[name].add_argument(
            "--config", type=Path, metavar="FILE", help="options in TOML; those given here override them"
        )
    return parser


def _add_run_options(parser: ArgumentParser) -> None:
    parser.add_argument("runs", nargs="+", metavar="RUN", help=_RUNS)
    parser.add_argument(
        "--ids",
        nargs="+",
        action="extend",
        metavar="FILE",
        help="what a search engine wrote, given as the runs are",
    )
    parser.add_argument("--skip-bad-runs", action="store_true", help=_SKIP)
    parser.add_argument(
        "--fasta", metavar="FILE", help="the proteins to search; with --ids, each peptide's proteins are found here"
    )
    parser.add_argument(
        "--library-runs",
        nargs="+",
        action="extend",
        metavar="RUN",
        help="runs that donate their identifications, but are no samples",
    )
    add_settings(parser, RunSettings)
    add_settings(parser, SearchSettings)


def _add_job_options(parser: ArgumentParser, normalization: str) -> None:
    parser.add_argument(
        "--out", required=True, metavar="DIR", help="a new or empty folder, or a job to resume or replace"
    )
    parser.add_argument(
        "--design", metavar="FILE", help="a table of run or sample, condition, and perhaps fraction and channel"
    )
    parser.add_argument(
        "--housekeeping", type=Path, metavar="FILE", help="normalise on these proteins only, one to a line"
    )
    add_settings(parser, QuantSettings, {"normalize": normalization})
    _add_resource_options(parser)


def _add_compare_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("source", metavar="DIR|TABLE", help="a result; or a table of protein and a column per sample")
    add("--out", required=True, metavar="FILE", help="gets a row per protein and contrast")
    add("--design", metavar="FILE", help="sample, condition, and perhaps replicate and batch (default: the result's)")
    add("--exclude", nargs="+", action="extend", metavar="SAMPLE", help="leave these out, such as outliers")
    add("--preset", choices=get_args(Preset), help=f"{_PRESET} (default: the result's)")
    add_settings(parser, CompareSettings)
    add("--workers", type=int, metavar="N", help="threads (default: one per core)")


def _add_split_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("runs", nargs="+", metavar="RUN", help=_RUNS)
    add("--out", metavar="DIR|FILE", help="a folder, or one run's .mgf or .mzML file (default: the folder split)")
    add("--format", metavar="mgf|mzML", help="of the files in a folder (default: mgf)")
    add("--workers", type=int, metavar="N", help="threads, each with a run (default: one per core)")
    add("--scheduler", metavar="ADDRESS", help=_SCHEDULER)
    add_settings(parser, SplitSettings)


def _add_resource_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("resources").add_argument
    add("--backend", choices=get_args(BackendName), help="default: auto, which is cuda if it checks out, else numba")
    add("--workers", type=int, metavar="N", help="threads, or processes for a large job (default: one per core)")
    add("--memory", metavar="SIZE", help="the most that the job should take (default: 1GB a worker, at least 2GB)")
    add("--scheduler", metavar="ADDRESS", help=_SCHEDULER)
    add("--dry-run", action="store_true", help="print the tasks, memory, disk and files, and change nothing")


def _add_simulation_options(parser: ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="a new or empty folder")
    add_settings(parser, SimulationSettings)
