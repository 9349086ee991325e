"""Telling glibc's allocator what to do with freed memory. Other allocators are left alone."""

import ctypes
import sys

#: glibc's numbers for its parameters.
_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3


def reuse_freed_memory() -> None:
    """For a process of our own. Fresh memory takes as long to map as to fill, and each task needs what the last did."""
    _call("mallopt", _MMAP_THRESHOLD, 32 << 20)  # the most that it allows
    _call("mallopt", _TOP_PAD, 64 << 20)
    _call("mallopt", _TRIM_THRESHOLD, 256 << 20)


def return_freed_memory() -> None:
    """What a thread has freed is otherwise kept for that thread."""
    _call("malloc_trim", 0)


def _call(name: str, *arguments: int) -> None:
    if sys.platform == "linux" and (function := getattr(ctypes.CDLL(None), name, None)):
        function(*arguments)
