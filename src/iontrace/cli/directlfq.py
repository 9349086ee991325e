"""directLFQ's long flags, as other spellings of the options of ``iontrace lfq``, and its tables beside the input."""

import json
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import iontrace
from iontrace.errors import InputError
from iontrace.store.files import checksum

#: Each flag's option here, and its type.
_ALIASES: dict[str, tuple[str, Any]] = {
    "input_file": ("source", str),
    "min_nonan": ("min_ions", int),
    "selected_proteins_file": ("housekeeping", Path),
    "mq_protein_groups_txt": ("protein_groups", str),
    "num_cores": ("workers", int),
    "number_of_quadratic_samples": ("linked_samples", int),
    "maximum_number_of_quadratic_ions_to_use_per_protein": ("linked_ions", int),
}
_INPUT_TYPES = (
    *("alphapept_peptides", "fragpipe_precursors", "maxquant_evidence", "maxquant_peptides"),
    *("diann_fragion_isotopes", "diann_precursors", "spectronaut_fragion_isotopes", "spectronaut_precursor"),
    *("maxquant_evidence_leading_razor_protein", "maxquant_peptides_leading_razor_protein"),
    "diann_fragion_isotopes_raw",
)
#: In the result's folder: the checksums of the tables that were written beside the input.
_RECEIPT = ".tables.json"


def add_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("directLFQ's flags").add_argument
    for flag, (name, kind) in _ALIASES.items():
        same = "TABLE" if name == "source" else f"--{name.replace('_', '-')}"
        add(f"--{flag}", type=kind, metavar="N" if kind is int else "FILE", help=f"the same as {same}")
    add(
        "--deactivate_normalization",
        type=_boolean,
        nargs="?",
        const=True,
        metavar="True|False",
        help="the same as --normalize none",
    )
    add("--input_type_to_use", choices=_INPUT_TYPES, metavar="TYPE", help="*_fragion_* is --quantity fragments")
    add("--filename_suffix", metavar="TEXT", help="goes into the names of the files beside the input")


def translate(options: dict[str, Any]) -> dict[str, Any]:
    """Put our options in the place of the flags. ``beside`` starts the names of directLFQ's tables, if they are due."""
    options = dict(options)
    suffix = options.get("filename_suffix", "")
    if "input_file" in options and "out" not in options:
        options["beside"] = options["input_file"] + options.pop("filename_suffix", "")
        options["out"] = f"{options['beside']}.iontrace"
    elif suffix:
        raise InputError("--filename_suffix is for the files beside --input_file. Drop it, or drop --out.")
    meant = {flag: (name, options.pop(flag)) for flag, (name, _) in _ALIASES.items() if flag in options}
    if options.pop("deactivate_normalization", False):
        meant["deactivate_normalization"] = "normalize", "none"
    if "fragion" in options.pop("input_type_to_use", ""):
        meant["input_type_to_use"] = "quantity", "fragments"
    for flag, (name, value) in meant.items():
        if options.setdefault(name, value) != value:
            raise InputError(f"--{flag} makes {name} {value}, but that is given as {options[name]} too. Drop one.")
    return options


def check_tables(beside: Path, out: Path) -> None:
    """As with directLFQ, a second run replaces the tables; but only its own, and not once they are edited."""
    try:
        written = json.loads((out / _RECEIPT).read_bytes())
    except (OSError, ValueError):
        written = []
    for level in ("protein", "ion"):
        path = Path(f"{beside}.{level}_intensities.tsv")
        if path.exists() and checksum(path) not in written:
            raise InputError(
                f"{path}: iontrace did not write this file as it is, so it will not be overwritten. "
                "Move it, or give a --filename_suffix."
            )


def write_tables(beside: Path, out: Path) -> dict[str, Sequence[str]]:
    """Returns the sections of the summary."""
    with TemporaryDirectory(prefix=".tables-", dir=beside.parent) as drafts:
        done = iontrace.export(out, Path(drafts, beside.name), format="directlfq")
        (out / _RECEIPT).write_text(json.dumps([checksum(file) for file in done.files]), encoding="utf-8")
        files = [str(file.replace(beside.with_name(file.name))) for file in done.files]
    return {"Written": files, "Warning": done.warnings}


def _boolean(text: str) -> bool:
    if text.lower() in ("true", "t", "yes", "y", "on", "1"):
        return True
    if text.lower() in ("false", "f", "no", "n", "off", "0"):
        return False
    raise ArgumentTypeError(f"{text!r} is neither True nor False")
