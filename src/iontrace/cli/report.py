"""``iontrace report``. The parser imports this, so numerical libraries are imported only in ``main``."""

from argparse import ArgumentParser
from typing import Any


def add_options(parser: ArgumentParser) -> None:
    parser.add_argument("result", metavar="DIR")


def main(**options: Any) -> None:
    raise NotImplementedError
