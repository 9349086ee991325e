"""Writing a simulated cohort: runs, a FASTA, PSMs, a design and the truth."""

import json
import shutil
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
from rich.console import Console
from rich.progress import track

from iontrace import __version__
from iontrace.errors import counted
from iontrace.io.spectra.writer import write_mzml
from iontrace.labels import parse_labels
from iontrace.settings import SimulationSettings
from iontrace.simulate import fragments
from iontrace.simulate.injections import Injection, count_injections, injections
from iontrace.simulate.labelling import label_sample
from iontrace.simulate.physics import Physics, with_options
from iontrace.simulate.sample import Sample, make_sample
from iontrace.simulate.survey import acquire_survey
from iontrace.simulate.timstof import COUNTS_PER_INTENSITY, write_timstof_run
from iontrace.store.output import require_empty, unwritable

#: Written last, so a folder that has it is complete.
MARKER = "simulation.json"
#: The truth calls an ion identified if it has a right PSM up to this q-value.
IDENTIFIED_Q = 0.01


class Cohort(NamedTuple):
    description: str
    peaks_per_scan: float
    #: Detectable ions without a right PSM in a run, for each one with.
    unidentified_ratio: float


class _SimulatedRun(NamedTuple):
    psms: pl.DataFrame
    truth: pl.DataFrame
    peaks_per_scan: float
    unidentified_ratio: float


def simulate_cohort(
    out: Path, settings: SimulationSettings, physics: Physics | None = None, *, progress: bool = False
) -> Cohort:
    require_empty(out)
    try:
        (out / "runs").mkdir(parents=True)
        try:
            return _write_cohort(out, settings, with_options(physics or Physics(), settings), progress)
        except BaseException:
            shutil.rmtree(out / "runs")
            for name in ("psms.tsv", "truth_ions.tsv", "truth_proteins.tsv", "design.tsv", "proteins.fasta"):
                (out / name).unlink(missing_ok=True)
            raise
    except OSError as error:
        raise unwritable(out, error) from None


def _write_cohort(out: Path, settings: SimulationSettings, physics: Physics, progress: bool) -> Cohort:
    sample = make_sample(
        settings.peptides, settings.conditions, physics, np.random.default_rng(settings.seed), settings.spike_in
    )
    mix = {"": 1.0}
    if settings.labels:
        channels = parse_labels(settings.labels)
        mix = dict(zip(channels, settings.mix or [1.0] * len(channels), strict=True))
        sample = label_sample(sample, channels, tuple(mix.values()), physics, np.random.default_rng(settings.seed))
    design: list[dict[str, object]] = []
    amounts = {}
    densities = []
    ratios = []
    console = Console(stderr=True)
    n_runs = count_injections(settings)
    shown = progress and console.is_terminal
    with (out / "psms.tsv").open("wb") as psms, (out / "truth_ions.tsv").open("wb") as truth:
        for injection in track(
            injections(sample, settings, physics), "Simulating", n_runs, console=console, disable=not shown
        ):
            path = out / "runs" / f"{injection.name}.{'d' if settings.timstof else 'mzML'}"
            run = _simulate_run(path, sample, injection, physics)
            for table, stream in ((run.psms, psms), (run.truth, truth)):
                table.select(pl.lit(injection.name).alias("run"), pl.all()).write_csv(
                    stream, separator="\t", include_header=not design
                )
            if injection.design is None:
                continue
            is_blank = injection.design["condition"] == "blank"
            for channel, part in mix.items():
                row = _of_channel(injection.design, channel) if channel else injection.design
                design.append(row)
                channel_share = 0.0 if is_blank else part
                amounts[str(row.get("sample", injection.name))] = injection.amount * channel_share
            if not is_blank:
                densities.append(run.peaks_per_scan)
                ratios.append(run.unidentified_ratio)
    pl.DataFrame(design).write_csv(out / "design.tsv", separator="\t")
    pl.DataFrame({"protein": sample.protein_names, **amounts}).write_csv(out / "truth_proteins.tsv", separator="\t")
    (out / "proteins.fasta").write_text(sample.fasta(), encoding="ascii")
    record = {
        "simulated_by": f"iontrace {__version__}",
        "settings": asdict(settings),
        "physics": asdict(physics),
    }
    (out / MARKER).write_text(json.dumps(record, indent=2) + "\n")

    description = (
        f"{counted(n_runs, 'run')} of {counted(settings.peptides, 'peptide')} from "
        f"{counted(sample.protein_names.len(), 'protein')}; a gradient of {sample.gradient_seconds / 60:.0f} min, "
        f"{np.mean(densities):,.0f} peaks a scan, {np.mean(ratios):.1f} unidentified features per identified one"
    )
    return Cohort(description, float(np.mean(densities)), float(np.mean(ratios)))


def _of_channel(row: dict[str, object], channel: str) -> dict[str, object]:
    names = {"sample": row.get("sample", row["run"]), "condition": row["condition"]}
    return row | {"channel": channel} | {role: f"{name}_{channel}" for role, name in names.items()}


def _simulate_run(path: Path, sample: Sample, injection: Injection, physics: Physics) -> _SimulatedRun:
    rng = injection.rng
    if injection.is_on_new_column:
        sample = sample.on_new_column(physics)
    survey = acquire_survey(sample, injection.amount, injection.share, physics, rng)
    picks = fragments.pick_precursors(survey, sample.mz.size, physics, rng)
    is_timstof = path.suffix == ".d"
    if is_timstof:
        picks = picks._replace(scan_number=np.arange(picks.ion.size) + 1, rt_seconds=survey.rt_seconds[picks.cycle])
    psms = fragments.search(sample, picks, physics, rng)
    spectra = fragments.spectra(sample, survey, picks, physics, rng)
    if is_timstof:
        write_timstof_run(path, sample, survey, picks, spectra, physics, rng)
    else:
        write_mzml(path, spectra, description="Simulated, not measured")

    identified = np.isin(np.arange(sample.mz.size), psms.filter(pl.col("q_value") <= IDENTIFIED_Q)["right_ion"])
    ions = np.flatnonzero(sample.identifiable)
    truth = pl.DataFrame(
        {
            "peptide": sample.spell(sample.codes[sample.peptide[ions]], ions),
            "charge": sample.charge[ions],
            "protein": sample.protein_lists(sample.peptide[ions]),
            "mz": sample.mz[ions].round(6),
            "area": (survey.area[ions] * (COUNTS_PER_INTENSITY if is_timstof else 1)).astype(np.float32),
            "apex_rt_seconds": survey.apex_seconds[ions].round(2),
            "width_seconds": survey.width_seconds[ions].round(2),
            "recorded": survey.recorded[ions],
            "detectable": survey.detectable[ions],
            "resolved": survey.resolved[ions],
            "identified": identified[ions],
        }
    )
    if sample.channels:
        truth = truth.with_columns(channel=pl.Series(list(sample.channels)).gather(sample.channel(ions)))
    return _SimulatedRun(
        psms.drop("decoy", "right_ion"),
        truth,
        peaks_per_scan=float(np.median(np.bincount(survey.scan))),
        unidentified_ratio=(survey.detectable & ~identified).sum() / max(identified.sum(), 1),
    )
