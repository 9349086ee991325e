"""Commands and their options. An option that is not given takes the library's default."""

from argparse import SUPPRESS, ArgumentParser
from pathlib import Path
from typing import NoReturn, get_args

from iontrace import __version__
from iontrace.cli import directlfq, export, report
from iontrace.labels import LABELS
from iontrace.settings import (
    DEFAULT_MAX_CHANNEL_Q,
    DEFAULT_RUN_NORMALIZATION,
    Alignment,
    BackendName,
    CompareSettings,
    Correction,
    Estimator,
    Grouping,
    Imputation,
    Normalization,
    Preset,
    Quantity,
    QuantSettings,
    RunSettings,
    SimulationSettings,
    SplitSettings,
    TableSettings,
    Test,
    Transfer,
)

_SKIP = "go on without the runs and identifications that cannot be read"
_RUNS = "mzML or mzXML: files, folders, globs or @list.txt"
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
        "quantify LC-MS runs from their identifications",
        "%(prog)s RUN... --ids FILE... --out DIR [options]",
    )
    _add_run_options(run)
    _add_job_options(run, DEFAULT_RUN_NORMALIZATION)

    lfq = command("lfq", "quantify an ion table, or a result's cube", "%(prog)s TABLE|DIR --out DIR [options]")
    lfq.add_argument("source", metavar="TABLE|DIR", help="as DIA-NN, MaxQuant or another tool wrote it; or a result")
    lfq.add_argument("--fasta", metavar="FILE", help="the proteins' sequences, for --method ibaq")
    _add_table_options(lfq)
    _add_job_options(lfq, f"{QuantSettings.normalize} for a table, and a result's own")
    for kind in ("samples", "ions"):
        meaning = f"{kind} that directLFQ links pair by pair (default: {getattr(QuantSettings, f'linked_{kind}')})"
        lfq.add_argument(f"--linked-{kind}", type=int, metavar="N", help=meaning)
    directlfq.add_options(lfq)

    add = command(
        "add",
        "add runs, or a table's samples, to a result, and leave its values as they are",
        "%(prog)s DIR [RUN... --ids FILE... | TABLE] [--refit] [options]",
    )
    add.add_argument("result", metavar="DIR", help="a result of run or lfq, whose settings are used")
    add.add_argument("new", nargs="*", metavar="RUN|TABLE", help="runs that the result has already are passed over")
    add.add_argument("--ids", nargs="+", action="extend", metavar="FILE", help="the identifications of the new runs")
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

    info = command("info", "describe a result, or an mzML or mzXML file")
    info.add_argument("path", type=Path, metavar="DIR|RUN")

    plot = command("plot", "draw an ion's chromatograms across the runs of a result")
    plot.add_argument("result", metavar="DIR")
    plot.add_argument("ion", metavar="ION", help="as in ions.tsv, such as PEPTIDEK/2")
    plot.add_argument("--out", type=Path, required=True, metavar="FILE", help="a new PNG, PDF or SVG file")
    plot.add_argument(
        "--runs", nargs="+", action="extend", metavar="NAME", help="default: all, or an even choice of many"
    )

    _add_simulation_options(command("simulate", "write a simulated cohort: mzML, PSMs, a design and the truth"))

    command("doctor", "show versions and devices, and check every kernel against NumPy")

    demo = command("demo", "simulate a small cohort, run it, and compare the result with the truth")
    demo.add_argument("--out", type=Path, default=Path("iontrace-demo"), metavar="DIR", help="default: %(default)s")

    for name in ("run", "lfq", "add", "compare", "split-chimeras"):
        commands.choices[name].add_argument(
            "--config", type=Path, metavar="FILE", help="options in TOML; those given here override them"
        )
    return parser


def _add_table_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("reading another tool's table").add_argument
    add(
        "--columns",
        nargs="+",
        action="extend",
        metavar="ROLE=COLUMN",
        help="for protein, ion, charge, modifications, sample, channel, intensity, q_value, decoy or contaminant; "
        "for a wide table, intensity='* Area'",
    )
    add("--quantity", choices=get_args(Quantity), help="fragments come with MS1 (default: precursors, if there)")
    add("--max-q", type=float, metavar="Q", help=f"keep rows up to this q-value (default: {TableSettings.max_q})")
    add(
        "--max-channel-q",
        type=float,
        metavar="Q",
        help=f"keep plexDIA channels up to this q-value (default: {DEFAULT_MAX_CHANNEL_Q}, or --max-q if higher)",
    )
    add("--sheet", metavar="NAME", help="of a workbook (default: the sheet that has the columns)")
    add("--keep-contaminants", action="store_true", help="also quantify what the tool marks as a contaminant")
    add("--protein-groups", metavar="FILE", help="MaxQuant's proteinGroups.txt, to name proteins by their groups")


