"""``iontrace report``. The parser imports this, so numerical libraries are imported only when it runs."""

from argparse import ArgumentParser
from typing import Any

import iontrace
from iontrace.cli.describe import print_sections


def add_options(parser: ArgumentParser) -> None:
    parser.add_argument("result", metavar="DIR")
    parser.add_argument("--out", metavar="FILE", help="default: DIR/report.html")


def main(**options: Any) -> None:
    print_sections({"Written": [str(iontrace.write_report(**options))]})
