"""The entry point: parse, dispatch, and turn bad input into one message and exit code 2."""

import atexit
import gc
import logging
import os
import sys
from collections.abc import Sequence

from iontrace.cli.arguments import parse
from iontrace.cli.parser import build_parser
from iontrace.errors import InputError


class _Notices(logging.Handler):
    """Prints notices as they come. Warnings wait for the closing summary, where they are seen."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno == logging.INFO:
            # Looked up each time: the progress bars swap in a stream that prints above them.
            print(record.getMessage(), file=sys.stderr, flush=True)


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:  # the process is ours, and collecting among the libraries' objects would take a tenth of its start
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    logger, handler = logging.getLogger("iontrace"), _Notices()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        name, options = parse(parser := build_parser(), argv)
        if name is None:
            parser.print_help()
            return 2
        from iontrace.cli import commands

        return getattr(commands, name.replace("-", "_"))(**options) or 0
    except InputError as error:
        print(f"iontrace: error: {error}", file=sys.stderr)
        return 2
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        print(f"iontrace: error: {error.filename}: {error.strerror}. Check the path.", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("iontrace: interrupted.", file=sys.stderr)
        return 130
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
