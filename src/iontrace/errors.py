"""The one error that bad input raises, and the wording that messages share."""

from collections.abc import Iterable
from typing import SupportsInt


class InputError(ValueError):
    """A file, folder or setting cannot be used. The message gives the place, the cause and the remedy.

    Examples
    --------
    >>> import iontrace as it
    >>> try:
    ...     it.read_ions("absent.tsv")
    ... except it.InputError as error:
    ...     print(str(error).partition(":")[0])
    absent.tsv
    """


def listing(names: Iterable[object], most: int = 5) -> str:
    """Quote the first few names, and count the rest."""
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return (", ".join(quoted[:most]) or "none") + rest


def counted(count: SupportsInt, noun: str) -> str:
    """Put a count before a noun with a regular plural."""
    return f"{int(count):,} {noun}{'' if count == 1 else 's'}"


def sized(n_bytes: float) -> str:
    """A number of bytes, to two or three digits."""
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if n_bytes >= size:
            decimals = 1 if n_bytes < 10 * size else 0
            return f"{n_bytes / size:,.{decimals}f} {unit}"
    return f"{n_bytes / 1e3:.0f} kB"


def spanned(values: Iterable[float], style: str) -> str:
    """The least and the greatest of some numbers, or just one if they read alike."""
    numbers = [value for value in values if value == value]  # all but NaN
    return " to ".join(dict.fromkeys(format(end, style) for end in (min(numbers), max(numbers))))
