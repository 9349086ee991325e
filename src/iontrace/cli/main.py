"""The entry point: parse, dispatch, and turn bad input into one message and exit code 2."""

import atexit
import codecs
import gc
import io
import logging
import os
import sys
from collections.abc import Sequence

from iontrace.allocator import reuse_freed_memory
from iontrace.cli.arguments import parse
from iontrace.cli.parser import build_parser
from iontrace.errors import InputError
from iontrace.resources import available_cores
from iontrace.thread_limits import thread_variables

_ASCII_SIGNS = str.maketrans({"≤": "<=", "≥": ">=", "×": "x", "−": "-", "–": "-", "±": "+/-"})


class _Notices(logging.Handler):
    """Prints notices as they come. Warnings wait for the closing summary, where they are seen."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno == logging.INFO:
            # Looked up each time: the progress bars swap in a stream that prints above them.
            print(record.getMessage(), file=sys.stderr, flush=True)


def _spell_in_ascii(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    text = error.object[error.start : error.end]
    return text.translate(_ASCII_SIGNS).encode("ascii", "backslashreplace").decode(), error.end


def _print_in_any_encoding() -> None:
    """Redirected output has the system's encoding, such as cp1252 on Windows, which lacks some signs and names."""
    codecs.register_error("iontrace", _spell_in_ascii)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="iontrace")


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:
        # The process is ours. Collecting garbage among the libraries' objects would take a tenth of its start-up time.
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
        reuse_freed_memory()
        # A thread that comes back from a kernel waits this long for one that runs Python.
        sys.setswitchinterval(0.0005)
    _print_in_any_encoding()
    logger = logging.getLogger("iontrace")
    handler = _Notices()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        parser = build_parser()
        name, options = parse(parser, argv)
        if name is None:
            parser.print_help()
            return 2
        if argv is None:
            os.environ.update(thread_variables(max(options.get("workers") or available_cores(), 1)))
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
