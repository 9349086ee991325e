"""One file of identifications, of any size, turned into a parquet file of its accepted PSMs, sorted by run.

1. Read the file in pieces, which are put aside, since the q-values may depend on all of them.
2. Filter each piece, and deal its rows out to buckets of runs that are neighbours by name.
3. Sort each bucket, and write them one after the other. A row group then spans few runs, and a reader that
   filters by run skips all the others.
"""

import io
import math
import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import IO, NamedTuple

import google_crc32c
import numpy as np
import polars as pl
from polars.io.plugins import register_io_source

from iontrace.identity.psm_notes import PsmFilter
from iontrace.identity.psms import COMPETING_COLUMNS, Acceptance
from iontrace.io.psms import stream_psms
from iontrace.io.psms.columns import PSM_COLUMNS
from iontrace.io.psms.reasons import Reason
from iontrace.io.scratch import damaged, writing_in
from iontrace.io.sink import parquet_sink
from iontrace.notes import Note
from iontrace.settings import RunSettings

#: In bytes of text, which takes some tens of times as much memory while it is parsed. Pieces grow with the file,
#: because each piece of a shuffled file has rows for each bucket.
_SMALL_PIECE, _LARGE_PIECE = 1 << 21, 1 << 24
_MANY_PIECES = 256
_MEMORY_PER_BYTE = 48
#: Of what is put aside between the passes, each shelf keeps so much in memory.
_MEMORY_PER_HELD_BYTE = 8
_MOST_HELD_BYTES = 1 << 26
_SMALLEST_ROW_GROUP = 1 << 11
_STATISTICS_LENGTH = "POLARS_PARQUET_BINARY_STATISTICS_TRUNCATE_LEN"


class PsmReceipt(NamedTuple):
    format: str
    n_psms: int
    #: Every run as the file spells it, sorted, with its number of accepted targets.
    spellings: dict[str, int]
    #: By ``Reason``.
    left_out: dict[str, int]
    filtered_by: PsmFilter
    #: How many hits of each spectrum counted.
    max_rank: int
    has_decoys: bool
    #: The score's name, if it ranks the PSMs as their q-values do.
    ranked_by: str | None
    best_q: float | None
    #: What was inferred in reading.
    notes: list[Note]
    warnings: list[Note]


class _Shelf:
    """Frames in numbered groups. Iterating gives those of group 0, in the order they came.

    The first ``held_bytes`` of them stay in memory, and the others go to a scratch file.
    """

    def __init__(self, path: Path, cleanup: ExitStack, held_bytes: int) -> None:
        self._path = path
        self._room = held_bytes
        cleanup.callback(path.unlink, missing_ok=True)
        self._stream: IO[bytes] = cleanup.enter_context(path.open("w+b"))
        #: Each frame; or its offset, size and checksum.
        self._entries: dict[int, list[bytes | tuple[int, int, int]]] = defaultdict(list)

    def put(self, frame: pl.DataFrame, group: int = 0) -> None:
        # As bytes even in memory, since a frame may keep alive all the text that its cells were cut from.
        is_held = self._room > 0
        data = frame.write_ipc_stream(None, compression="uncompressed" if is_held else "lz4").getvalue()
        if is_held:
            self._room -= len(data)
            self._entries[group].append(data)
        else:
            self._entries[group].append((self._stream.seek(0, io.SEEK_END), len(data), google_crc32c.value(data)))
            self._stream.write(data)

    def group(self, group: int) -> Iterator[pl.DataFrame]:
        for entry in self._entries[group]:
            yield pl.read_ipc_stream(entry if isinstance(entry, bytes) else self._read(*entry))

    def __iter__(self) -> Iterator[pl.DataFrame]:
        return self.group(0)

    def _read(self, offset: int, size: int, checksum: int) -> bytes:
        self._stream.seek(offset)
        data = self._stream.read(size)
        if google_crc32c.value(data) != checksum:
            raise damaged(self._path)
        return data


