"""`read_map` beside its floor, which is decoding the MS1 arrays alone, and two of each at once on two threads."""

import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import deflate
import numpy as np
import pybase64

import iontrace as it
from benchmarks.harness import Bench, Finding, Outcome, Result, best_of
from benchmarks.linked_cohort import standard_runs
from iontrace.errors import sized

_REPEATS = 7
#: The simulator writes m/z as float64, and then intensity as float32.
_VALUE_BYTES = 8, 4
#: The base64 text of an array, and its size when decoded.
Encoded = tuple[bytes, int]


def run(bench: Bench) -> Iterator[Outcome]:
    # One file for both threads, so that each has just the work of one alone.
    path = standard_runs(bench) / "runs/A1.mzML"
    arrays = _ms1_arrays(path)

    def read_two() -> None:
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(it.read_map, [path, path]))

    def decode_two() -> None:
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(_decode, [arrays, arrays]))

    work = f"`read_map` of a simulated {sized(path.stat().st_size)} zlib mzML"
    one, lcms = bench.time_call(work, _REPEATS, lambda: it.read_map(path))
    floor, n_bytes = best_of(_REPEATS, lambda: _decode(arrays))
    np.testing.assert_equal(lcms.sizes["peak"] * sum(_VALUE_BYTES), n_bytes)
    yield Result(work, "decoding its MS1 arrays alone", floor, one, f"the same {lcms.sizes['peak']:,} peaks")

    two, _ = bench.time_call(f"{work}, two at once", _REPEATS, read_two)
    two_floors, _ = best_of(_REPEATS, decode_two)
    yield Finding(
        f"{work}, two at once",
        f"{two:.3f} s: {two / one:.2f} times as long as one. For decoding alone, {two_floors / floor:.2f} times",
        {"one_seconds": one, "two_seconds": two, "floor_seconds": floor, "two_floors_seconds": two_floors},
    )


def _ms1_arrays(path: Path) -> list[Encoded]:
    arrays = []
    for spectrum in path.read_bytes().split(b"<spectrum ")[1:]:
        length = re.search(rb'defaultArrayLength="(\d+)"', spectrum)
        if length and b'name="ms level" value="1"' in spectrum:
            texts = re.findall(rb"<binary>([^<]*)", spectrum)
            arrays += [(text, size * int(length[1])) for text, size in zip(texts, _VALUE_BYTES, strict=True)]
    return arrays


def _decode(arrays: list[Encoded]) -> int:
    """From text that is already in memory, with pybase64 and libdeflate. Nothing is kept."""
    return sum(len(deflate.zlib_decompress(pybase64.b64decode(text, validate=True), size)) for text, size in arrays)