def _add_run_options(parser: ArgumentParser) -> None:
    parser.add_argument("runs", nargs="+", metavar="RUN", help=_RUNS)
    parser.add_argument(
        "--ids",
        nargs="+",
        action="extend",
        required=True,
        metavar="FILE",
        help="what the search engine wrote, given as the runs are",
    )
    parser.add_argument("--skip-bad-runs", action="store_true", help=_SKIP)
    add = parser.add_argument_group("from runs to ions").add_argument
    add("--fasta", metavar="FILE", help="find each peptide's proteins here, not in the identifications")
    add(
        "--max-q",
        type=float,
        metavar="Q",
        help=f"accept PSMs up to this q-value (default: {RunSettings.max_q})",
    )
    add("--library-fdr", type=float, metavar="Q", help="for the cohort's peptides and proteins (default: --max-q)")
    add("--columns", nargs="+", action="extend", metavar="ROLE=COLUMN", help="for a PSM table of another layout")
    add(
        "--fixed-mods",
        nargs="+",
        action="extend",
        metavar="MOD@SITE",
        help="fixed modifications that the peptides leave unwritten, such as Carbamidomethyl@C",
    )
    add(
        "--max-rank",
        type=int,
        metavar="N",
        help=f"use this many hits of a spectrum, as after a chimeric search (default: {RunSettings.max_rank})",
    )
    add("--decoy-prefix", metavar="TEXT", help="marks decoy proteins, besides DECOY_, rev_ and the like")
    add("--ppm", type=float, help="trace peaks within this tolerance (default: from each run's calibration)")
    add(
        "--mobility-window",
        type=float,
        metavar="SHARE",
        help=f"trace peaks within this share of the ion's mobility (default: {RunSettings.mobility_window})",
    )

    add = parser.add_argument_group("labelled runs").add_argument
    add("--labels", metavar="NAME|CHANNELS", help=f"{', '.join(LABELS)}; or channels like {LABELS['silac']}")
    add("--min-channels", type=int, metavar="N", help="channels that an ion needs in a run (default: all but one)")

    add = parser.add_argument_group("transfer between runs").add_argument
    add(
        "--transfer",
        choices=get_args(Transfer),
        help=f"how to measure ions in runs that did not identify them (default: {RunSettings.transfer})",
    )
    add(
        "--transfer-fdr",
        type=float,
        metavar="Q",
        help=f"accept transfers up to this q-value (default: {RunSettings.transfer_fdr})",
    )
    add(
        "--library-runs",
        nargs="+",
        action="extend",
        metavar="RUN",
        help="runs that donate their identifications, but are no samples",
    )
    add("--align", choices=get_args(Alignment), help="default: auto, which is by signal where identifications are few")


def _add_job_options(parser: ArgumentParser, normalization: str) -> None:
    parser.add_argument(
        "--out", required=True, metavar="DIR", help="a new or empty folder, or a job to resume or replace"
    )
    parser.add_argument(
        "--design", metavar="FILE", help="a table of run or sample, condition, and perhaps fraction and channel"
    )
    parser.add_argument("--preset", choices=get_args(Preset), help=_PRESET)

    add = parser.add_argument_group("from ions to proteins").add_argument
    add("--normalize", choices=get_args(Normalization), help=f"default: {normalization}")
    add("--normalize-within", choices=get_args(Grouping), help="normalise each of these by itself")
    add(
        "--normalize-channels",
        action="store_true",
        help="even out the channels of a run too, and so their mixing ratio",
    )
    add("--housekeeping", type=Path, metavar="FILE", help="normalise on these proteins only, one to a line")
    add("--method", choices=get_args(Estimator), help=f"protein estimator (default: {QuantSettings.method})")
    add(
        "--min-ions",
        type=int,
        metavar="N",
        help=f"ions a protein needs in a sample (default: {QuantSettings.min_ions})",
    )
    add(
        "--fill-ions",
        type=_fill,
        metavar="none|lowest|X",
        help="stands in for a missing ion (default: none; ican 1000)",
    )
    add("--center-batches", action="store_true", help="give each protein the same mean in every batch")
    add("--peptides", action="store_true", help="also write peptides.tsv")
    _add_resource_options(parser)