def stage_psm_file(original: Path, staged: Path, settings: RunSettings, memory_bytes: int) -> PsmReceipt:
    """Write the accepted targets and decoys to ``staged``, each run's in the order of the file.

    Runs keep the file's spelling. One that has no accepted target is left out.
    """
    pieces = stream_psms(original, _piece_bytes(original, memory_bytes), settings.columns, settings.max_rank)
    first = next(pieces)
    acceptance = Acceptance(original, first.score_name, settings, first.score_role)
    held_bytes = min(memory_bytes // _MEMORY_PER_HELD_BYTE, _MOST_HELD_BYTES)
    with writing_in(staged.parent), ExitStack() as cleanup:
        surveyed, scores, dealt = (
            _Shelf(staged.with_name(f"{staged.name}.{name}.partial"), cleanup, held_bytes)
            for name in ("read", "scores", "runs")
        )
        sizes = Counter[str]()
        piece_rows = 1
        warnings = set[Note]()
        notes: dict[Note, None] = {}
        for piece in chain([first], pieces):
            psms = acceptance.survey(piece.psms)
            warnings.update(piece.warnings)
            notes |= dict.fromkeys(piece.notes)
            surveyed.put(psms)
            scores.put(psms.select(COMPETING_COLUMNS))
            sizes.update(_count(psms["run"]))
            piece_rows = max(piece_rows, psms.height)
        acceptance.find_q_values(scores)

        buckets = _buckets(sizes, piece_rows)
        spellings = Counter(dict.fromkeys(sorted(sizes), 0))
        bucket_of = {run: number for number, runs in enumerate(buckets) for run in runs}
        for psms in map(acceptance.accept, surveyed):
            spellings.update(_count(psms["run"].filter(~psms["is_decoy"])))
            numbers = {run: bucket_of[run] for run in psms["run"].unique()}
            psms = psms.with_columns(bucket=pl.col("run").replace_strict(numbers, return_dtype=pl.Int64))
            for (number,), part in psms.partition_by("bucket", as_dict=True, include_key=False).items():
                dealt.put(part, number)

        unfinished = staged.with_name(f"{staged.name}.partial")
        cleanup.callback(unfinished.unlink, missing_ok=True)
        _write(_in_order(dealt, buckets, spellings), unfinished, spellings.total())
        unfinished.replace(staged)
    return PsmReceipt(
        format=first.format,
        n_psms=acceptance.n_psms,
        spellings=dict(spellings),
        left_out=acceptance.left_out,
        filtered_by=acceptance.q_source or ("search" if first.is_filtered else "none"),
        max_rank=settings.max_rank,
        has_decoys=Reason.DECOY in acceptance.left_out,
        ranked_by=first.score_name if acceptance.is_scored else None,
        best_q=acceptance.best_q,
        notes=[*notes, *acceptance.notes],
        warnings=sorted(warnings) + acceptance.warnings,
    )


def _piece_bytes(path: Path, memory_bytes: int) -> int:
    wanted = np.clip(path.stat().st_size // _MANY_PIECES if path.is_file() else 0, _SMALL_PIECE, _LARGE_PIECE)
    return max(1 << 10, min(int(wanted), memory_bytes // _MEMORY_PER_BYTE))


def _count(runs: pl.Series) -> dict[str, int]:
    return dict(runs.value_counts().iter_rows())


def _buckets(sizes: Counter[str], most_rows: int) -> list[list[str]]:
    """The runs in order of name, cut into lists of at most so many rows, or of a single run."""
    buckets: list[list[str]] = []
    n_rows = most_rows
    for run, size in sorted(sizes.items()):
        if n_rows + size > most_rows:
            buckets.append([])
            n_rows = 0
        buckets[-1].append(run)
        n_rows += size
    return buckets


def _in_order(dealt: _Shelf, buckets: list[list[str]], n_targets: Counter[str]) -> Iterator[pl.DataFrame]:
    for number, runs in enumerate(buckets):
        if not (kept := [run for run in runs if n_targets[run]]):
            continue
        if len(runs) == 1:  # it may not fit in memory, and needs no sorting
            yield from dealt.group(number)
        else:
            yield pl.concat(dealt.group(number)).filter(pl.col("run").is_in(kept)).sort("run", maintain_order=True)


def _write(frames: Iterable[pl.DataFrame], path: Path, n_rows: int) -> None:
    # A reader of one run pays for the list of all row groups, and for the rows of one. This balances the two.
    row_group_size = max(_SMALLEST_ROW_GROUP, 4 * math.isqrt(n_rows))
    # Polars cuts the least and greatest run of a row group to 64 bytes, which paths in one folder may all share.
    # It has no argument for this.
    if _STATISTICS_LENGTH not in os.environ:
        os.environ[_STATISTICS_LENGTH] = "1024"
        pl.Config.reload_env_vars()
    source = register_io_source(lambda *_: iter(frames), schema=PSM_COLUMNS)
    with parquet_sink(path) as stream:
        source.sink_parquet(stream, row_group_size=row_group_size)
