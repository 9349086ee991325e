"""What the stages from runs to the cube will take."""

from collections.abc import Sequence
from math import ceil, prod
from pathlib import Path

from iontrace.identity.search.database import Database, index_bytes
from iontrace.identity.transfer.learned import training_runs
from iontrace.io.spectra.size import estimate_ms1, plain_bytes
from iontrace.pipeline.engine import plan
from iontrace.pipeline.engine.plan import MAX_TEXT_CELLS
from iontrace.pipeline.forecast.forecast import FIXED_FILES, TEXT_CELL, Size, Stage, files_of, of_cube, stage_of
from iontrace.resources import Resources
from iontrace.schema import EVIDENCE, FEATURES
from iontrace.settings import RunSettings

#: On disk, for each ion of the library in each run.
_PEAK_BYTES = 140
_CANDIDATE_BYTES = 300
_APEX_BYTES = 400
_PSM_BYTES = 30
_HIT_BYTES = 300
_EVIDENCE_CELL = 24
#: In memory, while a run is measured: for each of its peaks, and each ion of the library.
_TRACED_PEAK = 70
_LINKED_PEAK = 190
_TRACED_ION = 4000
#: In memory while a run is read, for each point of its MS1 scans: without ion mobility, and with it.
_READ_POINT = 36
_READ_MOBILE_POINT = 72
_READ_COMPACT_POINT = 28


def reading_bytes(runs: Sequence[Path]) -> int:
    """For the largest run."""
    if not runs:
        return 0
    size = estimate_ms1(max(runs, key=plain_bytes))
    if size.is_compact:
        return size.n_points * _READ_COMPACT_POINT
    return size.n_points * (_READ_MOBILE_POINT if size.has_mobility else _READ_POINT)


def tracing_bytes(n_peaks: int, n_ions: int, settings: RunSettings) -> int:
    peak_bytes = _LINKED_PEAK if settings.transfer_method.detects_features else _TRACED_PEAK
    return n_peaks * peak_bytes + n_ions * _TRACED_ION


def of_search(size: Size, database: Database | None, resources: Resources) -> list[Stage]:
    """Nothing without a database. A process searches one run at a time."""
    if database is None:
        return []
    disk = _HIT_BYTES * size.n_runs * size.n_ions
    stage = stage_of(size, resources, "search", 1, index_bytes(database) + size.reading_bytes, disk, 4 * size.n_runs)
    return [stage._replace(tasks=size.n_runs)]


def of_runs(size: Size, settings: RunSettings, resources: Resources) -> list[Stage]:
    n_runs = size.n_runs
    n_ions = size.n_ions
    cells = size.n_runs * size.n_ions
    n_batches = len(plan.batches(range(n_runs)))
    n_files = min(size.n_psm_files, plan.MOST_BATCHES)
    tracing = tracing_bytes(size.most_peaks, n_ions, settings)
    evidence = plan.evidence_tiling(n_runs, n_ions, 0, resources)
    n_shards = ceil(n_runs / evidence.shard[0])
    n_sampled = training_runs(n_ions, n_runs)
    method = settings.transfer_method
    n_matrices = len(EVIDENCE.matrices)
    if method.detects_features:
        n_matrices += len(FEATURES.matrices)
    # Each stage's name, tasks, memory of a task, disk and files.
    rows = [
        ("PSMs", n_files, n_ions * _TRACED_ION, _PSM_BYTES * cells, 2 * n_files),
        ("maps", n_batches, size.reading_bytes, size.map_bytes, n_runs + n_batches),
        ("survey", n_batches, tracing, _PEAK_BYTES * cells, 2 * n_batches),
        ("alignment", n_batches, tracing, 0, n_batches),
    ]
    if method.detects_features:
        rows.append((method.step, n_batches, tracing, _APEX_BYTES * cells, 4 * n_batches))
    elif method.step:
        rows.append((method.step, n_sampled, tracing, _CANDIDATE_BYTES * n_sampled * n_ions, 2 * n_sampled))
    text = TEXT_CELL * n_matrices * cells if n_matrices * cells <= MAX_TEXT_CELLS else 0
    held = 32 * prod(evidence.shard)
    files = n_matrices * files_of(evidence, n_runs, n_ions) + n_shards
    rows.append(("transfer", n_shards, tracing + held, _EVIDENCE_CELL * cells + text, files + FIXED_FILES))
    return [stage_of(size, resources, *row) for row in rows] + of_cube(size, resources)