def _fill(text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text


def _add_compare_options(parser: ArgumentParser) -> None:
    add, default = parser.add_argument, CompareSettings
    add("source", metavar="DIR|TABLE", help="a result; or a table of protein and a column per sample")
    add("--out", required=True, metavar="FILE", help="gets a row per protein and contrast")
    add("--design", metavar="FILE", help="sample, condition, and perhaps replicate and batch (default: the result's)")
    add("--contrast", nargs="+", action="extend", metavar="B:A", help="B over A (default: every pair of conditions)")
    add("--exclude", nargs="+", action="extend", metavar="SAMPLE", help="leave these out, such as outliers")
    add("--preset", choices=get_args(Preset), help=f"{_PRESET} (default: the result's)")
    add("--test", choices=get_args(Test), help=f"default: {default.test}, which allows for batches")
    add("--correction", choices=get_args(Correction), help=f"for testing many proteins (default: {default.correction})")
    add("--null", metavar="CONTROL|C2:C1", help="choose the cut-offs by this experimental null, not by a correction")
    add("--alpha", type=float, metavar="Q", help=f"call proteins up to this q-value (default: {default.alpha})")
    add("--min-fold", type=float, metavar="X", help="and from this fold change on, up or down (default: 1)")
    add("--min-signal-to-noise", type=float, metavar="X", help="and above this, for --method farms (default: 0)")
    add("--impute", choices=get_args(Imputation), help=f"for missing proteins (default: {default.impute})")
    add("--impute-value", type=float, metavar="X", help=f"the constant (default: {default.impute_value:g})")
    add("--workers", type=int, metavar="N", help="threads (default: one per core)")


def _add_split_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("runs", nargs="+", metavar="RUN", help=_RUNS)
    add("--out", metavar="DIR|FILE", help="a folder, or one run's .mgf or .mzML file (default: the folder split)")
    add("--format", metavar="mgf|mzML", help="of the files in a folder (default: mgf)")
    add("--ms1-check", action="store_true", help="keep only the further precursors that the MS1 scan before shows")
    add("--workers", type=int, metavar="N", help="threads, each with a run (default: one per core)")
    add("--scheduler", metavar="ADDRESS", help=_SCHEDULER)

    add = parser.add_argument_group("constants").add_argument
    charges = " ".join(map(str, SplitSettings.charges))
    add("--charges", type=int, nargs="+", metavar="Z", help=f"of further precursors (default: {charges})")
    for name, (unit, meaning) in {
        "min_pairs": ("N", "complementary pairs that make a precursor"),
        "group_ppm": ("PPM", "pairs within this of each other are of one precursor"),
        "primary_ppm": ("PPM", "pairs within this of the selected mass are its own"),
        "widen_below": ("TH", "seek precursors this far below the isolation window"),
        "widen_above": ("TH", "and this far above it"),
        "immonium_ppm": ("PPM", "peaks this near an immonium ion are in no pair"),
        "boost": ("X", "raise paired peaks by this many times the base peak"),
        "isotope_ppm": ("PPM", "for the isotopes and charge states of a fragment"),
        "max_fragment_charge": ("Z", "in deisotoping"),
        "ms1_ppm": ("PPM", "for --ms1-check"),
        "max_peaks": ("N", "pair only the highest peaks of a scan"),
        "max_precursors": ("N", "keep only the further precursors of a scan that have the most pairs"),
        "default_window": ("TH", "the isolation window's width, where a scan gives none"),
        "default_charge": ("Z", "the selected ion's charge, where a scan gives none"),
    }.items():
        default = getattr(SplitSettings, name)
        add(f"--{name.replace('_', '-')}", type=type(default), metavar=unit, help=f"{meaning} (default: {default:g})")


def _add_resource_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("resources").add_argument
    add("--backend", choices=get_args(BackendName), help="default: auto, which is cuda if it checks out, else numba")
    add("--workers", type=int, metavar="N", help="threads (default: one per core)")
    add("--memory", metavar="SIZE", help="the most that a process should take (default: 1GB a thread, at least 2GB)")
    add("--scheduler", metavar="ADDRESS", help=_SCHEDULER)
    add("--dry-run", action="store_true", help="print the tasks, memory, disk and files, and change nothing")


def _add_simulation_options(parser: ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="a new or empty folder")
    for name, meaning in {
        "peptides": "peptides that can be identified; the gradient grows with them",
        "conditions": "conditions",
        "replicates": "runs per condition",
        "fractions": "runs that each sample is split into",
        "blanks": "further samples without any identifiable peptide",
        "library_runs": "further runs at the whole load, named library1 and so on",
        "seed": "the same seed gives the same files",
    }.items():
        parser.add_argument(
            f"--{name.replace('_', '-')}",
            type=int,
            metavar="N",
            help=f"{meaning} (default: {getattr(SimulationSettings, name)})",
        )
    parser.add_argument(
        "--load", type=float, metavar="X", help="of the samples; single cells have about 0.1 (default: 1)"
    )
    parser.add_argument(
        "--two-species", action="store_true", help="every other replicate lacks a third of the proteins"
    )
    parser.add_argument("--spike-in", action="store_true", help="only six spiked proteins change, as in iPRG 2015")
    parser.add_argument("--labels", metavar="NAME|CHANNELS", help="each run has its digest in these channels")
    parser.add_argument("--mix", type=float, nargs="+", metavar="X", help="the channels' proportions (default: equal)")
