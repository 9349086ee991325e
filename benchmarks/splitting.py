"""Splitting chimeric spectra: the splitting step alone, and the whole command beside pyteomics's reading."""

from collections import Counter
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path

from pyteomics import mzml

from benchmarks.harness import Bench, Finding, Outcome, Result, best_of, one_core
from iontrace.errors import sized
from iontrace.io.spectra.fragments import with_spectra
from iontrace.io.spectra.general import vocabulary
from iontrace.settings import SplitSettings
from iontrace.signal.chimeras import split_spectra
from iontrace.signal.fragment_batches import fragment_batches
from iontrace.simulate.mixtures import simulate_mixtures


def run(bench: Bench) -> Iterator[Outcome]:
    with bench.scratch() as folder:
        simulate_mixtures(path := folder / "run.mzML", 2000 if bench.quick else 36_000, window_th=2)
        with one_core():
            yield splitting_rate([path], "simulated mixtures in 2 Th")
            vocabulary()
            peer_seconds, n_read = best_of(2, lambda: _read(path))
            for kind in ("mgf", "mzML"):
                work = f"splitting {n_read:,} simulated spectra ({sized(path.stat().st_size)}) into {kind}, 1 core"
                out = folder / f"split.{kind}"
                ours = bench.time_command(work, "split-chimeras", path, out=out, rounds=bench.rounds)
                yield Result(
                    work,
                    f"reading them with pyteomics {version('pyteomics')}",
                    peer_seconds,
                    ours.seconds,
                    f"a whole process; it wrote {sized(out.stat().st_size)}, and peaked at {sized(ours.peak_bytes)}",
                )


def splitting_rate(paths: list[Path], kind: str) -> Finding:
    settings, batches = SplitSettings(), []
    for path in paths:
        spectra = with_spectra(path, list, with_ms1=False)
        batches += [batch for _, batch in fragment_batches(path, iter(spectra), settings, Counter())]
    seconds, _ = best_of(3, lambda: [split_spectra(batch, settings)[1] for batch in batches])
    n_scans, n_peaks = sum(batch.charge.size for batch in batches), sum(batch.mz.size for batch in batches)
    rate = n_scans / seconds
    work = f"the splitting step on {kind}, with {n_peaks / n_scans:.0f} peaks a scan, 1 core"
    return Finding(work, f"{rate:,.0f} scans a second", {"scans_per_second": rate})


def _read(path: Path) -> int:
    with mzml.MzML(str(path), use_index=False, read_schema=False, cv=vocabulary()) as reader:
        return sum(1 for _ in reader)
