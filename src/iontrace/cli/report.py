"""``iontrace report``. The parser imports this, so numerical libraries are imported only when it runs."""

from argparse import ArgumentParser
from pathlib import Path
from typing import Any

import iontrace
from iontrace.cli.describe import print_sections


def add_options(parser: ArgumentParser) -> None:
    parser.add_argument("result", metavar="DIR")
    parser.add_argument("--out", metavar="FILE", help="default: DIR/report.html")


def main(**options: Any) -> None:
    print_sections({"Written": [str(iontrace.write_report(**options))]})


def after_job(folder: Path) -> None:
    """The result is complete by now, so a report that cannot be written costs only a warning."""
    try:
        print_sections({"Report": [str(iontrace.write_report(folder))]})
    except iontrace.InputError as error:
        print_sections({"Warning": [f"No report was written. {error}"]})
