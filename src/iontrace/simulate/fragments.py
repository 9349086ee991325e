"""Data-dependent MS2 sampling of a simulated run, and the search of its spectra."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from iontrace.backends.protocol import Floats, Ints
from iontrace.io.spectra.writer import Precursor, Spectrum
from iontrace.simulate import molecules
from iontrace.simulate.physics import Physics
from iontrace.simulate.sample import Sample
from iontrace.simulate.survey import SurveyScans

_NOISE_FRAGMENTS = 100


class Picks(NamedTuple):
    """The precursors that were fragmented, in order of time."""

    cycle: Ints
    ion: Ints
    mz: Floats
    intensity: Floats
    scan_number: Ints
    rt_seconds: Floats


def pick_precursors(survey: SurveyScans, n_ions: int, physics: Physics, rng: np.random.Generator) -> Picks:
    """After each MS1 scan take the most intense ions that are not excluded."""
    appeal = survey.seen_intensity * np.exp2(rng.normal(0, physics.picking_log2_spread, n_ions))[survey.seen_ion]
    order = np.lexsort((-appeal, survey.seen_scan))
    bounds = np.searchsorted(survey.seen_scan[order], np.arange(1, survey.rt_seconds.size))
    free_at = np.zeros(n_ions)
    chosen = []
    for seconds, candidates in zip(survey.rt_seconds, np.split(order, bounds), strict=True):
        chosen.append(candidates[free_at[survey.seen_ion[candidates]] <= seconds][: physics.top_n])
        free_at[survey.seen_ion[chosen[-1]]] = seconds + physics.exclusion_seconds
    picked = np.concatenate(chosen)
    cycle = survey.seen_scan[picked]
    place = np.arange(picked.size)
    turn = place - np.searchsorted(cycle, cycle) + 1
    seconds = survey.rt_seconds[cycle] + turn * 0.8 * physics.cycle_seconds / physics.top_n
    return Picks(
        cycle=cycle,
        ion=survey.seen_ion[picked],
        mz=survey.seen_mz[picked],
        intensity=survey.seen_intensity[picked],
        scan_number=place + cycle + 2,
        rt_seconds=seconds,
    )


def search(sample: Sample, picks: Picks, physics: Physics, rng: np.random.Generator) -> pl.DataFrame:
    """Let the right peptide compete with a wrong one of the same mass, which is as often a decoy as not.

    An isomer's spectrum may also pass for its twin's. No decoy stands for that error, as in a real search.
    """
    peptide = sample.peptide[picks.ion]
    count = picks.ion.size
    strength = physics.score_at_limit + physics.score_per_log2 * np.log2(picks.intensity / physics.detection_limit)
    right_score = strength + sample.score_offset[peptide] + rng.normal(0, 1.3, count)
    confusion = np.where(peptide < sample.n_identifiable, physics.mislocalised_share, physics.mistaken_share)
    mistaken = (sample.isomer_of[peptide] >= 0) & (rng.random(count) < confusion)
    matched = np.where(mistaken, sample.isomer_of[peptide], peptide)
    wrong_score = np.sqrt(1 - physics.repeating_share) * rng.standard_normal(count)
    wrong_score += np.sqrt(physics.repeating_share) * sample.wrong_score[peptide]
    wrong = (matched >= sample.n_identifiable) | (wrong_score > right_score)
    # A peptide can be taken for four others, and every second one of those is a decoy.
    drawn_variant = (rng.random(count) < 0.5) + 2 * rng.integers(0, 2, count)
    variant = 1 + (sample.wrong_variant[peptide] if physics.repeating_share else drawn_variant)
    decoy = wrong & (variant % 2 == 0)

    codes = np.where(wrong[:, None], molecules.rotated(sample.codes[peptide], variant), sample.codes[matched])
    stray = sample.protein_names.gather((peptide * 7919 + variant) % sample.protein_names.len())
    psms = pl.DataFrame(
        {
            "peptide": sample.spell(codes, picks.ion),
            "charge": sample.charge[picks.ion],
            "protein": stray.zip_with(pl.Series(wrong), sample.protein_lists(matched)),
            "scan": picks.scan_number,
            "rt_seconds": picks.rt_seconds.round(2),
            "score": np.where(wrong, wrong_score, right_score).round(4),
            "decoy": decoy,
            "right_ion": pl.Series(np.where(wrong | mistaken, -1, picks.ion)),
        }
    )
    rate = pl.col("decoy").cum_sum() / (~pl.col("decoy")).cum_sum().clip(1)
    return (
        psms.sort("score", "scan", descending=True)
        .with_columns(
            protein=pl.when("decoy").then("DECOY_" + pl.col("protein")).otherwise("protein"),
            q_value=rate.cum_min(reverse=True).round(6),
        )
        .filter(pl.col("q_value") <= physics.listed_q, ~pl.col("decoy") | physics.lists_decoys)
        .sort("scan")
    )


def spectra(
    sample: Sample, survey: SurveyScans, picks: Picks, physics: Physics, rng: np.random.Generator
) -> Iterator[Spectrum]:
    """All scans in order. A fragment spectrum holds some b and y ions of the picked peptide, and noise."""
    cycles = np.arange(survey.rt_seconds.size + 1)
    peaks = np.searchsorted(survey.scan, cycles)
    fragmented = np.searchsorted(picks.cycle, cycles)
    for cycle, seconds in enumerate(survey.rt_seconds):
        centroids = slice(*peaks[cycle : cycle + 2])
        chosen = slice(*fragmented[cycle : cycle + 2])
        yield Spectrum(cycle + chosen.start + 1, seconds, survey.mz[centroids], survey.intensity[centroids])
        if not physics.writes_fragments:
            continue

        codes = sample.codes[sample.peptide[picks.ion[chosen]]]
        labels = list(sample.channels.values()) or [{}]
        by_channel = np.array([molecules.residue_masses(codes, shifts) for shifts in labels])
        residues = by_channel[sample.channel(picks.ion[chosen]), np.arange(len(codes))]
        b = np.cumsum(residues, axis=1)[:, :-1]
        y = residues.sum(axis=1, keepdims=True) + molecules.WATER - b
        noise = rng.uniform(110, 1500, (codes.shape[0], _NOISE_FRAGMENTS))
        mz = np.hstack([b + molecules.PROTON, y + molecules.PROTON, noise])
        mz *= 1 + rng.normal(0, 3e-6, mz.shape)
        bonds = (codes[:, 1:] > 0) * picks.intensity[chosen, None]
        expected = np.hstack([bonds / 30, bonds / 10, np.full(noise.shape, physics.detection_limit / 15)])
        intensity = expected * rng.lognormal(0, 0.9, mz.shape)
        order = np.argsort(mz, axis=1)
        mz = np.take_along_axis(mz, order, 1)
        intensity = np.take_along_axis(intensity, order, 1)
        for row, pick in enumerate(range(chosen.start, chosen.stop)):
            kept = intensity[row] > physics.detection_limit / 30
            precursor = Precursor(picks.mz[pick], sample.charge[picks.ion[pick]], physics.isolation_th)
            yield Spectrum(
                picks.scan_number[pick],
                picks.rt_seconds[pick],
                mz[row, kept],
                intensity[row, kept],
                precursor,
            )
