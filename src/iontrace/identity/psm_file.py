"""One file of identifications, of any size, turned into a parquet file of its accepted PSMs, sorted by run.

1. Read the file in pieces, which are put aside, since the q-values may depend on all of them.
2. Filter each piece, and deal its rows out to buckets of runs that are neighbours by name.
3. Sort each bucket, and write them one after the other. A row group then spans few runs, and a reader that
   filters by run skips all the others.
"""

import math
import os
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
from polars.io.plugins import register_io_source

from iontrace.identity.psm_notes import PsmFilter
from iontrace.identity.psms import COMPETING_COLUMNS, Acceptance
from iontrace.io.psms import stream_psms
from iontrace.io.psms.columns import PSM_COLUMNS, PsmFile
from iontrace.io.psms.reasons import Reason
from iontrace.io.scratch import writing_in
from iontrace.io.shelf import Shelf, unpack
from iontrace.io.sink import parquet_sink
from iontrace.notes import Note
from iontrace.settings import RunSettings
from iontrace.threads import Workers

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


class _Surveyed(NamedTuple):
    piece: PsmFile
    #: The PSMs, and their ``COMPETING_COLUMNS``, packed for a shelf.
    packed: bytes
    packed_scores: bytes
    n_by_run: dict[str, int]


class _Dealt(NamedTuple):
    #: By bucket.
    packed: dict[int, bytes]
    n_targets_by_run: dict[str, int]


def stage_psm_file(
    original: Path, staged: Path, settings: RunSettings, memory_bytes: int, threads: int = 1
) -> PsmReceipt:
    """Write the accepted targets and decoys to ``staged``, each run's in the order of the file.

    Runs keep the file's spelling. One that has no accepted target is left out. Each thread takes ``memory_bytes``.
    """
    piece_bytes = _piece_bytes(original, memory_bytes)
    held_bytes = min(memory_bytes // _MEMORY_PER_HELD_BYTE, _MOST_HELD_BYTES)
    with ExitStack() as cleanup:
        workers = cleanup.enter_context(Workers(threads))
        pieces = stream_psms(original, piece_bytes, settings.columns, settings.max_rank, workers)
        first = next(pieces)
        acceptance = Acceptance(original, first.score_name, settings, first.score_role)
        cleanup.enter_context(writing_in(staged.parent))
        surveyed, scores, dealt = (
            Shelf(staged.with_name(f"{staged.name}.{name}.partial"), cleanup, held_bytes)
            for name in ("read", "scores", "runs")
        )
        sizes = Counter[str]()
        piece_rows = 1
        warnings = set[Note]()
        notes: dict[Note, None] = {}
        for found in workers.map(partial(_survey, acceptance, surveyed), chain([first], pieces)):
            acceptance.sample(found.piece.psms)
            warnings.update(found.piece.warnings)
            notes |= dict.fromkeys(found.piece.notes)
            surveyed.put(found.packed)
            scores.put(found.packed_scores)
            sizes.update(found.n_by_run)
            piece_rows = max(piece_rows, found.piece.psms.height)
        acceptance.find_q_values(scores)

        buckets = _buckets(sizes, piece_rows)
        spellings = Counter(dict.fromkeys(sorted(sizes), 0))
        bucket_of = {run: number for number, runs in enumerate(buckets) for run in runs}
        for accepted in workers.map(partial(_deal, acceptance, bucket_of, dealt), surveyed.packed()):
            spellings.update(accepted.n_targets_by_run)
            for number, packed in accepted.packed.items():
                dealt.put(packed, number)

        unfinished = staged.with_name(f"{staged.name}.partial")
        cleanup.callback(unfinished.unlink, missing_ok=True)
        _write(workers.map(_sorted, _parts_in_order(dealt, buckets, spellings)), unfinished, spellings.total())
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


def _survey(acceptance: Acceptance, shelf: Shelf, piece: PsmFile) -> _Surveyed:
    psms = acceptance.survey(piece.psms)
    return _Surveyed(
        piece=piece._replace(psms=psms),
        packed=shelf.pack(psms),
        packed_scores=shelf.pack(psms.select(COMPETING_COLUMNS)),
        n_by_run=_count(psms["run"]),
    )


def _deal(acceptance: Acceptance, bucket_of: dict[str, int], shelf: Shelf, packed: bytes) -> _Dealt:
    psms = acceptance.accept(unpack(packed))
    numbers = {run: bucket_of[run] for run in psms["run"].unique()}
    psms = psms.with_columns(bucket=pl.col("run").replace_strict(numbers, return_dtype=pl.Int64))
    parts = psms.partition_by("bucket", as_dict=True, include_key=False)
    return _Dealt(
        packed={number: shelf.pack(part) for (number,), part in parts.items()},
        n_targets_by_run=_count(psms["run"].filter(~psms["is_decoy"])),
    )


class _Part(NamedTuple):
    packed: list[bytes]
    #: The runs to keep and sort by. None for PSMs of one run.
    runs: list[str] | None


def _parts_in_order(dealt: Shelf, buckets: list[list[str]], n_targets: Counter[str]) -> Iterator[_Part]:
    for number, runs in enumerate(buckets):
        if not (kept := [run for run in runs if n_targets[run]]):
            continue
        if len(runs) == 1:  # it may not fit in memory
            yield from (_Part([packed], None) for packed in dealt.packed(number))
        else:
            yield _Part(list(dealt.packed(number)), kept)


def _sorted(part: _Part) -> pl.DataFrame:
    psms = pl.concat(map(unpack, part.packed))
    return psms if part.runs is None else psms.filter(pl.col("run").is_in(part.runs)).sort("run", maintain_order=True)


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
